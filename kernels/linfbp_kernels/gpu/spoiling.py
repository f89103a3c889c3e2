"""Turn the results of a geometry with an unusable view into NaN, without asking the host."""

import triton.language as tl
from torch import Tensor
from triton.language import constexpr, int64, tensor

from ..scan import Scan
from .launch import PLANE_BLOCKS, kernel
from .recording import Recorder, recorded

_SPOILERS = constexpr(16)  # programs for each geometry, which as a rule have nothing to do


@kernel
def _spoil(source: tensor, unusable: tensor, size: int64, n_views: int, BLOCK: constexpr) -> None:
    """Fill the `size` results of each geometry with NaN, if any of its views is unusable."""
    geometry, places = tl.program_id(0).to(tl.int64) // _SPOILERS, tl.arange(0, BLOCK)
    found = tl.zeros((BLOCK,), tl.int8)
    for first in range(0, n_views, BLOCK):
        there = unusable + geometry * n_views + first + places
        found |= tl.load(there, first + places < n_views, 0)
    if tl.max(found) > 0:
        for start in range(
            tl.program_id(0).to(tl.int64) % _SPOILERS * BLOCK, size, _SPOILERS * BLOCK
        ):
            tl.store(source + geometry * size + start + places, float("nan"), start + places < size)


@recorded
def spoil(recorder: Recorder, results: Tensor, unusable: Tensor, scan: Scan) -> tuple[()]:
    """Fill the results of each geometry that has an unusable view with NaN, in place."""
    recorder.launch(
        _spoil,
        PLANE_BLOCKS,
        lambda _: len(unusable) * _SPOILERS.value,
        *(results, unusable, results.numel() // len(unusable), scan.n_views),
    )
    return ()
