"""The transpose of backprojection, without atomics and so deterministic.

A thread owns a few neighbouring pieces of one view. It walks the strip of pixels that fall in
them and sums their moments, which `from_table` turns into coefficients.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from ..pieces import Pieces
from ..scan import Scan
from .lanes import by_rows_and_columns, lanes_for
from .launch import RAY_BLOCKS, kernel, launch
from .positions import centred, clamp, load_view, locate, split
from .strips import pixel_strips
from .tables import empty_table, from_table, table_views
from .walking import image_lines, load_rays, ray_block

_MOST_SUMS = 16  # for each slice; four times as many still fit in a thread's registers


@triton.jit
def _add_moments(
    sums: tl.tuple,
    value: tensor,
    weight: tensor,
    x: tensor,
    piece: tensor,
    PIECES: constexpr,
    TERMS: constexpr,
) -> tl.tuple:
    updated: tl.tuple = ()
    for p in tl.static_range(PIECES):
        power = tl.where(piece == p, weight, 0.0)
        for term in tl.static_range(TERMS):
            updated += (sums[p * TERMS + term] + value * power,)
            power *= x
    return updated


@kernel
def _backproject_adjoint(
    images: tensor,
    views: tensor,
    strips: tensor,
    table: tensor,
    view_stride: int,
    n_views: int,
    height: int,
    width: int,
    n_strips: int,
    n_records: int,
    KIND: constexpr,
    PIECES: constexpr,
    TERMS: constexpr,
    CONTINUOUS: constexpr,
    SLICES: constexpr,
    BLOCK: constexpr,
) -> None:
    group, view, strip = ray_block(n_views, n_strips, BLOCK)
    own_view = group * view_stride + view
    start, slope, reach, turned = load_rays(strips, own_view, strip, n_strips)
    by_columns = turned != 0
    line, n_lines, length = image_lines(images, group, by_columns, height, width, SLICES)
    numbers = load_view(views + 8 * own_view)
    candidates = tl.max(reach).to(tl.int32)
    last = tl.cast(n_records, start.dtype) - 0.5

    sums: tl.tuple = ()
    for _ in tl.static_range(PIECES * TERMS):
        sums += (tl.zeros((BLOCK, SLICES), start.dtype),)
    for m in range(tl.max(n_lines)):
        first = clamp(start + slope * m, 0.0, length.to(start.dtype)).to(tl.int32)
        along, sideways = centred(m, n_lines, views), centred(first, length, views)
        end = tl.where(m < n_lines, length - first, 0)
        for k in range(candidates):
            i, j = tl.where(by_columns, sideways, along), tl.where(by_columns, along, sideways)
            place = locate(numbers, i, j, KIND)
            # Every strip works a position out in the same way, so exactly one takes each pixel.
            index, a = split(clamp(place.position, 0.5, last), CONTINUOUS)
            piece = index - strip * PIECES
            mine = (piece >= 0) & (piece < PIECES) & (k < end)
            value = tl.load(line + (first + k) * SLICES, mask=mine, other=0.0)
            # Past a line's end the weight may be infinite, so it is dropped with the piece.
            sums = _add_moments(
                sums, value, place.weight, a - 0.5, tl.where(mine, piece, -1), PIECES, TERMS
            )
            sideways += 1
        line += length * SLICES

    lane = tl.arange(0, SLICES)[None, :]
    target = (
        table + ((group * n_views + view) * n_records + strip * PIECES) * (TERMS * SLICES) + lane
    )
    for field in tl.static_range(PIECES * TERMS):
        tl.store(
            target + field * SLICES, sums[field], mask=strip * PIECES + field // TERMS < n_records
        )


def backproject_adjoint(images: Tensor, scan: Scan, pieces: Pieces) -> Tensor:
    count, shift = pieces.count, pieces.table_shift
    lanes = lanes_for(len(images), scan)
    table = empty_table(images, scan, count * pieces.terms)
    groups, n_views, n_cells, _, slices = table.shape
    in_strip = max(1, min(count, _MOST_SUMS // pieces.terms))
    n_strips = triton.cdiv(n_cells * count, in_strip)

    def strips(views: Tensor) -> Tensor:
        edges = torch.arange(n_strips + 1, dtype=views.dtype, device=views.device)
        return pixel_strips(scan, views, edges * in_strip / count - shift)

    launch(
        _backproject_adjoint,
        RAY_BLOCKS,
        lambda block: groups * n_views * triton.cdiv(n_strips, block),
        scan.updates,
        by_rows_and_columns(images, lanes),
        table_views(scan, pieces, count, images),
        scan.from_views(("strips", pieces.ensemble, count, in_strip), strips, images),
        table,
        lanes.view_stride,
        n_views,
        *scan.image_shape,
        n_strips,
        n_cells * count,
        KIND=scan.kind,
        PIECES=in_strip,
        TERMS=pieces.terms,
        CONTINUOUS=pieces.continuous,
        SLICES=slices,
    )
    return from_table(table, len(images), scan, pieces)
