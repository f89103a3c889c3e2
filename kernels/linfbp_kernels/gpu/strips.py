"""Bounds on which pixels and which rays can meet, from views (geometries, views, 8) in float64."""

import torch
from torch import Tensor

from ..rays import Rays, rays_at
from ..scan import Scan
from ..views import ARC, Views


def _at_corners(scan: Scan, view: Views) -> tuple[Tensor, Tensor]:
    """`across` and `along` one pixel beyond the image's corners, in a new first dimension."""
    i, j = ((side + 1) / 2 for side in scan.image_shape)
    corners = (i, j), (i, -j), (-i, j), (-i, -j)
    across = torch.stack([view.across(*corner) for corner in corners])
    return across, torch.stack([view.along(*corner) for corner in corners])


def _bins_a_ratio(scan: Scan, view: Views) -> Tensor | float:
    return view.scale.abs() if scan.kind == ARC else 1.0


def _rounding(scan: Scan, view: Views) -> Tensor:
    """A bound on the error of a float32 position, in bins."""
    across, along = _at_corners(scan, view)
    ratio, spread = across.abs().amax(0) / along.amin(0), along.amax(0) / along.amin(0)
    bins: Tensor = scan.n_bins + view.origin.abs() + _bins_a_ratio(scan, view) * ratio * spread
    return 1e-6 * bins


def pixel_strips(scan: Scan, views: Tensor, edges: Tensor) -> Tensor:
    """(geometries, views, strips, 4): start, slope, reach and whether it is walked by columns.

    In row m, or column m, the pixels whose position is between two neighbouring `edges` are among
    the `reach` pixels from floor(start + slope m).
    """
    margin = _rounding(scan, Views.of(views))[..., None]
    low = rays_at(views, scan.kind, edges[:-1] - margin)
    high = rays_at(views, scan.kind, edges[1:] + margin)
    by_columns = (low.alpha + high.alpha).abs() > (low.beta + high.beta).abs()
    low, high = low.turned(by_columns), high.turned(by_columns)
    (height, width), turned = scan.image_shape, by_columns.to(views.dtype)
    n_lines, length = height + turned * (width - height), width + turned * (height - width)
    # A strip so wide that it holds the direction of the lines has no ends in them.
    bounded = low.beta * high.beta > 0.1

    def in_outer_lines(ray: Rays) -> Tensor:
        ends = torch.stack([1 - n_lines, n_lines - 1]) / 2
        offsets: Tensor = (ray.alpha * ends + ray.gamma) / torch.where(bounded, ray.beta, 1)
        return (length - 1) / 2 - offsets

    rising, slack = low.beta > 0, 1e-6 * (height + width)
    lows, highs = in_outer_lines(low), in_outer_lines(high)
    first, last = torch.where(rising, lows, highs) - slack, torch.where(rising, highs, lows) + slack
    reach = (last - first).amax(0).floor() + 1
    whole = ~(bounded & (reach < length))
    missed = bounded & ((first.amin(0) > length - 1) | (last.amax(0) < 0))
    start = torch.where(whole | missed, 0, first[0] + 1)
    slope = torch.where(whole | missed, 0, (first[1] - first[0]) / (n_lines - 1).clamp(min=1))
    reach = torch.where(missed, 0, torch.where(whole, length, reach))
    return torch.stack([start, slope, reach, turned], -1)


def ray_reach(scan: Scan, views: Tensor) -> Tensor:
    """For each view: the rays that weight a pixel are within this many bins of its position."""
    view = Views.of(views)
    across, along = _at_corners(scan, view)
    ratio = (across / along).abs().amax(0)
    steepest = torch.maximum(
        view.across_i.abs() + ratio * view.along_i.abs(),
        view.across_j.abs() + ratio * view.along_j.abs(),
    )
    return _bins_a_ratio(scan, view) * steepest / along.amin(0) + _rounding(scan, view)


def joseph_rays(scan: Scan, views: Tensor) -> Tensor:
    """(geometries, views, bins, 4): α, β, γ, and the ray's length from one line to the next."""
    bins = torch.arange(scan.n_bins, dtype=views.dtype, device=views.device)
    rays = rays_at(views, scan.kind, bins)
    return torch.stack([*rays, scan.pixel_size * torch.hypot(rays.alpha, rays.beta)], -1)
