"""Inlined pieces that the kernels share: pixel tiles, and where a pixel meets the detector."""

from typing import NamedTuple

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from .. import views
from ..arctan import arctan_series
from ..views import Views
from .launch import INTERPRETED
from .releases import constexpr_function, is_cuda

_COMPILED = constexpr(not INTERPRETED)
PARALLEL, ARC = constexpr(views.PARALLEL), constexpr(views.ARC)
_ARCTAN_32, _ARCTAN_64 = constexpr(arctan_series(32)), constexpr(arctan_series(64))
_TILE_COLUMNS = constexpr(8)
# A quarter of a warp then covers 2 x 4 pixels, whose loads fall in different banks in any view.
_PATCH_COLUMNS = constexpr(4)


def count_tiles(shape: tuple[int, int], block: int) -> int:
    columns = _TILE_COLUMNS.value
    return int(triton.cdiv(shape[0], block // columns) * triton.cdiv(shape[1], columns))


@triton.jit
def tiles_in(height: int, width: int, BLOCK: constexpr) -> tensor:
    return tl.cdiv(width, _TILE_COLUMNS) * tl.cdiv(height, BLOCK // _TILE_COLUMNS)


@triton.jit
def tile_pixels(tile: tensor, width: int, BLOCK: constexpr) -> tl.tuple:
    """Their rows and columns, as (BLOCK, 1)."""
    across, pixel = tl.cdiv(width, _TILE_COLUMNS), tl.arange(0, BLOCK)[:, None]
    rows: constexpr = BLOCK // _TILE_COLUMNS
    patch = pixel // _PATCH_COLUMNS
    column = patch // rows * _PATCH_COLUMNS + pixel % _PATCH_COLUMNS
    return tile // across * rows + patch % rows, tile % across * _TILE_COLUMNS + column


@triton.jit
def pixel_tile(height: int, width: int, BLOCK: constexpr) -> tl.tuple:
    """This program's group of lanes, and its pixels' rows and columns."""
    tiles = tiles_in(height, width, BLOCK)
    row, column = tile_pixels(tl.program_id(0) % tiles, width, BLOCK)
    return (tl.program_id(0) // tiles).to(tl.int64), row, column


@triton.jit
def store_tile(
    planes: tensor,
    group: tensor,
    values: tensor,
    row: tensor,
    column: tensor,
    height: int,
    width: int,
) -> None:
    """To [group][lane][row][column]."""
    lane = group * values.shape[1] + tl.arange(0, values.shape[1])[None, :]
    tl.store(
        planes + (lane * height + row) * width + column, values, (row < height) & (column < width)
    )


@triton.jit
def centred(index: tensor, size: int, like: tensor) -> tensor:
    """Counted from the middle. An index past the end stays on the last pixel, before the source."""
    return (2 * tl.minimum(index, size - 1) - (size - 1)).to(like.dtype.element_ty) * 0.5


@constexpr_function
def _length(series: tuple[float, ...]) -> int:
    return len(series)


@triton.jit
def horner(series: constexpr, x: tensor) -> tensor:
    total = x * series[0] + series[1]
    for term in tl.static_range(2, _length(series)):
        total = total * x + series[term]
    return total


@triton.jit
def load_four(first: tensor) -> tl.tuple:
    """Four neighbouring numbers, from a 16-byte boundary. Floats are loaded two at a time."""
    if first.dtype.element_ty == tl.float32:
        pairs = first.to(tl.pointer_type(tl.uint64))
        low, high = tl.load(pairs), tl.load(pairs + 1)
        values = _as_float(low), _as_float(low >> 32), _as_float(high), _as_float(high >> 32)
    else:
        values = tl.load(first), tl.load(first + 1), tl.load(first + 2), tl.load(first + 3)
    return values


@triton.jit
def _as_float(bits: tensor) -> tensor:
    return bits.to(tl.uint32).to(tl.float32, bitcast=True)


@triton.jit
def load_view(first: tensor) -> tl.tuple:
    across_i, across_j, across_0, along_i = load_four(first)
    along_j, along_0, origin, scale = load_four(first + 4)
    return Views(across_i, across_j, across_0, along_i, along_j, along_0, origin, scale)


@triton.jit
def reciprocal_of(x: tensor, SIGNED: constexpr) -> tensor:
    """To rounding. A division would add range checks that cost more than it does."""
    if _COMPILED and x.dtype == tl.float32 and is_cuda():
        result = tl.inline_asm_elementwise(
            "rcp.approx.ftz.f32 $0, $1;", "=f,f", [x], x.dtype, True, 1
        )
    elif SIGNED:
        result = 1 / tl.where(x == 0, 1e-25, x)  # the interpreter would not clamp a NaN
    else:
        result = tl.rsqrt(x * x)
    return result


class Place(NamedTuple):
    """The symbols of `Views` at some pixels."""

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
            if half.dtype == tl.float64:
                series = horner(_ARCTAN_64, half * half)
            else:
                series = horner(_ARCTAN_32, half * half)
            position = tl.fma(half * view.scale, series, view.origin)
        else:
            reciprocal = reciprocal_of(along, SIGNED=False)
            position = tl.fma(across, reciprocal, view.origin)
        weight = reciprocal * reciprocal
    return Place(position, weight, across, along)


@triton.jit
def clamp(x: tensor, low: tensor, high: tensor) -> tensor:
    return tl.minimum(tl.maximum(x, low), high)


@triton.jit
def split(x: tensor, ANY_TIE: constexpr) -> tl.tuple:
    """The floor of x >= 1/2, and its fraction. With ANY_TIE, n may also come out as n - 1 and 1."""
    if ANY_TIE and x.dtype == tl.float32:
        # From 2^23 a float has no fraction, and its low bits count: no slow conversions needed.
        shifted = x + 8388607.5
        whole = shifted.to(tl.int32, bitcast=True) & 0x7FFFFF
        floor = shifted - 8388608.0
    else:
        floor = tl.floor(x)
        whole = floor.to(tl.int32)
    return whole, x - floor


@triton.jit
def nearest(x: tensor) -> tl.tuple:
    """A whole number nearest to x, as an integer and as a float. It is arbitrary past 2^22."""
    if x.dtype == tl.float32:
        shifted = x + 12582912.0  # 1.5 · 2^23, whose bits are 0x4B400000
        whole, rounded = shifted.to(tl.int32, bitcast=True) - 0x4B400000, shifted - 12582912.0
    else:
        rounded = tl.floor(x + 0.5)
        whole = rounded.to(tl.int32)
    return whole, rounded
