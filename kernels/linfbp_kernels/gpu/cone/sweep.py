"""Let the points read the planes: for their sums, or for the gradient for the matrices.

A thread keeps several layers of one column, which share all but the row if the sweep is upright.
"""

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, int64, tensor

from ..bundles import count_bundles, lines_of_any, ray_bundle, where_positive
from ..inlined import (
    centred,
    clamp,
    count_tiles,
    load_two,
    pixel_tile,
    reciprocal_of,
    split,
    split_centred,
    stepped,
    value_and_slope,
)
from ..launch import COLUMN_BLOCKS, kernel
from .chunk import VIEW_SIZE, Chunk, load_curve, load_partners, load_plane, load_view
from .curves import WEDGE, ray_column, taper, voxel_column
from .positions import FLAT, locate, matrix_at, ray_step

_TERMS_A_THREAD = 32  # its layers times their terms, which bounds the registers and the code


@triton.jit
def _polynomial(first: tensor, x: tensor, TERMS: constexpr) -> tl.tuple:
    """Return a piece's value and its slope."""
    if TERMS == 2:
        level, slope = load_two(first)
        value = tl.fma(slope, x, level)
    else:
        value, slope = value_and_slope(first, x, TERMS, 1)
    return value, slope


@triton.jit
def _read(
    plane: tensor, place: tl.tuple, rows: int, length: int, TERMS: constexpr, SLOPES: constexpr
) -> tl.tuple:
    """Return a plane's value at a place and, with SLOPES, its slopes along rows and pieces."""
    real: constexpr = place.row.dtype
    piece, x = split_centred(clamp(place.position, 0.5, tl.cast(length, real) - 0.5), False)
    row, share = split(clamp(place.row, 0.5, tl.cast(rows, real) - 1.5), not SLOPES)
    below = stepped(plane + piece * TERMS, row, length * TERMS)
    low, low_slope = _polynomial(below, x, TERMS)
    high, high_slope = _polynomial(below + length * TERMS, x, TERMS)
    return tl.fma(high - low, share, low), high - low, low_slope + (high_slope - low_slope) * share


@triton.jit
def _planes_met(
    view: tl.tuple,
    n: tensor,
    first: tensor,
    b: tensor,
    count: tensor,
    rows: int,
    length: int,
    LAYERS: constexpr,
    UPRIGHT: constexpr,
) -> tl.tuple:
    """Bound the planes, counted from n, in which a column's rays can meet the table.

    A ray's place is linear in the plane, and lies between those of the first ray and the last.
    """
    near, far = matrix_at(view, n, False), matrix_at(view, n + count, False)
    tops = locate(near, first, b, UPRIGHT), locate(far, first, b, UPRIGHT)
    last = first + (LAYERS - 1)
    bottoms = locate(near, last, b, UPRIGHT), locate(far, last, b, UPRIGHT)
    start, stop, sizes = tl.zeros_like(b), tl.zeros_like(b) + count, (rows, length)
    for axis in tl.static_range(2):
        for end in tl.static_range(2):
            size = tl.cast(sizes[axis], b.dtype)
            top = _inside(tops[0][axis], tops[1][axis], size, count, end)
            bottom = _inside(bottoms[0][axis], bottoms[1][axis], size, count, end)
            start = tl.maximum(start, tl.minimum(top[0], bottom[0]))
            stop = tl.minimum(stop, tl.maximum(top[1], bottom[1]))
    # That fails if one of the rays between runs along the planes.
    product = tops[0].reciprocal * bottoms[0].reciprocal
    bounded = (product > 0) & (product < 1e30)
    return tl.where(bounded, start, 0.0), tl.where(bounded, stop, count)


@triton.jit
def _inside(near: tensor, far: tensor, size: tensor, count: tensor, END: constexpr) -> tl.tuple:
    """Bound the planes in which a place is past the table's start or, with END, before its end."""
    slope = (far - near) / count
    return where_positive(size - near if END else near, -slope if END else slope, 0.0, count)


