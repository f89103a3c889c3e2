"""Run a sweep on the CPU. chunks.py cuts it, and sweeps.py has its kernels."""

import numpy as np
import torch
from torch import Tensor

from ...cone.sweep import Sweep
from ...memory import huge_zeros
from ...views import PARALLEL
from ..simd.processor import NARROW, permuted_width
from ..simd.variant import Variant
from . import sweeps
from .chunks import in_chunks
from .work import MOST_LAYERS, TILE_SIDE


def _variant(sweep: Sweep, like: Tensor) -> Variant:
    dtype, kind = like.numpy().dtype.name, sweep.kind if sweep.views_are_planes else PARALLEL
    window = NARROW if permuted_width() and dtype == "float32" else 0
    return Variant(kind, False, sweep.pieces.terms, 1, window, dtype)


class Sweeper:
    """This is a `cone.sweep.Sweeper`."""

    GATHERS, SLAB = False, MOST_LAYERS
    zeros = staticmethod(huge_zeros)

    def add_forward(self, sweep: Sweep, coeffs: Tensor, values: Tensor) -> None:
        kernel = sweeps.forward_kernel(_variant(sweep, coeffs), sweep.upright)
        for chunk in in_chunks(sweep.picked(), coeffs.numpy(), values.numpy()):
            chunk.fill_table()
            chunk.run(kernel)

    def add_transposed(self, sweep: Sweep, coeffs: Tensor, values: Tensor) -> None:
        kernel = sweeps.transposed_kernel(_variant(sweep, coeffs), sweep.upright)
        threads = torch.get_num_threads()
        for chunk in in_chunks(sweep.picked(), coeffs.numpy(), values.numpy(), threads):
            chunk.run(kernel, chunk.plane_bounds(chunk.threads))
            chunk.add_to_coeffs()


def sweep_gradient(sweep: Sweep, coeffs: Tensor, values: Tensor) -> Tensor:
    """Return the gradient of ⟨values, forward(coeffs)⟩ for the matrices."""
    kernel, total = (
        sweeps.gradient_kernel(_variant(sweep, coeffs)),
        torch.zeros_like(sweep.matrices),
    )
    for chunk in in_chunks(sweep, coeffs.numpy(), values.numpy()):
        part = np.zeros((len(chunk.table), values.shape[1], 3, 3))
        chunk.fill_table()
        runs_a_row = -(-chunk.threads * TILE_SIDE // values.shape[1])
        chunk.run(kernel, chunk.plane_bounds(runs_a_row), part)
        by_matrix, layers = map(
            torch.from_numpy, (chunk.for_whole_sweep(part), chunk.volume_layers)
        )
        total[chunk.views] += sweep.fold(by_matrix, layers)
    return total
