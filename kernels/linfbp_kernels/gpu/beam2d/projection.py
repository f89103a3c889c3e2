"""Project by Joseph's method, with a thread for each ray, and apply the transpose in tiles.

Both weight pixel (i, j) on the ray α i + β j + γ = 0 by length · max(0, 1 - |α i + β j + γ|).
"""

import math

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, int64, tensor

from ...pieces import LINEAR_INTERPOLATION
from ...scan import Scan
from ..bundles import count_bundles, lines_of_any, ray_bundle, where_positive
from ..inlined import centred, clamp, count_tiles, load_four, pixel_tile, split
from ..launch import PIXEL_BLOCKS, RAY_BLOCKS, STACK_BLOCKS, kernel
from ..recording import Recorder, recorded
from .lanes import Lanes, lanes_for
from .planes import collect_images, collect_sinograms, empty_images, spread_lines, spread_sinograms
from .positions import load_view, locate
from .rays import find_rays, rays_gradient, reach_in, tile_round
from .stacks import add_stack, advanced, load_stack, stack_starts, store_stack, zero_stack
from .views import rescaled_views
from .walking import MARGIN, image_lines, load_rays


@kernel
def _project(
    images: tensor,
    rays: tensor,
    sinograms: tensor,
    view_stride: int64,
    sum_stride: int64,
    groups: int,
    n_records: int,
    n_views: int,
    n_bins: int,
    height: int,
    width: int,
    SLOPES: constexpr,
    LANES: constexpr,
    STACK: constexpr,
    UNROLL: constexpr,
    BLOCK: constexpr,
) -> None:
    """Sum each ray's crossings. With SLOPES, the other sums of `rays_gradient` follow."""
    stack, view, n = ray_bundle(n_views, n_bins, BLOCK)
    own_view = stack * view_stride + tl.minimum(view, n_views - 1)
    alpha, beta, gamma, step = load_rays(rays, own_view, n, n_bins)
    by_columns = tl.abs(alpha) > tl.abs(beta)
    lines = image_lines(by_columns, n_records // 2, height, width)
    starts = stack_starts(images, stack, groups, tl.cast(n_records, tl.int64) * LANES, STACK)
    sign = tl.where(by_columns, alpha, beta)
    slope = -sign * tl.where(by_columns, beta, alpha)
    # Counted from the margin, so that clamping leaves both taps in the zeros.
    middle = lines.length.to(step.dtype) * 0.5 + (MARGIN - 0.5) - sign * gamma
    last = lines.length.to(step.dtype) + (MARGIN + 0.5)

    along = centred(0 * n, lines.count, rays)
    top, bottom = where_positive(middle + slope * along, slope, 0.0, lines.count.to(step.dtype))
    first, end = lines_of_any(*where_positive(last - middle - slope * along, -slope, top, bottom))
    line, along = lines.first + tl.minimum(first, lines.count) * lines.pitch, along + first
    totals = zero_stack(step, LANES * STACK)
    by_intercept, by_slope = totals, totals
    for _ in range(first, end, UNROLL):
        for _ in tl.static_range(UNROLL):
            index, a = split(clamp(middle + slope * along, 0.5, last), not SLOPES)
            pixel = tl.minimum(line + index, lines.last).to(tl.int64) * LANES
            for side in tl.static_range(2):
                values = load_stack(starts, pixel, side, LANES, STACK)
                totals = add_stack(totals, values, a if side else 1 - a, LANES * STACK)
                if SLOPES:
                    by_intercept = add_stack(
                        by_intercept, values, 1.0 if side else -1.0, LANES * STACK
                    )
                    by_slope = add_stack(by_slope, values, along if side else -along, LANES * STACK)
            line = tl.minimum(line + lines.pitch, lines.last)
            along += 1
    sums = totals, by_intercept, by_slope
    for k in tl.static_range(3 if SLOPES else 1):
        values = add_stack(zero_stack(step, LANES * STACK), sums[k], step, LANES * STACK)
        target = sinograms + k * sum_stride
        store_stack(target, stack, groups, values, view, n, n_views, n_bins, LANES, STACK)


@triton.jit
def _add_ray(
    totals: tl.tuple,
    starts: tl.tuple,
    rays: tensor,
    first: tensor,
    further: constexpr,
    i: tensor,
    j: tensor,
    LANES: constexpr,
    STACK: constexpr,
) -> tl.tuple:
    alpha, beta, gamma, step = load_four(rays + 4 * first + 4 * further)
    weight = tl.maximum(1 - tl.abs(tl.fma(alpha, i, tl.fma(beta, j, gamma))), 0.0) * step
    values = load_stack(starts, first * LANES, further, LANES, STACK)
    return add_stack(totals, values, weight, LANES * STACK)


@kernel
def _project_adjoint(
    sinograms: tensor,
    views: tensor,
    rays: tensor,
    images: tensor,
    view_stride: int64,
    groups: int,
    n_views: int,
    n_bins: int,
    height: int,
    width: int,
    KIND: constexpr,
    LEAST: constexpr,
    LANES: constexpr,
    STACK: constexpr,
    BLOCK: constexpr,
) -> None:
    """Let each pixel try the few rays of each view that may weight it, and at least LEAST."""
    stack, row, column = pixel_tile(height, width, BLOCK)
    i, j = centred(row, height, views), centred(column, width, views)
    tile, bins = tile_round(i, j), tl.cast(n_bins, i.dtype)
    group_stride = tl.cast(n_views, tl.int64) * n_bins * LANES
    starts = stack_starts(sinograms, stack, groups, group_stride, STACK)
    views += 8 * stack * view_stride
    rays += 4 * n_bins * stack * view_stride
    totals = zero_stack(i, LANES * STACK)
    for _ in range(n_views):
        view = load_view(views)
        reach = reach_in(tile, view, bins, KIND)
        count = clamp(tl.ceil(2 * reach), LEAST, bins)
        place = locate(view, i, j, KIND).position + (1 - reach)
        first = split(clamp(place, 0.5, bins - count + 0.5), True)[0]
        for k in tl.static_range(LEAST):
            totals = _add_ray(totals, starts, rays, first, k, i, j, LANES, STACK)
        while count > LEAST:
            totals = _add_ray(totals, starts, rays, first, LEAST, i, j, LANES, STACK)
            first, count = first + 1, count - 1
        views += 8
        rays += 4 * n_bins
        starts = advanced(starts, n_bins * LANES, STACK)
    store_stack(images, stack, groups, totals, row, column, height, width, LANES, STACK)


def _follow_rays(images: Tensor, lanes: Lanes, rays: Tensor, slopes: bool) -> Tensor:
    """Return each ray's sum, and with `slopes` two more: (1 or 3, all lanes, lines, bins)."""
    scan, shape = lanes.scan, (lanes.n_lines, lanes.scan.n_bins)
    sums = lanes.recorder.empty(3 if slopes else 1, lanes.groups * lanes.width, *shape)
    lines, stack = spread_lines(images, lanes), lanes.stack(math.prod(shape), len(sums))
    lanes.recorder.launch(
        _project,
        RAY_BLOCKS,
        lambda block: lanes.stacks(stack) * count_bundles(*shape, block),
        *(lines, rays, sums, lanes.view_stride, sums.stride(0)),
        *(lanes.groups, lines[0].numel() // lanes.width, *shape, *scan.image_shape),
        updates=scan.updates,
        SLOPES=slopes,
        LANES=lanes.width,
        STACK=stack,
        UNROLL=4 // stack,
    )
    return sums


@recorded
def project(recorder: Recorder, images: Tensor, scan: Scan) -> Tensor:
    lanes = lanes_for(recorder, len(images), scan, LINEAR_INTERPOLATION)
    rays = find_rays(lanes, rescaled_views(lanes))
    return collect_sinograms(_follow_rays(images, lanes, rays, slopes=False)[0], lanes)


@recorded
def project_gradient(recorder: Recorder, images: Tensor, sinograms: Tensor, scan: Scan) -> Tensor:
    """Return the gradient of ⟨sinograms, project(images)⟩ for `scan.moved`."""
    lanes = lanes_for(recorder, len(images), scan, LINEAR_INTERPOLATION)
    views = rescaled_views(lanes)
    rays = find_rays(lanes, views)
    sums = _follow_rays(images, lanes, rays, slopes=True)
    return rays_gradient(lanes, views, rays, sums, sinograms)


@recorded
def project_adjoint(recorder: Recorder, sinograms: Tensor, scan: Scan) -> Tensor:
    lanes = lanes_for(recorder, len(sinograms), scan, LINEAR_INTERPOLATION)
    images, views = empty_images(lanes), rescaled_views(lanes)
    stack = lanes.stack(images[0].numel())
    recorder.launch(
        _project_adjoint,
        PIXEL_BLOCKS if stack == 1 else STACK_BLOCKS,
        lambda block: lanes.stacks(stack) * count_tiles(scan.image_shape, block),
        spread_sinograms(sinograms, lanes),
        views,
        find_rays(lanes, views),
        images,
        lanes.view_stride,
        lanes.groups,
        lanes.n_lines,
        scan.n_bins,
        *scan.image_shape,
        updates=scan.updates,
        KIND=scan.kind,
        LEAST=min(scan.n_bins, 2),
        LANES=lanes.width,
        STACK=stack,
    )
    return collect_images(images, lanes)
