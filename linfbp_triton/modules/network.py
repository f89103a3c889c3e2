"""The network that turns a filtered sinogram into coefficients."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .convolution import Convolution


class CoefficientNetwork(nn.Module):
    """Convolutions with ReLU between: (N, 1, views, bins) -> (N, outputs, views, bins).

    `kernel_size` is (views, bins). The defaults are the paper's network, which works along the
    detector only. The last layer starts at zero.
    """

    def __init__(
        self,
        outputs: int,
        *,
        hidden: int = 10,
        layers: int = 2,
        kernel_size: Sequence[int] = (1, 5),
    ) -> None:
        super().__init__()
        outputs, hidden = _checks.integer("outputs", outputs), _checks.integer("hidden", hidden)
        layers = _checks.integer("layers", layers)
        sides = _checks.pair("kernel_size", kernel_size, "(views, bins)")
        rows, columns = (_checks.integer("kernel_size", side) for side in sides)
        if rows % 2 == 0 or columns % 2 == 0:
            raise ValueError(f"kernel_size must be odd, got {(rows, columns)}")
        self._arguments: dict[str, Any] = {
            "outputs": outputs,
            "hidden": hidden,
            "layers": layers,
            "kernel_size": [rows, columns],
        }
        self.view_reach = layers * (rows // 2)
        self.convolutions = nn.ModuleList(
            Convolution(before, after, (rows, columns), padding=(rows // 2, columns // 2))
            for before, after in pairwise([1, *[hidden] * (layers - 1), outputs])
        )
        for parameter in self.convolutions[-1].parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor) -> Tensor:
        if self.view_reach and x.is_cpu:  # with few channels, oneDNN is quicker when they come last
            x = x.squeeze(-3).unsqueeze(-1).movedim(-1, -3)
        for depth, convolution in enumerate(self.convolutions):
            x = convolution(torch.relu(x) if depth else x)
        return x.contiguous()
