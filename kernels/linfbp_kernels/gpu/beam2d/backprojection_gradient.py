"""Differentiate ⟨images, backproject(coeffs)⟩ for the views, in Triton.

A program owns one view and a share of the pixel tiles. It sums the eight derivatives in registers.
"""

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, int64, tensor

from ...pieces import Pieces
from ...scan import Scan
from ..inlined import centred, clamp, split, tile_pixels, tiles_in, value_and_slope
from ..launch import GRADIENT_BLOCKS, kernel
from ..recording import Recorder, recorded
from .lanes import lanes_for
from .planes import spread_images
from .positions import ARC, PARALLEL, load_view, locate
from .tables import to_table
from .views import gradient_for_moved, table_views

_SHARES = constexpr(8)  # programs for each view: a hundred views then fill the largest GPUs


@triton.jit
def _derivatives(
    view: tl.tuple, place: tl.tuple, value: tensor, slope: tensor, KIND: constexpr
) -> tl.tuple:
    """Differentiate w f(t) for `across`, `along`, `origin` and `scale`."""
    across, along, weight = place.across, place.along, place.weight
    by_origin, nothing = slope * weight, tl.zeros_like(slope)
    if KIND == PARALLEL:
        by_across, by_along, by_scale = by_origin, nothing, nothing
    elif KIND == ARC:
        turning, fading = by_origin * weight * view.scale, -2 * value * weight * weight
        by_across, by_along = turning * along + fading * across, fading * along - turning * across
        by_scale = by_origin * (place.position - view.origin) / view.scale
    else:
        by_across, by_scale = by_origin * along * weight, nothing
        by_along = -(by_origin * across + 2 * value * weight * along) * weight
    return by_across, by_along, by_origin, by_scale


@kernel
def _backproject_gradient(
    table: tensor,
    views: tensor,
    images: tensor,
    gradients: tensor,
    view_stride: int64,
    n_views: int,
    height: int,
    width: int,
    n_pieces: int,
    KIND: constexpr,
    TERMS: constexpr,
    LANES: constexpr,
    BLOCK: constexpr,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    line = program // _SHARES
    group, lane = line // n_views, tl.arange(0, LANES)[None, :]
    view = load_view(views + 8 * (group * view_stride + line % n_views))
    records = table + line * n_pieces * (TERMS * LANES)
    pixels = images + group * height * width * LANES
    last = tl.cast(n_pieces, view.origin.dtype) - 0.5

    sums: tl.tuple = ()
    for _ in tl.static_range(8):
        sums += (tl.zeros((BLOCK, 1), view.origin.dtype),)
    for tile in range(tl.program_id(0) % _SHARES, tiles_in(height, width, BLOCK), _SHARES):
        row, column = tile_pixels(tile, width, BLOCK)
        i, j = centred(row, height, views), centred(column, width, views)
        inside = (row < height) & (column < width)
        y = tl.load(pixels + ((row * width + column).to(tl.int64) * LANES + lane), inside, 0.0)
        place = locate(view, i, j, KIND)
        index, a = split(clamp(place.position, 0.5, last), False)  # slopes jump between pieces
        first = records + (index * (TERMS * LANES) + lane)
        value, slope = value_and_slope(first, a - 0.5, TERMS, LANES)
        value, slope = tl.sum(y * value, 1, keep_dims=True), tl.sum(y * slope, 1, keep_dims=True)
        across, along, origin, scale = _derivatives(view, place, value, slope, KIND)
        parts = across * i, across * j, across, along * i, along * j, along, origin, scale
        updated: tl.tuple = ()
        for k in tl.static_range(8):
            updated += (sums[k] + parts[k],)
        sums = updated
    for k in tl.static_range(8):
        tl.store(gradients + program * 8 + k, tl.sum(sums[k]))


@recorded
def backproject_gradient(
    recorder: Recorder, coeffs: Tensor, images: Tensor, scan: Scan, pieces: Pieces
) -> Tensor:
    lanes = lanes_for(recorder, len(coeffs), scan, pieces)
    table = to_table(coeffs, lanes, pieces)
    parts = recorder.empty(lanes.groups, scan.n_views, _SHARES.value, 8)
    recorder.launch(
        _backproject_gradient,
        GRADIENT_BLOCKS,
        lambda _: parts.numel() // 8,
        table,
        table_views(lanes, pieces),
        spread_images(images, lanes),
        parts,
        lanes.view_stride,
        scan.n_views,
        *scan.image_shape,
        table.shape[2],
        KIND=scan.kind,
        TERMS=pieces.terms,
        LANES=lanes.width,
    )
    return gradient_for_moved(parts, lanes, pieces.count)
