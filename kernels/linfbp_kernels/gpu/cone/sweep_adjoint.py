"""Apply the transpose of a sweep, without atomics and so deterministically.

A program owns some rows of one piece of a plane. In each sheet it finds a box round the points that
read each row, and sums the moments of those that do.
"""

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, int64, tensor

from ...cone.sweep import ROWS_BEFORE
from ..inlined import centred, clamp, ray_block, reciprocal_of
from ..launch import ROW_BLOCKS, TABLE_BLOCKS, kernel
from .chunk import VIEW_SIZE, Chunk, Linear, load_plane, load_view
from .curves import WEDGE, edge_column, ray_column, share_of_partners, voxel_column
from .positions import FLAT, locate, matrix_at, ray_step

_ROWS_BEFORE = constexpr(ROWS_BEFORE)


@triton.jit
def _line(row: tl.tuple, along: tl.tuple, at: tensor) -> tl.tuple:
    """Return the line of the points that have row / along = at."""
    by_layer, by_column = row.by_layer - at * along.by_layer, row.by_column - at * along.by_column
    return Linear(by_layer, by_column, row.middle - at * along.middle)


@triton.jit
def _whole_numbers(
    low: tensor, high: tensor, bounded: tensor, count: int, start: tensor, stop: tensor
) -> tl.tuple:
    """Return the first index between two centred bounds, and how many follow from it."""
    size = tl.cast(count, low.dtype)
    middle, slack = (size - 1) * 0.5, 4e-6 * size + 1e-3
    first = tl.where(bounded, tl.ceil(clamp(low + (middle - slack), start, stop)), start)
    end = tl.where(bounded, tl.floor(clamp(high + (middle + slack) + 1, start, stop)), stop)
    return first, end - first


