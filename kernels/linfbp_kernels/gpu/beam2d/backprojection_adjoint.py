"""Apply the transpose of backprojection in Triton, without atomics and so deterministically.

A thread owns a few neighbouring pieces of one view. It walks the strip of pixels that fall in
them and sums their moments, which `from_table` turns into coefficients.
"""

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, int64, tensor

from ...pieces import Pieces
from ...scan import Scan
from ..bundles import count_bundles, lines_of_any, ray_bundle, where_positive
from ..inlined import clamp
from ..launch import RAY_BLOCKS, kernel
from ..recording import Recorder, recorded
from .lanes import lanes_for
from .planes import spread_lines
from .positions import load_view, locate, nearest
from .stacks import add_stack, load_stack, stack_starts, store_record, zero_stack
from .strips import strip_between
from .tables import empty_table, from_table
from .views import table_views
from .walking import MARGIN, image_lines

_MOST_SUMS = 16  # for each lane; four times as many still fit in a thread's registers


@triton.jit
def _add_moments(
    sums: tl.tuple,
    values: tl.tuple,
    weight: tensor,
    position: tensor,
    PIECES: constexpr,
    TERMS: constexpr,
    COUNT: constexpr,
) -> tl.tuple:
    """Add a pixel to the sums of its piece. `position` counts pieces from the strip's first."""
    # Every strip works a position out in the same way, so exactly one takes each pixel.
    mine = (position >= 0) & (position < PIECES)
    # Past a line's end, the weight and the position may be infinite.
    weight, position = tl.where(mine, weight, 0.0), tl.where(mine, position, 0.0)
    piece = tl.floor(position) if PIECES > 1 else 0.0
    updated: tl.tuple = ()
    for p in tl.static_range(PIECES):
        power = tl.where(piece == p, weight, 0.0) if PIECES > 1 else weight
        for term in tl.static_range(TERMS):
            updated += (add_stack(sums[p * TERMS + term], values, power, COUNT),)
            power *= position - (piece + 0.5)
    return updated


@kernel
def _backproject_adjoint(
    images: tensor,
    views: tensor,
    table: tensor,
    view_stride: int64,
    groups: int,
    n_records: int,
    n_views: int,
    n_cells: int,
    in_cell: int,
    height: int,
    width: int,
    KIND: constexpr,
    PIECES: constexpr,
    TERMS: constexpr,
    LANES: constexpr,
    STACK: constexpr,
    UNROLL: constexpr,
    BLOCK: constexpr,
) -> None:
    n_pieces = n_cells * in_cell
    n_strips = tl.cdiv(n_pieces, PIECES)
    stack, view, strip = ray_bundle(n_views, n_strips, BLOCK)
    numbers = load_view(views + 8 * (stack * view_stride + tl.minimum(view, n_views - 1)))
    real: constexpr = numbers.origin.dtype
    edge = (tl.minimum(strip, n_strips - 1) * PIECES).to(real)
    by_columns, start, slope, wide, wide_at_last = strip_between(
        numbers, edge, edge + PIECES, n_pieces, height, width, KIND
    )
    lines = image_lines(by_columns, n_records // 2, height, width)
    starts = stack_starts(images, stack, groups, tl.cast(n_records, tl.int64) * LANES, STACK)
    count, length = lines.count.to(real), lines.length.to(real)
    middle, half = (length - 1) * 0.5, (count - 1) * 0.5
    widening = (wide_at_last - wide) / tl.maximum(count - 1, 1.0)
    top, bottom = where_positive(start + wide + 1, slope + widening, 0.0, count)
    top, bottom = where_positive(length - start, -slope, top, bottom)
    first, end = lines_of_any(top, bottom)
    # The widest strip bounds the candidates of all, in the lines from `first` to `end`.
    at_first = tl.max(tl.where(top < bottom, wide + widening * first, 0.0))
    at_end = tl.max(tl.where(top < bottom, wide + widening * end, 0.0))
    growth = (at_end - at_first) / tl.maximum(end - first, 1)
    widest = at_first + tl.maximum(growth, 0.0) * (UNROLL - 1)

    sums: tl.tuple = ()
    for _ in tl.static_range(PIECES * TERMS):
        sums += (zero_stack(edge, LANES * STACK),)
    line = lines.first + MARGIN + tl.minimum(first, lines.count) * lines.pitch
    along, start = first - half, start + slope * half + 0.5
    for _ in range(first, end, UNROLL):
        for candidate in range(clamp(widest, 0.0, 65536.0).to(tl.int32) + 1):
            for m in tl.static_range(UNROLL):
                crossing = tl.fma(slope, along + m, start)
                pixel, column = nearest(clamp(crossing, -1.0 - candidate, length - candidate))
                sideways = column + (candidate - middle)
                i = tl.where(by_columns, sideways, along + m)
                j = tl.where(by_columns, along + m, sideways)
                place = locate(numbers, i, j, KIND)
                pixel = tl.minimum(line + m * lines.pitch + candidate + pixel, lines.last)
                values = load_stack(starts, pixel.to(tl.int64) * LANES, 0, LANES, STACK)
                position = place.position - edge
                sums = _add_moments(
                    sums, values, place.weight, position, PIECES, TERMS, LANES * STACK
                )
        line = tl.minimum(line + UNROLL * lines.pitch, lines.last + 1)
        along += UNROLL
        widest += growth * UNROLL

    for p in tl.static_range(PIECES):
        piece = strip * PIECES + p
        record = piece % in_cell * (TERMS * n_cells) + piece // in_cell
        for k in tl.static_range(STACK):
            group = stack * STACK + k
            target = table + ((group * n_views + view) * n_pieces * TERMS + record) * LANES
            exists = (group < groups) & (view < n_views) & (piece < n_pieces)
            for term in tl.static_range(TERMS):
                own = sums[p * TERMS + term]
                store_record(target + term * n_cells * LANES, own, k, exists, LANES)


@recorded
def backproject_adjoint(recorder: Recorder, images: Tensor, scan: Scan, pieces: Pieces) -> Tensor:
    count, lanes = pieces.count, lanes_for(recorder, len(images), scan, pieces)
    table = empty_table(lanes, pieces)
    # A strip is best about a pixel wide: each of its pieces costs every pixel some sums.
    in_strip = max(1, min(count // 2, _MOST_SUMS // pieces.terms))
    n_strips = triton.cdiv(table.shape[2], in_strip)
    lines = spread_lines(images, lanes)
    stack = lanes.stack(lanes.n_lines * n_strips, in_strip * pieces.terms)
    recorder.launch(
        _backproject_adjoint,
        RAY_BLOCKS,
        lambda block: lanes.stacks(stack) * count_bundles(lanes.n_lines, n_strips, block),
        *(lines, table_views(lanes, pieces), table, lanes.view_stride),
        *(lanes.groups, lines[0].numel() // lanes.width, lanes.n_lines),
        *(table.shape[2] // count, count, *scan.image_shape),
        updates=scan.updates,
        KIND=scan.kind,
        PIECES=in_strip,
        TERMS=pieces.terms,
        LANES=lanes.width,
        STACK=stack,
        UNROLL=2,
    )
    return from_table(table, lanes, pieces)
