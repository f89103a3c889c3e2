"""Joseph's projector, in which a thread follows a ray, and its transpose, which tiles pixels.

Both weight pixel (i, j) on the ray α i + β j + γ = 0 by length · max(0, 1 - |α i + β j + γ|).
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from ..scan import Scan
from .launch import PIXEL_BLOCKS, RAY_BLOCKS, kernel, launch, slices_in_lanes
from .positions import (
    centred,
    clamp,
    count_tiles,
    load_several,
    locate,
    pixel_tile,
    split,
    store_tile,
)
from .strips import joseph_rays, ray_reach
from .uploads import by_rows_and_columns, side_by_side, upload
from .walking import image_lines, load_rays, ray_block


@kernel
def _project(
    images: tensor,
    rays: tensor,
    sinograms: tensor,
    batch: int,
    n_views: int,
    n_bins: int,
    height: int,
    width: int,
    SLICES: constexpr,
    BLOCK: constexpr,
) -> None:
    group, view, n = ray_block(n_views, n_bins, BLOCK)
    alpha, beta, gamma, step = load_rays(rays, view, n, n_bins)
    by_columns = tl.abs(alpha) > tl.abs(beta)
    line, n_lines, length = image_lines(images, group, by_columns, height, width, SLICES)
    sign = tl.where(by_columns, alpha, beta)
    slope = -sign * tl.where(by_columns, beta, alpha)
    # Counted from two pixels before the line, so that clamping leaves both taps outside.
    middle = length.to(step.dtype) * 0.5 + 1.5 - sign * gamma
    last = length.to(step.dtype) + 2.5

    along = centred(0 * n, n_lines, rays)
    total = tl.zeros((BLOCK, SLICES), step.dtype)
    for m in range(tl.max(n_lines)):
        index, a = split(clamp(middle + slope * along, 0.5, last), True)
        for side in tl.static_range(2):
            pixel = index + (side - 2)
            inside = (pixel >= 0) & (pixel < length) & (m < n_lines)
            value = tl.load(line + pixel * SLICES, mask=inside, other=0.0)
            total += value * (a if side else 1 - a)
        line += length * SLICES
        along += 1
    slices = group * SLICES + tl.arange(0, SLICES)[None, :]
    store_tile(sinograms, total * step, slices, view + 0 * n, n, batch, n_views, n_bins)


@kernel
def _project_adjoint(
    sinograms: tensor,
    views: tensor,
    rays: tensor,
    reaches: tensor,
    images: tensor,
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
    total = tl.zeros((BLOCK, SLICES), i.dtype)
    for view in range(n_views):
        position, _ = locate(load_several(views + 8 * view, 8), i, j, KIND)
        reach = tl.load(reaches + view)
        candidates = tl.minimum(2 * reach + 1, tl.cast(n_bins, i.dtype)).to(tl.int32)
        first = clamp(position - reach + 1, 0.0, (n_bins - candidates).to(i.dtype)).to(tl.int32)
        for k in range(candidates):
            alpha, beta, gamma, step = load_several(rays + (first + k) * 4, 4)
            weight = 1 - tl.abs(alpha * i + beta * j + gamma)
            value = tl.load(line + ((first + k) * SLICES + lane), mask=weight > 0, other=0.0)
            total += value * (weight * step)
        line += n_bins * SLICES
        rays += 4 * n_bins
    store_tile(images, total, group * SLICES + lane, row, column, batch, height, width)


def _rays(scan: Scan, like: Tensor) -> Tensor:
    return upload(scan, "rays", lambda: joseph_rays(scan), like)


def project(images: Tensor, scan: Scan) -> Tensor:
    slices, groups = slices_in_lanes(len(images))
    sinograms = images.new_empty(len(images), scan.n_views, scan.n_bins)
    launch(
        _project,
        RAY_BLOCKS,
        lambda block: groups * scan.n_views * triton.cdiv(scan.n_bins, block),
        scan.updates,
        by_rows_and_columns(images),
        _rays(scan, images),
        sinograms,
        *sinograms.shape,
        *scan.image_shape,
        SLICES=slices,
    )
    return sinograms


def project_adjoint(sinograms: Tensor, scan: Scan) -> Tensor:
    slices, groups = slices_in_lanes(len(sinograms))
    images = sinograms.new_empty(len(sinograms), *scan.image_shape)
    launch(
        _project_adjoint,
        PIXEL_BLOCKS,
        lambda block: groups * count_tiles(scan.image_shape, block),
        scan.updates,
        side_by_side(sinograms).clone(memory_format=torch.contiguous_format),
        upload(scan, "views", lambda: scan.views, sinograms),
        _rays(scan, sinograms),
        upload(scan, "reach", lambda: ray_reach(scan), sinograms),
        images,
        *sinograms.shape,
        *scan.image_shape,
        KIND=scan.kind,
        SLICES=slices,
    )
    return images
