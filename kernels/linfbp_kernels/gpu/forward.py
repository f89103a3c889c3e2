"""Backprojection: a program owns a tile of pixels, loops over the views, and sums in registers."""

import math

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from ..pieces import EXTRA_CELLS, Pieces
from ..scan import Scan
from .lanes import lanes_for
from .launch import PIXEL_BLOCKS, kernel, launch
from .positions import (
    centred,
    clamp,
    count_tiles,
    horner,
    load_view,
    locate,
    pixel_tile,
    split,
    store_tile,
)
from .tables import table_views, to_table


def _taylor(first_power: int, terms: int) -> constexpr:
    return constexpr(
        tuple((-1) ** n / math.factorial(2 * n + first_power) for n in range(terms))[::-1]
    )


# For |τ| <= 1. The library's sine brings float64 and a stack frame, for large arguments.
_COS_32, _SIN_32, _COS_64, _SIN_64 = _taylor(0, 6), _taylor(1, 5), _taylor(0, 10), _taylor(1, 9)


# Unrolling shares the loop's own instructions; with longer records it only costs registers.
_MOST_UNROLLED = constexpr(11)


@triton.jit
def _blend(low: tensor, high: tensor, share: tensor) -> tensor:
    return low + share * (high - low)


@triton.jit
def _linear(below: tensor, fraction: tensor, K: constexpr, SLICES: constexpr) -> tensor:
    value = tl.load(below)
    if K > 0:
        value = _blend(value, tl.load(below + SLICES), fraction)
    return value


@triton.jit
def _fourier(first: tensor, tau: tensor, K: constexpr, SLICES: constexpr) -> tensor:
    if tau.dtype == tl.float64:
        step_cos, step_sin = horner(_COS_64, tau * tau), tau * horner(_SIN_64, tau * tau)
    else:
        step_cos, step_sin = horner(_COS_32, tau * tau), tau * horner(_SIN_32, tau * tau)
    value, cos, sin = tl.load(first), step_cos, step_sin
    for n in tl.static_range(K):
        value += cos * tl.load(first + (2 * n + 1) * SLICES)
        value += sin * tl.load(first + (2 * n + 2) * SLICES)
        cos, sin = cos * step_cos - sin * step_sin, sin * step_cos + cos * step_sin
    return value


@triton.jit
def _interpolate(
    line: tensor,
    position: tensor,
    CONTINUOUS: constexpr,
    FAMILY: constexpr,
    RECORD: constexpr,
    ENSEMBLE: constexpr,
    SLICES: constexpr,
) -> tensor:
    """f at a position counted in records: a bin's coefficients, or a polynomial piece."""
    K: constexpr = RECORD // 2
    index, a = split(position, CONTINUOUS)
    offset, fraction = index * RECORD, a
    if FAMILY == "linear" and K > 0:
        # Anchors are K to a bin. A tie may step one too far, where the weight is zero.
        anchor, fraction = split(position * K if ENSEMBLE else position * K + K / 2, True)
        # The sum is below 2^23, and masking it lets the compiler drop both masks in `split`.
        offset = (index * (RECORD - K) + anchor) & 0x7FFFFF
        line += K * SLICES * ENSEMBLE
    first = line + (offset * SLICES + tl.arange(0, SLICES)[None, :])
    if FAMILY == "linear":
        value = _linear(first, fraction, K, SLICES)
        if ENSEMBLE:  # the next bin is read at τ - 1, which is K anchors lower
            value = _blend(value, _linear(first + (RECORD - K) * SLICES, fraction, K, SLICES), a)
    elif FAMILY == "fourier":
        value = _fourier(first, a if ENSEMBLE else a - 0.5, K, SLICES)
        if ENSEMBLE:
            value = _blend(value, _fourier(first + RECORD * SLICES, a - 1, K, SLICES), a)
    else:
        value = tl.load(first + (RECORD - 1) * SLICES)
        for term in tl.static_range(2, RECORD + 1):
            value = value * (a - 0.5) + tl.load(first + (RECORD - term) * SLICES)
    return value


@kernel
def _backproject(
    table: tensor,
    views: tensor,
    images: tensor,
    view_stride: int,
    batch: int,
    n_views: int,
    height: int,
    width: int,
    line_records: int,
    last_record: int,
    KIND: constexpr,
    FAMILY: constexpr,
    RECORD: constexpr,
    ENSEMBLE: constexpr,
    CONTINUOUS: constexpr,
    SLICES: constexpr,
    BLOCK: constexpr,
) -> None:
    group, row, column = pixel_tile(height, width, BLOCK)
    i, j = centred(row, height, views), centred(column, width, views)
    lane = tl.arange(0, SLICES)[None, :]
    last = tl.cast(last_record, i.dtype) + 0.5
    line = table + group * n_views * line_records * (RECORD * SLICES)
    views += 8 * group * view_stride
    total = tl.zeros((BLOCK, SLICES), i.dtype)
    for _ in tl.range(n_views, loop_unroll_factor=2 if RECORD <= _MOST_UNROLLED else 1):
        place = locate(load_view(views), i, j, KIND)
        position = clamp(place.position, 0.5, last)
        value = _interpolate(line, position, CONTINUOUS, FAMILY, RECORD, ENSEMBLE, SLICES)
        total += place.weight * value
        views += 8
        line += line_records * (RECORD * SLICES)
    store_tile(images, total, group * SLICES + lane, row, column, batch, height, width)


def backproject(coeffs: Tensor, scan: Scan, pieces: Pieces) -> Tensor:
    # The named bases are evaluated from the coefficients, and any other from its pieces.
    family = "linear" if pieces.family and pieces.channels == 1 else pieces.family
    table = to_table(coeffs, scan, None if family else pieces)
    count, record = (1, pieces.channels) if family else (pieces.count, pieces.terms)
    views = table_views(scan, pieces, count, coeffs)
    groups, n_views, n_cells, _, slices = table.shape
    images = coeffs.new_empty(len(coeffs), *scan.image_shape)
    launch(
        _backproject,
        PIXEL_BLOCKS,
        lambda block: groups * count_tiles(scan.image_shape, block),
        scan.updates,
        table,
        views,
        images,
        lanes_for(len(coeffs), scan).view_stride,
        len(coeffs),
        n_views,
        *scan.image_shape,
        n_cells * count,
        (scan.n_bins + EXTRA_CELLS) * count - 1,
        KIND=scan.kind,
        FAMILY=family,
        RECORD=record,
        ENSEMBLE=pieces.ensemble,
        CONTINUOUS=pieces.continuous,
        SLICES=slices,
    )
    return images