@triton.jit
def _box(matrix: tl.tuple, edges: tl.tuple, row: tensor) -> tl.tuple:
    """Bound the layers and columns that read a row of a piece, and say whether they have bounds."""
    for corner in tl.static_range(4):
        a, b = (
            _line(matrix.across, matrix.along, edges[corner % 2]),
            _line(matrix.up, matrix.along, row + (corner // 2 * 2 - 1)),
        )
        scale = reciprocal_of(a.by_layer * b.by_column - a.by_column * b.by_layer, SIGNED=True)
        k = (a.by_column * b.middle - a.middle * b.by_column) * scale
        j = (a.middle * b.by_layer - a.by_layer * b.middle) * scale
        if corner == 0:
            top, bottom, left, right, least, most = k, k, j, j, scale, scale
        else:
            top, bottom, left, right = (
                tl.minimum(top, k),
                tl.maximum(bottom, k),
                tl.minimum(left, j),
                tl.maximum(right, j),
            )
            least, most = tl.minimum(least, scale), tl.maximum(most, scale)
    return top, bottom, left, right, (least * most > 0) & (most - least < 1e30)


@triton.jit
def _upright_columns(
    first: tensor, matrix: tl.tuple, n: tensor, edges: tl.tuple, VOXELS: constexpr, KIND: constexpr
) -> tl.tuple:
    a, low_slope = edge_column(first, matrix, n, edges[0], VOXELS, KIND)
    b, high_slope = edge_column(first, matrix, n, edges[1], VOXELS, KIND)
    return tl.minimum(a, b), tl.maximum(a, b), low_slope * high_slope > 0


@triton.jit
def _upright_layers(matrix: tl.tuple, b: tensor, row: tensor, n_layers: int) -> tl.tuple:
    """Return each row's first candidate layer, and how many layers all rows try."""
    place, size = locate(matrix, 0.0, b, True), tl.cast(n_layers, row.dtype)
    per_row = reciprocal_of(matrix.up.by_layer * place.reciprocal, SIGNED=True)
    reach = clamp(tl.abs(per_row), 0.0, size)
    # A candidate that rounding loses is at the end of its reach, where its weight is zero.
    count = tl.minimum(tl.ceil(2 * reach), size)
    first = tl.ceil((row - place.row) * per_row + ((size - 1) * 0.5 - tl.abs(per_row)))
    return clamp(first, 0.0, size - count), count.to(tl.int32)


@kernel
def _cone_transpose(
    table: tensor,
    views: tensor,
    planes: tensor,
    values: tensor,
    n_rows: int,
    first_piece: int,
    n_pieces: int,
    length: int,
    n_sheets: int,
    n_columns: int,
    n_layers: int,
    TERMS: constexpr,
    VOXELS: constexpr,
    UPRIGHT: constexpr,
    KIND: constexpr,
    BLOCK: constexpr,
) -> None:
    """Fill the table from `values`, which is (sheets, columns, layers)."""
    real: constexpr = table.dtype.element_ty
    plane, piece, index = ray_block(n_pieces, n_rows, BLOCK)
    piece += first_piece
    row, edge = (tl.minimum(index, n_rows - 1) + _ROWS_BEFORE).to(real), piece.to(real)
    margin, depth = 2e-6 * tl.cast(length, real), tl.cast(n_layers, real)
    edges = edge - margin, edge + 1 + margin
    sums: tl.tuple = ()
    for _ in tl.static_range(TERMS):
        sums += (tl.zeros((BLOCK, 1), real),)

    own = load_plane(planes, plane)
    n = centred(0, n_sheets, table) if VOXELS else own.centred
    if VOXELS:
        own_view = load_view(views + plane * VIEW_SIZE)
    for sheet in range(tl.where(own.used, n_sheets, 0)):
        listed = views + (plane if VOXELS else sheet) * VIEW_SIZE
        view = own_view if VOXELS else load_view(listed)
        whole, start, stop = matrix_at(view, n, VOXELS), view.start, view.stop
        if UPRIGHT:
            left, right, bounded = _upright_columns(listed, whole, n, edges, VOXELS, KIND)
            first_column, width = _whole_numbers(left, right, bounded, n_columns, start, stop)
            most_columns = width.to(tl.int32)
        else:
            top, bottom, left, right, bounded = _box(whole, edges, row)
            if KIND != FLAT:  # an arc's rays run along z only in extremely thin slices
                bounded = row < 0
            first_column, width = _whole_numbers(left, right, bounded, n_columns, start, stop)
            first_layer, height = _whole_numbers(top, bottom, bounded, n_layers, 0.0, depth)
            most_columns = tl.max(tl.where(height > 0, width, 0.0)).to(tl.int32)
            most_layers = tl.max(tl.where(width > 0, height, 0.0)).to(tl.int32)
            first_layer = tl.minimum(first_layer, depth - most_layers)
            first_column = tl.minimum(first_column, tl.cast(n_columns - most_columns, real))
        for step in range(most_columns):
            column = first_column + step
            b = column - tl.cast(n_columns - 1, real) * 0.5
            if VOXELS:
                matrix = voxel_column(listed, whole, b, KIND)
            elif KIND == FLAT:
                matrix = whole
            else:
                bent, b = ray_column(listed, view, b, KIND)
                matrix = matrix_at(bent, n, VOXELS)
            if UPRIGHT:
                layer, layers = _upright_layers(matrix, b, row, n_layers)
            else:
                layer, layers = first_layer, most_layers
            there = values + (column.to(tl.int32) * n_layers + layer.to(tl.int32))
            k = layer - (depth - 1) * 0.5
            for candidate in range(layers):
                place = locate(matrix, k, b, UPRIGHT)
                # Every piece works a position out in the same way, so exactly one takes each point.
                x, share = place.position - (edge + 0.5), 1 - tl.abs(place.row - row)
                mine = (place.position >= edge) & (place.position < edge + 1)
                weight = (
                    place.reciprocal * place.reciprocal if VOXELS else tl.full(x.shape, 1, real)
                )
                if KIND == WEDGE:
                    weight = share_of_partners(listed, n, k, b, place.row)
                share *= tl.where(mine, weight, 0.0)
                moment = tl.where(share > 0, tl.load(there + candidate) * share, 0.0)
                updated: tl.tuple = ()
                for term in tl.static_range(TERMS):
                    updated += (sums[term] + moment,)
                    moment *= tl.where(mine, x, 0.0)
                sums = updated
                k += 1
        values += n_columns * n_layers
        if VOXELS:
            n += 1

    record = (plane * (n_rows + 2 * _ROWS_BEFORE) + index + _ROWS_BEFORE) * length + piece
    for term in tl.static_range(TERMS):
        tl.store(table + record * TERMS + term, sums[term], index < n_rows)


@kernel
def _to_columns(
    source: tensor,
    views: tensor,
    target: tensor,
    axis: int,
    n_columns: int,
    n_layers: int,
    layer_stride: int64,
    sheet_stride: int64,
    column_stride: int64,
    VOXELS: constexpr,
    KIND: constexpr,
    BLOCK: constexpr,
) -> None:
    listed, column, layer = ray_block(n_columns, n_layers, BLOCK)
    views += listed * VIEW_SIZE
    sheet = listed if VOXELS else load_view(views).index
    there = sheet * sheet_stride + column * column_stride + layer.to(tl.int64) * layer_stride
    value = tl.load(source + there, layer < n_layers, 0.0)
    if not VOXELS:
        k, b = centred(layer, n_layers, target), centred(column, n_columns, target)
        step = ray_step(views, k, b, axis, KIND)
        value = tl.where(step > 0, value * step, 0.0)
    tl.store(target + (listed * n_columns + column) * n_layers + layer, value, layer < n_layers)


def to_columns(chunk: Chunk, values: Tensor) -> Tensor:
    """Copy the chunk's points to (sheets, columns, layers), and multiply rays by their steps."""
    (layers, sheets, columns), voxels = values.shape, chunk.sweep.views_are_planes
    target = chunk.recorder.scratch(
        "columns", sheets if voxels else len(chunk.views), columns, layers
    )
    chunk.recorder.launch(
        _to_columns,
        TABLE_BLOCKS,
        lambda block: len(target) * columns * triton.cdiv(layers, block),
        *(values, chunk.views, target, chunk.sweep.axis, columns, layers, *values.stride()),
        VOXELS=voxels,
        KIND=FLAT.value if voxels else chunk.sweep.kind,
    )
    return target


def fill_table(chunk: Chunk, by_column: Tensor, n_rows: int, n_bins: int) -> None:
    """Fill those pieces and rows of the table that coefficients make."""
    sweep, table = chunk.sweep, chunk.table
    n_pieces = (n_bins + 1) * sweep.pieces.count
    chunk.recorder.launch(
        _cone_transpose,
        ROW_BLOCKS if sweep.upright else ROW_BLOCKS[1:],
        lambda block: len(table) * n_pieces * triton.cdiv(n_rows, block),
        *(table, chunk.views, chunk.planes, by_column),
        *(n_rows, sweep.pieces.count, n_pieces, table.shape[2], *by_column.shape),
        TERMS=sweep.pieces.terms,
        VOXELS=sweep.views_are_planes,
        UPRIGHT=sweep.upright,
        KIND=sweep.kind,
    )
