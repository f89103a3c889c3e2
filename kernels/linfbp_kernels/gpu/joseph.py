"""Joseph's projector, in which a thread follows a ray, and its transpose, which tiles pixels.

Both weight pixel (i, j) on the ray α i + β j + γ = 0 by length · max(0, 1 - |α i + β j + γ|).
"""

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from ..rays import Rays, views_gradient
from ..scan import Scan
from .lanes import by_rows_and_columns, lanes_for, side_by_side
from .launch import PIXEL_BLOCKS, RAY_BLOCKS, kernel, launch
from .positions import (
    centred,
    clamp,
    count_tiles,
    load_four,
    load_view,
    locate,
    pixel_tile,
    split,
    store_tile,
)
from .strips import joseph_rays, ray_reach
from .walking import image_lines, load_rays, ray_block


@kernel
def _project(
    images: tensor,
    rays: tensor,
    sinograms: tensor,
    view_stride: int,
    batch: int,
    n_views: int,
    n_bins: int,
    height: int,
    width: int,
    SLOPES: constexpr,
    SLICES: constexpr,
    BLOCK: constexpr,
) -> None:
    """With SLOPES, a slice's sinogram is followed by the other two sums of `views_gradient`."""
    group, view, n = ray_block(n_views, n_bins, BLOCK)
    alpha, beta, gamma, step = load_rays(rays, group * view_stride + view, n, n_bins)
    by_columns = tl.abs(alpha) > tl.abs(beta)
    line, n_lines, length = image_lines(images, group, by_columns, height, width, SLICES)
    sign = tl.where(by_columns, alpha, beta)
    slope = -sign * tl.where(by_columns, beta, alpha)
    # Counted from two pixels before the line, so that clamping leaves both taps outside.
    middle = length.to(step.dtype) * 0.5 + 1.5 - sign * gamma
    last = length.to(step.dtype) + 2.5

    along = centred(0 * n, n_lines, rays)
    total = tl.zeros((BLOCK, SLICES), step.dtype)
    by_intercept, by_slope = total, total
    for m in range(tl.max(n_lines)):
        index, a = split(clamp(middle + slope * along, 0.5, last), not SLOPES)
        for side in tl.static_range(2):
            pixel = index + (side - 2)
            inside = (pixel >= 0) & (pixel < length) & (m < n_lines)
            value = tl.load(line + pixel * SLICES, mask=inside, other=0.0)
            total += value * (a if side else 1 - a)
            if SLOPES:
                by_intercept += value if side else -value
                by_slope += value * (along if side else -along)
        line += length * SLICES
        along += 1
    slices = group * SLICES + tl.arange(0, SLICES)[None, :]
    PLANES: constexpr = 3 if SLOPES else 1
    sums = total, by_intercept, by_slope
    for k in tl.static_range(PLANES):
        planes, row = slices * PLANES + k, view + 0 * n
        store_tile(sinograms, sums[k] * step, planes, row, n, batch * PLANES, n_views, n_bins)


@kernel
def _project_adjoint(
    sinograms: tensor,
    views: tensor,
    rays: tensor,
    reaches: tensor,
    images: tensor,
    view_stride: int,
    batch: int,
    n_views: int,
    n_bins: int,
    height: int,
    width: int,
    KIND: constexpr,
    SLICES: constexpr,
    BLOCK: constexpr,
) -> None:
    group, row, column = pixel_tile(height, width, BLOCK)
    i, j = centred(row, height, views), centred(column, width, views)
    lane = tl.arange(0, SLICES)[None, :]
    line = sinograms + group * n_views * n_bins * SLICES
    first_view = group * view_stride
    views, reaches, rays = (
        views + 8 * first_view,
        reaches + first_view,
        rays + 4 * n_bins * first_view,
    )
    total = tl.zeros((BLOCK, SLICES), i.dtype)
    for view in range(n_views):
        position = locate(load_view(views + 8 * view), i, j, KIND).position
        reach = tl.load(reaches + view)
        candidates = tl.minimum(2 * reach + 1, tl.cast(n_bins, i.dtype)).to(tl.int32)
        first = clamp(position - reach + 1, 0.0, (n_bins - candidates).to(i.dtype)).to(tl.int32)
        for k in range(candidates):
            alpha, beta, gamma, step = load_four(rays + (first + k) * 4)
            weight = 1 - tl.abs(alpha * i + beta * j + gamma)
            value = tl.load(line + ((first + k) * SLICES + lane), mask=weight > 0, other=0.0)
            total += value * (weight * step)
        line += n_bins * SLICES
        rays += 4 * n_bins
    store_tile(images, total, group * SLICES + lane, row, column, batch, height, width)


def _rays(scan: Scan, like: Tensor) -> Tensor:
    return scan.from_views("rays", lambda views: joseph_rays(scan, views), like)


def _follow_rays(images: Tensor, scan: Scan, rays: Tensor, slopes: bool) -> Tensor:
    lanes = lanes_for(len(images), scan)
    sums = images.new_empty(len(images), 3 if slopes else 1, scan.n_views, scan.n_bins)
    launch(
        _project,
        RAY_BLOCKS,
        lambda block: lanes.groups * scan.n_views * triton.cdiv(scan.n_bins, block),
        scan.updates,
        by_rows_and_columns(images, lanes),
        rays,
        sums,
        lanes.view_stride,
        len(images),
        scan.n_views,
        scan.n_bins,
        *scan.image_shape,
        SLOPES=slopes,
        SLICES=lanes.slices,
    )
    return sums


def project(images: Tensor, scan: Scan) -> Tensor:
    return _follow_rays(images, scan, _rays(scan, images), slopes=False)[:, 0]


def project_gradient(images: Tensor, sinograms: Tensor, scan: Scan) -> Tensor:
    """The gradient of ⟨sinograms, project(images)⟩ for `scan.moved`."""
    rays = _rays(scan, images)
    sums = _follow_rays(images, scan, rays, slopes=True).mul_(sinograms[:, None])
    by_columns = Rays(*rays.unbind(-1)[:3]).by_columns
    return views_gradient(scan, sums if scan.per_sample else sums.sum(0, keepdim=True), by_columns)


def project_adjoint(sinograms: Tensor, scan: Scan) -> Tensor:
    lanes = lanes_for(len(sinograms), scan)
    images = sinograms.new_empty(len(sinograms), *scan.image_shape)
    launch(
        _project_adjoint,
        PIXEL_BLOCKS,
        lambda block: lanes.groups * count_tiles(scan.image_shape, block),
        scan.updates,
        side_by_side(sinograms, lanes),
        scan.from_views("views", lambda views: views, sinograms),
        _rays(scan, sinograms),
        scan.from_views("reach", lambda views: ray_reach(scan, views), sinograms),
        images,
        lanes.view_stride,
        *sinograms.shape,
        *scan.image_shape,
        KIND=scan.kind,
        SLICES=lanes.slices,
    )
    return images
