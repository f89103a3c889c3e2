"""Bound the memory of work that treats each row, view or slice by itself."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from itertools import pairwise

import torch
from torch import Tensor

from linfbp_kernels.memory import huge_zeros, keep_freed_blocks
from linfbp_kernels.runs import runs

from .registry import is_watched

ALL_ROWS = slice(None)
_CACHED_VALUES, _GPU_VALUES = 1 << 19, 1 << 22

Step = Callable[[Tensor, slice], Tensor]  # takes the input that a run reads, and that run
Reads = Callable[[slice], slice]  # gives the run of the input that a run of the result reads


def _windows(x: Tensor, axis: int, windows: list[slice]) -> Iterator[Tensor]:
    """Yield these runs of `x`, which may overlap.

    The backward pass of each `narrow` would fill a gradient for all of `x`. A split fills one.
    """
    if not (x.requires_grad and torch.is_grad_enabled()):
        yield from (x.narrow(axis, run.start, run.stop - run.start) for run in windows)
        return
    edges = sorted({0, x.shape[axis], *(edge for run in windows for edge in (run.start, run.stop))})
    pieces = x.split([end - first for first, end in pairwise(edges)], axis)
    for run in windows:
        own = pieces[bisect_left(edges, run.start) : bisect_left(edges, run.stop)]
        yield own[0] if len(own) == 1 else torch.cat(own, axis)


def in_parts(
    step: Step,
    x: Tensor,
    axis: int,
    most: int,
    reads: Reads | None = None,
    result_axis: tuple[int, int] | None = None,
) -> Tensor:
    """Call `step` for runs of at most `most` items along `axis`, and join its results.

    `result_axis` is that axis in the result and its length, if those differ from the input's. A
    single run is `ALL_ROWS`, and gets all of `x`.
    """
    target, count = result_axis or (axis, x.shape[axis])
    if torch.compiler.is_compiling() or count <= max(most, 1):
        return step(x, ALL_ROWS)
    keep_freed_blocks()
    first, *others = every = runs(count, most)
    parts = map(step, _windows(x, axis, list(map(reads, every)) if reads else every), every)
    part = next(parts)
    if part.requires_grad or is_watched(part):  # an assignment's backward copies the whole gradient
        return torch.cat([part, *parts], target)
    shape = list(part.shape)
    shape[target] = count
    is_plain = part.is_cpu and part.dtype in (torch.float32, torch.float64)
    whole = huge_zeros(part, *shape) if is_plain else part.new_empty(shape)
    whole.narrow(target, 0, first.stop).copy_(part)
    del part
    for run in others:
        whole.narrow(target, run.start, run.stop - run.start).copy_(next(parts))
    return whole


def by_rows(step: Step, x: Tensor, axis: int = -3, reads: Reads | None = None) -> Tensor:
    """Call `step` on as many detector rows at a time as suit the device, and join its results."""
    if torch.compiler.is_compiling():
        return step(x, ALL_ROWS)
    most_values = _CACHED_VALUES if x.is_cpu else _GPU_VALUES
    return in_parts(step, x, axis, most_values * x.shape[axis] // max(x.numel(), 1), reads)