@triton.jit
def _close_group(
    view: tensor, totals: tl.tuple, sums: tl.tuple, weights: tl.tuple, LAYERS: constexpr
) -> tl.tuple:
    """Add the partners' sums over their weights to the totals, if this view is their last."""
    if load_partners(view)[1] == 1:
        updated: tl.tuple = ()
        zeros: tl.tuple = ()
        for k in tl.static_range(LAYERS):
            mean = sums[k] * reciprocal_of(weights[k], SIGNED=True)
            updated += (totals[k] + tl.where(weights[k] > 0, mean, 0.0),)
            zeros += (tl.zeros(mean.shape, mean.dtype),)
        totals, sums, weights = updated, zeros, zeros
    return totals, sums, weights


@kernel
def _add_planes(
    table: tensor,
    views: tensor,
    planes: tensor,
    source: tensor,
    axis: int,
    n_planes: int,
    rows: int,
    length: int,
    n_layers: int,
    n_sheets: int,
    n_columns: int,
    layer_stride: int64,
    sheet_stride: int64,
    column_stride: int64,
    TERMS: constexpr,
    VOXELS: constexpr,
    UPRIGHT: constexpr,
    KIND: constexpr,
    LAYERS: constexpr,
    BLOCK: constexpr,
) -> None:
    """Add the value of every plane to each point of `source`."""
    if VOXELS:
        slab, sheet, column = pixel_tile(n_sheets, n_columns, BLOCK)
        n, wanted = centred(sheet, n_sheets, table), (column < n_columns) & (sheet < n_sheets)
    else:
        slab, listed, column = ray_bundle(n_sheets, n_columns, BLOCK)
        views += tl.minimum(listed, n_sheets - 1).to(tl.int64) * VIEW_SIZE
        own = load_view(views)
        n, sheet = load_plane(planes, 0).centred, own.index
        wanted = (listed < n_sheets) & (column < n_columns)
        wanted &= (column >= own.start) & (column < own.stop)
    b, first = centred(column, n_columns, table), centred(slab * LAYERS, n_layers, table)
    totals: tl.tuple = ()
    for _ in tl.static_range(LAYERS):
        totals += (tl.zeros((BLOCK, 1), b.dtype),)
    sums, weights, place_b = totals, totals, b  # a wedge's partners are summed before they count
    if not VOXELS:
        own, place_b = ray_column(views, own, b, KIND)
        count = tl.cast(n_planes, b.dtype)
        start, stop = _planes_met(own, n, first, place_b, count, rows, length, LAYERS, UPRIGHT)
        skipped, end = lines_of_any(start, tl.where(wanted, stop, 0.0))
        n_planes, n = end - skipped, n + skipped
        table += skipped.to(tl.int64) * (rows * TERMS * length)
    for _ in range(n_planes):
        if VOXELS:
            matrix = voxel_column(views, matrix_at(load_view(views), n, VOXELS), b, KIND)
        else:
            matrix = matrix_at(own, n, VOXELS)
            n += 1
        updated: tl.tuple = ()
        weighed: tl.tuple = ()
        for k in tl.static_range(LAYERS):
            place = locate(matrix, first + k, place_b, UPRIGHT)
            value = _read(table, place, rows, length, TERMS, False)[0]
            if KIND == WEDGE:
                weight, factor = taper(place.row, load_curve(views).half_rows)
                updated += (sums[k] + value * factor,)
                weighed += (weights[k] + weight,)
            else:
                weight = place.reciprocal * place.reciprocal if VOXELS else 1.0
                updated += (totals[k] + value * weight,)
        if KIND == WEDGE:
            totals, sums, weights = _close_group(views, totals, updated, weighed, LAYERS)
        else:
            totals = updated
        if VOXELS:
            views += VIEW_SIZE
        table += rows * TERMS * length
    target = source + sheet.to(tl.int64) * sheet_stride + column.to(tl.int64) * column_stride
    for k in tl.static_range(LAYERS):
        layer, total = slab * LAYERS + k, totals[k]
        inside = wanted & (layer < n_layers)
        if not VOXELS:
            step = ray_step(views, first + k, b, axis, KIND)
            inside, total = inside & (step > 0), total * step
        there = target + layer * layer_stride
        tl.store(there, tl.load(there, inside) + total, inside)


