"""Find the rays of a view, as ../../rays.py does on the host, and differentiate them."""

import math
from typing import NamedTuple

import numpy as np
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, int64, tensor

from ...rays import joseph_rays
from ...views import Floats, Views
from ..inlined import clamp, horner, ray_block, reciprocal_of
from ..launch import GRADIENT_BLOCKS, TABLE_BLOCKS, kernel
from .lanes import Lanes
from .positions import ARC, PARALLEL, load_view, locate
from .views import gradient_for_moved
from .walking import load_rays

# Taylor's series in the angle's square, highest term first, which are exact up to a right angle.
_SINE = constexpr(tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(10, -1, -1)))
_COSINE = constexpr(tuple((-1) ** n / math.factorial(2 * n) for n in range(11, -1, -1)))
_RIGHT_ANGLE = constexpr(math.pi / 2)


class Line(NamedTuple):
    """This is the line α i + β j + γ = 0."""

    alpha: tensor
    beta: tensor
    gamma: tensor


@triton.jit
def rounding(view: tl.tuple, height: int, width: int, n_bins: int, KIND: constexpr) -> tensor:
    """Bound the error of a float32 position, as `bounds.rounding` does."""
    real: constexpr = view.origin.dtype
    i, j = tl.cast(height + 1, real) * 0.5, tl.cast(width + 1, real) * 0.5
    wide = tl.abs(view.across_0) + tl.abs(view.across_i) * i + tl.abs(view.across_j) * j
    deep = tl.abs(view.along_i) * i + tl.abs(view.along_j) * j
    # Where the source is very near the image, rounding must not put it inside.
    nearest = tl.maximum(view.along_0 - deep, 1e-7 * deep)
    magnified = (wide / nearest) * ((view.along_0 + deep) / nearest)
    if KIND == ARC:
        magnified *= tl.abs(view.scale)
    return 1e-6 * (tl.cast(n_bins, real) + tl.abs(view.origin) + magnified)


class Tile(NamedTuple):
    """Some pixels and their neighbours lie within this many rows plus columns of (i, j)."""

    i: tensor
    j: tensor
    radius: tensor


@triton.jit
def tile_round(i: tensor, j: tensor) -> tl.tuple:
    top, bottom, left, right = tl.min(i), tl.max(i), tl.min(j), tl.max(j)
    return Tile((top + bottom) * 0.5, (left + right) * 0.5, (bottom - top + right - left) * 0.5 + 1)


@triton.jit
def reach_in(tile: tl.tuple, view: tl.tuple, bins: tensor, KIND: constexpr) -> tensor:
    """Bound how many bins from a pixel's position its weighted rays can lie, throughout a tile.

    That is the position's steepest slope along a row or a column. A fan's is that in the middle,
    with room for the depth and for the ray's direction to change across the tile.
    """
    if KIND == PARALLEL:
        slope = tl.maximum(tl.abs(view.across_i), tl.abs(view.across_j))
    else:
        middle = locate(view, tile.i, tile.j, KIND)
        ratio = middle.across * reciprocal_of(middle.along, SIGNED=False)
        by_i, by_j = view.across_i - ratio * view.along_i, view.across_j - ratio * view.along_j
        change = 2 * tile.radius * tl.maximum(tl.abs(view.along_i), tl.abs(view.along_j))
        nearest = tl.maximum(middle.along - change, 1e-18)
        slope = tl.maximum(tl.abs(by_i), tl.abs(by_j)) * reciprocal_of(nearest, SIGNED=False)
        if KIND == ARC:
            slope *= tl.abs(view.scale)
    return slope + 1e-6 * (bins + tl.abs(view.origin))


@triton.jit
def _slant(view: tl.tuple, position: tensor, KIND: constexpr) -> tl.tuple:
    """Return two numbers whose ratio is across / along on the ray at this position."""
    sine, cosine = position - view.origin, tl.full(position.shape, 1, position.dtype)
    if KIND == ARC:
        # Rays at a right angle to the central one already miss the image.
        limit = tl.full(position.shape, _RIGHT_ANGLE, position.dtype)
        angle = clamp(sine / view.scale, -limit, limit)
        sine, cosine = angle * horner(_SINE, angle * angle), horner(_COSINE, angle * angle)
    return sine, cosine


@triton.jit
def _line(view: tl.tuple, sine: tensor, cosine: tensor) -> tl.tuple:
    return Line(
        cosine * view.across_i - sine * view.along_i,
        cosine * view.across_j - sine * view.along_j,
        cosine * view.across_0 - sine * view.along_0,
    )


@triton.jit
def ray_at(view: tl.tuple, position: tensor, KIND: constexpr) -> tl.tuple:
    """Return the ray at a position on the detector, with the larger of |α| and |β| exactly 1."""
    sine, cosine = _slant(view, position, KIND)
    alpha, beta, gamma = _line(view, sine, cosine)
    larger = tl.maximum(tl.abs(alpha), tl.abs(beta))
    return Line(_share(alpha, larger), _share(beta, larger), gamma / larger)


@triton.jit
def _share(x: tensor, larger: tensor) -> tensor:
    """Return x / larger, which a GPU's division would not make exactly 1 for equal numbers."""
    return tl.where(tl.abs(x) == larger, tl.where(x < 0, -1.0, 1.0).to(x.dtype), x / larger)


