"""Keep a tensor for each lane of each group in a thread's stack, in inlined functions.

Lanes are a tuple and not an axis, along which Triton could spread them over threads. A batch may
end within the last stack, and its last group then stands in for the missing ones.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from ..inlined import load_four, store_four
from .positions import store_tile


@triton.jit
def stack_starts(
    first: tensor, stack: tensor, groups: int, stride: tensor, STACK: constexpr
) -> tl.tuple:
    """Return where each group starts in an array of groups."""
    starts: tl.tuple = ()
    for k in tl.static_range(STACK):
        starts += (first + tl.minimum(stack * STACK + k, groups - 1) * stride,)
    return starts


@triton.jit
def advanced(starts: tl.tuple, step: tensor, STACK: constexpr) -> tl.tuple:
    later: tl.tuple = ()
    for k in tl.static_range(STACK):
        later += (starts[k] + step,)
    return later


@triton.jit
def zero_stack(like: tensor, COUNT: constexpr) -> tl.tuple:
    zeros: tl.tuple = ()
    for _ in tl.static_range(COUNT):
        zeros += (tl.zeros(like.shape, like.dtype),)
    return zeros


@triton.jit
def load_stack(
    starts: tl.tuple, offset: tensor, further: constexpr, LANES: constexpr, STACK: constexpr
) -> tl.tuple:
    """Load the lanes that lie some records further than this offset, from each group."""
    values: tl.tuple = ()
    for k in tl.static_range(STACK):
        first = starts[k] + offset + further * LANES
        if LANES == 1:
            values += (tl.load(first),)
        else:
            values += load_four(first)
    return values


@triton.jit
def store_record(
    first: tensor, values: tl.tuple, group: constexpr, mask: tensor, LANES: constexpr
) -> None:
    """Store the lanes of one of a stack's groups side by side."""
    if LANES == 1:
        tl.store(first, values[group], mask)
    else:
        k: constexpr = 4 * group
        store_four(first, (values[k], values[k + 1], values[k + 2], values[k + 3]), mask)


@triton.jit
def add_stack(sums: tl.tuple, values: tl.tuple, factor: tensor, COUNT: constexpr) -> tl.tuple:
    updated: tl.tuple = ()
    for k in tl.static_range(COUNT):
        updated += (sums[k] + values[k] * factor,)
    return updated


@triton.jit
def store_stack(
    planes: tensor,
    stack: tensor,
    groups: int,
    values: tl.tuple,
    row: tensor,
    column: tensor,
    height: int,
    width: int,
    LANES: constexpr,
    STACK: constexpr,
) -> None:
    """Store the groups that exist to [group][lane][row][column]."""
    for k in tl.static_range(LANES * STACK):
        if stack * STACK + k // LANES < groups:
            store_tile(planes, stack * (LANES * STACK) + k, values[k], row, column, height, width)
