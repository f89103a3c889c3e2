"""Backproject in Triton. A program owns a tile of pixels, and sums all views in registers."""

import triton.language as tl
from torch import Tensor
from triton.language import constexpr, int64, tensor

from ...pieces import Pieces
from ...scan import Scan
from ..inlined import centred, clamp, count_tiles, load_two, pixel_tile, split_centred
from ..launch import PIXEL_BLOCKS, STACK_BLOCKS, kernel
from ..recording import Recorder, recorded
from .lanes import lanes_for
from .planes import collect_images, empty_images
from .positions import load_view, locate
from .stacks import add_stack, advanced, load_stack, stack_starts, store_stack, zero_stack
from .tables import to_table
from .views import table_views


@kernel
def _backproject(
    table: tensor,
    views: tensor,
    images: tensor,
    view_stride: int64,
    groups: int,
    n_lines: int,
    n_pieces: int,
    height: int,
    width: int,
    KIND: constexpr,
    TERMS: constexpr,
    CONTINUOUS: constexpr,
    LANES: constexpr,
    STACK: constexpr,
    UNROLL: constexpr,
    BLOCK: constexpr,
) -> None:
    """Add w f(t) of each view to each pixel, where f is the table's piece at t."""
    stack, row, column = pixel_tile(height, width, BLOCK)
    i, j = centred(row, height, views), centred(column, width, views)
    last, line_stride = tl.cast(n_pieces, i.dtype) - 0.5, n_pieces * (TERMS * LANES)
    starts = stack_starts(table, stack, groups, tl.cast(n_lines, tl.int64) * line_stride, STACK)
    views += 8 * stack * view_stride
    totals = zero_stack(i, LANES * STACK)
    for _ in tl.range(n_lines, loop_unroll_factor=UNROLL):
        place = locate(load_view(views), i, j, KIND)
        piece, x = split_centred(clamp(place.position, 0.5, last), CONTINUOUS)
        offset, factor = piece * (TERMS * LANES), place.weight
        if LANES == 1 and TERMS == 2:
            level, slope = load_two(starts[0] + offset)
            totals = (totals[0] + factor * (level + slope * x),)
        else:
            for term in tl.static_range(TERMS):
                values = load_stack(starts, offset, term, LANES, STACK)
                totals = add_stack(totals, values, factor, LANES * STACK)
                factor *= x
        views += 8
        starts = advanced(starts, line_stride, STACK)
    store_stack(images, stack, groups, totals, row, column, height, width, LANES, STACK)


@recorded
def backproject(recorder: Recorder, coeffs: Tensor, scan: Scan, pieces: Pieces) -> Tensor:
    lanes = lanes_for(recorder, len(coeffs), scan, pieces)
    table, images = to_table(coeffs, lanes, pieces), empty_images(lanes)
    stack = lanes.stack(images[0].numel())
    recorder.launch(
        _backproject,
        PIXEL_BLOCKS if stack == 1 else STACK_BLOCKS,
        lambda block: lanes.stacks(stack) * count_tiles(scan.image_shape, block),
        table,
        table_views(lanes, pieces),
        images,
        lanes.view_stride,
        lanes.groups,
        *table.shape[1:3],
        *scan.image_shape,
        updates=scan.updates,
        KIND=scan.kind,
        TERMS=pieces.terms,
        CONTINUOUS=pieces.continuous,
        LANES=lanes.width,
        STACK=stack,
        UNROLL=max(8 // (stack * max(pieces.terms, 2)), 1),
    )
    return collect_images(images, lanes)
