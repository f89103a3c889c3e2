"""Define the network that turns a filtered sinogram into coefficients."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from .._util import checks
from .._util.in_parts import in_parts
from .convolution import Convolution, on_our_kernel

_CACHED_VALUES = 1 << 21  # in one layer's channels, for as many sinograms as a CPU takes at once


class CoefficientNetwork(nn.Module):
    """This network predicts coefficients, by convolutions with a ReLU between each two.

    The defaults are the paper's network, which works along the detector only. The last layer starts
    at zero.

    Args:
        outputs: The number of channels to predict, which is the sub-views times the basis
            functions.
        hidden: The number of channels between the layers.
        layers: The number of convolutions.
        kernel_size: The odd (views, bins) that each convolution spans.
        fold: This many neighbouring bins become the channels of one place. The network then reaches
            as many times further, for as many times less work.
    """

    fold = 1  # also for a pickled network that has none of its own

    def __init__(
        self,
        outputs: int,
        *,
        hidden: int = 10,
        layers: int = 2,
        kernel_size: Sequence[int] = (1, 5),
        fold: int = 1,
    ) -> None:
        super().__init__()
        outputs, hidden = checks.integer("outputs", outputs), checks.integer("hidden", hidden)
        layers, self.fold = checks.integer("layers", layers), checks.integer("fold", fold)
        sides = checks.pair("kernel_size", kernel_size, "(views, bins)")
        rows, columns = (checks.integer("kernel_size", side) for side in sides)
        if rows % 2 == 0 or columns % 2 == 0:
            raise ValueError(f"kernel_size must be odd, got {(rows, columns)}")
        self._arguments: dict[str, Any] = {
            "outputs": outputs,
            "hidden": hidden,
            "layers": layers,
            "kernel_size": [rows, columns],
        }
        if self.fold > 1:  # so that runs which were stored without it still match
            self._arguments["fold"] = self.fold
        self.view_reach = layers * (rows // 2)
        channels = [self.fold, *[hidden] * (layers - 1), self.fold * outputs]
        self.convolutions = nn.ModuleList(
            Convolution(before, after, (rows, columns), padding=(rows // 2, columns // 2))
            for before, after in pairwise(channels)
        )
        for parameter in self.convolutions[-1].parameters():
            nn.init.zeros_(parameter)

    def _layer_by_layer(self, x: Tensor) -> Tensor:
        for depth, convolution in enumerate(self.convolutions):
            x = convolution(torch.relu(x) if depth else x)
        return x

    @torch.jit.unused
    def _on_cpu(self, x: Tensor) -> Tensor:
        if (fused := on_our_kernel(self.convolutions, x)) is not None:
            return fused
        most = _CACHED_VALUES // max(self._arguments["hidden"] * x.shape[-2:].numel(), 1)
        return in_parts(lambda part, _: self._layer_by_layer(part), x, 0, most)

    def forward(self, x: Tensor) -> Tensor:
        """Predict (N, outputs, views, bins).

        Args:
            x: Filtered sinograms, as (N, 1, views, bins).
        """
        bins = x.shape[-1]
        if self.fold > 1:
            x = nn.functional.pad(x, (0, -bins % self.fold))
        if self.fold > 1 or (self.view_reach and x.is_cpu):  # oneDNN is quicker with channels last
            x = x.squeeze(-3).unflatten(-1, (-1, self.fold)).movedim(-1, -3)
        if (
            torch.jit.is_scripting()
            or torch.compiler.is_compiling()
            or torch.jit.is_tracing()
            or not x.is_cpu
            or x.ndim != 4
        ):
            x = self._layer_by_layer(x)
        else:
            x = self._on_cpu(x)
        if self.fold > 1:
            x = x.unflatten(-3, (-1, self.fold)).movedim(-3, -1).flatten(-2)[..., :bins]
        return x.contiguous()
