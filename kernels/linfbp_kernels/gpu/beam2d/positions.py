"""Find where a pixel meets the detector, in inlined functions that the kernels share."""

from typing import NamedTuple

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from ... import views
from ...views import Views
from ..inlined import arctan_factor, load_four, reciprocal_of

PARALLEL, ARC = constexpr(views.PARALLEL), constexpr(views.ARC)
_MAGNIFIED = constexpr(views.MAGNIFIED)


@triton.jit
def store_tile(
    planes: tensor,
    plane: tensor,
    values: tensor,
    row: tensor,
    column: tensor,
    height: int,
    width: int,
) -> None:
    """Store a tile's values to one of the planes."""
    there = planes + (plane * height + row) * width + column
    tl.store(there, values, (row < height) & (column < width))


@triton.jit
def slice_and_copy(group: tensor, lane: constexpr, copies: int, LANES: constexpr) -> tl.tuple:
    """Return the slice and the symmetric copy in a lane of a group. `copies` is 1, 2 or 4."""
    return (group * LANES + lane) >> (copies >> 1), (copies - 1) & lane


@triton.jit
def load_view(first: tensor) -> tl.tuple:
    across_i, across_j, across_0, along_i = load_four(first)
    along_j, along_0, origin, scale = load_four(first + 4)
    return Views(across_i, across_j, across_0, along_i, along_j, along_0, origin, scale)


class Place(NamedTuple):
    """These are the symbols of `Views` at some pixels."""

    position: tensor
    weight: tensor
    across: tensor
    along: tensor


@triton.jit
def locate(view: tl.tuple, i: tensor, j: tensor, KIND: constexpr) -> tl.tuple:
    across = tl.fma(view.across_i, i, tl.fma(view.across_j, j, view.across_0))
    if KIND == PARALLEL:
        position = across + view.origin
        weight = tl.full(across.shape, 1, across.dtype)
        along = weight
    else:
        along = tl.fma(view.along_i, i, tl.fma(view.along_j, j, view.along_0))
        if KIND == ARC:
            squared = tl.fma(across, across, along * along)
            reciprocal = tl.rsqrt(squared)
            half = across / tl.fma(squared, reciprocal, along)
            position = tl.fma(half * view.scale, arctan_factor(half), view.origin)
        else:
            reciprocal = reciprocal_of(along, SIGNED=False)
            position = tl.fma(across, reciprocal, view.origin)
        weight = reciprocal if KIND == _MAGNIFIED else reciprocal * reciprocal
    return Place(position, weight, across, along)


@triton.jit
def nearest(x: tensor) -> tl.tuple:
    """Round x, and return it as an integer and as a float. The result is arbitrary past 2^22."""
    if x.dtype == tl.float32:
        shifted = x + 12582912.0  # 1.5 · 2^23, whose bits are 0x4B400000
        whole, rounded = shifted.to(tl.int32, bitcast=True) - 0x4B400000, shifted - 12582912.0
    else:
        rounded = tl.floor(x + 0.5)
        whole = rounded.to(tl.int32)
    return whole, rounded