@kernel
def _cone_gradient(
    table: tensor,
    views: tensor,
    planes: tensor,
    source: tensor,
    gradients: tensor,
    axis: int,
    rows: int,
    length: int,
    n_layers: int,
    n_sheets: int,
    n_columns: int,
    layer_stride: int64,
    sheet_stride: int64,
    column_stride: int64,
    TERMS: constexpr,
    VOXELS: constexpr,
    BLOCK: constexpr,
) -> None:
    """Sum the gradient for the matrix of one plane and one sheet in each program."""
    listed, sheet = tl.program_id(0).to(tl.int64) // n_sheets, tl.program_id(0) % n_sheets
    own, plane = load_plane(planes, listed), table + listed * rows * TERMS * length
    views += (listed if VOXELS else sheet) * VIEW_SIZE
    view = load_view(views)
    matrix = matrix_at(view, centred(sheet, n_sheets, table) if VOXELS else own.centred, VOXELS)
    points, start = source + sheet.to(tl.int64) * sheet_stride, view.start.to(tl.int32)
    width = tl.maximum(view.stop.to(tl.int32) - start, 0)
    sums: tl.tuple = ()
    for _ in tl.static_range(9):
        sums += (tl.zeros((BLOCK,), table.dtype.element_ty),)
    for first in range(0, n_layers * width, BLOCK):
        point = first + tl.arange(0, BLOCK)
        layer, column = point // width, start + point % width
        there = points + layer.to(tl.int64) * layer_stride + column.to(tl.int64) * column_stride
        y = tl.load(there, layer < n_layers, 0.0)
        k, b = centred(layer, n_layers, table), centred(column, n_columns, table)
        if not VOXELS:
            step = ray_step(views, k, b, axis, FLAT)
            y = tl.where(step > 0, y * step, 0.0)
        place = locate(matrix, k, b, False)
        value, by_row, by_position = _read(plane, place, rows, length, TERMS, True)
        by_along = -by_row * place.row - by_position * place.position - 2 * VOXELS * value
        factor = y * place.reciprocal * (place.reciprocal * place.reciprocal if VOXELS else 1.0)
        parts = by_row, by_position, by_along
        updated: tl.tuple = ()
        for row in tl.static_range(3):
            part = tl.where(y == 0, 0.0, factor * parts[row])  # such a ray may never meet the plane
            updated += (
                sums[3 * row] + part * k,
                sums[3 * row + 1] + part * b,
                sums[3 * row + 2] + part,
            )
        sums = updated
    for index in tl.static_range(9):
        tl.store(gradients + 9 * (own.index * n_sheets + sheet) + index, tl.sum(sums[index]))


def add_planes(chunk: Chunk, values: Tensor) -> None:
    (planes, rows, length, terms), (layers, sheets, columns) = chunk.table.shape, values.shape
    sweep, voxels = chunk.sweep, chunk.sweep.views_are_planes
    sheets = sheets if voxels else len(chunk.views)
    depth = max(_TERMS_A_THREAD // max(terms, 2) // (1 if sweep.upright else 2), 1)

    def programs(block: int) -> int:
        tiles = (
            count_tiles((sheets, columns), block)
            if voxels
            else count_bundles(sheets, columns, block)
        )
        return int(triton.cdiv(layers, depth) * tiles)

    chunk.recorder.launch(
        _add_planes,
        COLUMN_BLOCKS,
        programs,
        *(chunk.table, chunk.views, chunk.planes, values, sweep.axis),
        *(planes, rows, length, layers, sheets, columns, *values.stride()),
        TERMS=terms,
        VOXELS=voxels,
        UPRIGHT=sweep.upright,
        KIND=sweep.kind,
        LAYERS=depth,
    )


def matrix_gradient(chunk: Chunk, values: Tensor, gradients: Tensor) -> None:
    """Fill in the chunk's planes of `gradients`, which is (planes, sheets, 3, 3)."""
    planes, rows, length, terms = chunk.table.shape
    chunk.recorder.launch(
        _cone_gradient,
        COLUMN_BLOCKS,
        lambda _: planes * values.shape[1],
        *(chunk.table, chunk.views, chunk.planes, values, gradients, chunk.sweep.axis),
        *(rows, length, *values.shape, *values.stride()),
        TERMS=terms,
        VOXELS=chunk.sweep.views_are_planes,
    )