@kernel
def _find_rays(
    views: tensor, pixel_size: tensor, rays: tensor, n_bins: int, KIND: constexpr, BLOCK: constexpr
) -> None:
    line, _, n = ray_block(1, n_bins, BLOCK)
    view = load_view(views + 8 * line)
    alpha, beta, gamma = ray_at(view, n.to(view.origin.dtype), KIND)
    numbers = alpha, beta, gamma, tl.load(pixel_size) * tl.sqrt(alpha * alpha + beta * beta)
    for k in tl.static_range(4):
        tl.store(rays + (line * n_bins + n) * 4 + k, numbers[k], n < n_bins)


@kernel
def _rays_gradient(
    sums: tensor,
    views: tensor,
    rays: tensor,
    source: tensor,
    gradients: tensor,
    view_stride: int64,
    sum_stride: int64,
    n_views: int,
    n_bins: int,
    KIND: constexpr,
    BLOCK: constexpr,
) -> None:
    """Do as `rays.views_gradient` does, for one view of one slice. `source` has its weights."""
    line = tl.program_id(0).to(tl.int64)
    own_view = line // n_views * view_stride + line % n_views
    view = load_view(views + 8 * own_view)
    totals: tl.tuple = ()
    for _ in tl.static_range(8):
        totals += (tl.zeros((BLOCK,), view.origin.dtype),)
    for first in range(0, n_bins, BLOCK):
        n = tl.minimum(first + tl.arange(0, BLOCK), n_bins - 1)
        y = tl.load(source + line * n_bins + n, first + tl.arange(0, BLOCK) < n_bins, 0.0)
        there = sums + line * n_bins + n
        by_value, by_intercept = y * tl.load(there), y * tl.load(there + sum_stride)
        by_slope = y * tl.load(there + sum_stride + sum_stride)
        # The walk's own choice, as rounding decides it for a diagonal ray.
        walked = load_rays(rays, own_view, n, n_bins)
        by_columns = tl.abs(walked[0]) > tl.abs(walked[1])
        position = n.to(y.dtype)
        sine, cosine = _slant(view, position, KIND)
        alpha, beta, gamma = _line(view, sine, cosine)
        scale = -1 / tl.where(by_columns, alpha, beta)
        slope, intercept = tl.where(by_columns, beta, alpha) * scale, gamma * scale
        by_slope += by_value * slope / (1 + slope * slope)  # through the step's length
        by_smaller, by_gamma = by_slope * scale, by_intercept * scale
        by_larger = by_smaller * slope + by_gamma * intercept
        by_alpha = tl.where(by_columns, by_larger, by_smaller)
        by_beta = tl.where(by_columns, by_smaller, by_larger)
        by_origin = by_alpha * view.along_i + by_beta * view.along_j + by_gamma * view.along_0
        by_scale = tl.zeros_like(y)
        if KIND == ARC:
            by_cosine = (
                by_alpha * view.across_i + by_beta * view.across_j + by_gamma * view.across_0
            )
            by_origin = (cosine * by_origin + sine * by_cosine) / view.scale
            by_scale = by_origin * (position - view.origin) / view.scale
        parts = Views(
            cosine * by_alpha,
            cosine * by_beta,
            cosine * by_gamma,
            -sine * by_alpha,
            -sine * by_beta,
            -sine * by_gamma,
            by_origin,
            by_scale,
        )
        updated: tl.tuple = ()
        for k in tl.static_range(8):
            updated += (totals[k] + parts[k],)
        totals = updated
    for k in tl.static_range(8):
        tl.store(gradients + 8 * line + k, tl.sum(totals[k]))


def find_rays(lanes: Lanes, views: Tensor) -> Tensor:
    """Return α, β, γ and the step for `rescaled_views`, as (geometries, lines, bins, 4).

    Those of a geometry are found once, on the host.
    """
    scan, recorder = lanes.scan, lanes.recorder

    def on_host(leaders: Floats) -> Floats:
        rays, steps = joseph_rays(scan, leaders)
        return np.stack([*rays, steps], -1)

    if scan.moved is None:
        return lanes.from_views("rays", on_host)
    lines = views.shape[:2]
    found = recorder.empty(*lines, scan.n_bins, 4)
    recorder.launch(
        _find_rays,
        TABLE_BLOCKS,
        lambda block: math.prod(lines) * triton.cdiv(scan.n_bins, block),
        views,
        recorder.constant("pixel size", lambda: [scan.pixel_size]),
        *(found, scan.n_bins),
        KIND=scan.kind,
    )
    return found


def rays_gradient(lanes: Lanes, views: Tensor, rays: Tensor, sums: Tensor, y: Tensor) -> Tensor:
    """Return the gradient for the moved views, from the three `sums` of each ray and its weight."""
    scan = lanes.scan
    parts = lanes.recorder.empty(len(y), scan.n_views, 1, 8)
    lanes.recorder.launch(
        _rays_gradient,
        GRADIENT_BLOCKS,
        lambda _: len(y) * scan.n_views,
        *(sums, views, rays, y, parts),
        *(lanes.view_stride, sums.stride(0), scan.n_views, scan.n_bins),
        KIND=scan.kind,
    )
    return gradient_for_moved(parts, lanes)
