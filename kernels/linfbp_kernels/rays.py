"""Describe the rays of a view as Joseph's method sees them, in NumPy or in PyTorch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .scan import Scan
from .views import ARC, Array, Views, library_of


class Rays(NamedTuple):
    """Each ray is the line α i + β j + γ = 0. The arrays are (..., views, rays).

    The larger of |α| and |β| is 1, so Joseph's weight of a pixel is 1 - |α i + β j + γ|.
    """

    alpha: Array
    beta: Array
    gamma: Array

    @property
    def by_columns(self) -> Array:
        """Say whether each ray crosses every column, and not every row."""
        return abs(self.alpha) > abs(self.beta)

    def turned(self, where: Array) -> "Rays":
        """Exchange rows and columns in the rays that `where` marks."""
        choose = library_of(self.alpha).where
        alpha, beta = choose(where, self.beta, self.alpha), choose(where, self.alpha, self.beta)
        return Rays(alpha, beta, self.gamma)


def rays_at(views: Array, kind: int, positions: Array) -> Rays:
    """Return the rays that meet the detector at these positions t."""
    xp, view = library_of(views), Views.of(views[..., None, :])
    ratio = positions - view.origin
    if kind == ARC:
        # Rays at a right angle to the central one already miss the image.
        ratio = xp.tan(xp.clip(ratio / view.scale, -math.pi / 2, math.pi / 2))
    alpha, beta = view.across_i - ratio * view.along_i, view.across_j - ratio * view.along_j
    larger = xp.maximum(abs(alpha), abs(beta))
    return Rays(alpha / larger, beta / larger, (view.across_0 - ratio * view.along_0) / larger)


def joseph_rays(scan: Scan, views: Array) -> tuple[Rays, Array]:
    """Return the ray of every bin, and its length from one line of the image to the next."""
    xp = library_of(views)
    place = {"device": views.device} if xp is torch else {}
    rays = rays_at(views, scan.kind, xp.arange(scan.n_bins, dtype=views.dtype, **place))
    return rays, scan.pixel_size * xp.sqrt(rays.alpha**2 + rays.beta**2)


class Crossings(NamedTuple):
    """A ray crosses line m, a row or a column counted from the middle, at intercept + slope m."""

    slope: Array
    intercept: Array
    step: Array  # its length from one line to the next


def crossings(rays: Rays, by_columns: Array, pixel_size: float) -> Crossings:
    alpha, beta, gamma = rays.turned(by_columns)
    slope = -alpha / beta
    return Crossings(slope, -gamma / beta, pixel_size * (1 + slope * slope) ** 0.5)


def views_gradient(scan: Scan, sums: Tensor, by_columns: Tensor) -> Tensor:
    """Return the gradient of ⟨y, project(x)⟩ for `scan.moved`, from (..., 3, views, bins).

    With f a line of x, those are y · step times Σ f, Σ f' and Σ m f' at each ray's crossings.
    `by_columns` is the kernel's own, as rounding decides it for a diagonal ray.
    """
    by_value, by_intercept, by_slope = sums.unbind(-3)
    assert scan.moved is not None
    views = scan.moved.detach().to(sums.dtype).requires_grad_()
    bins = torch.arange(scan.n_bins, dtype=views.dtype, device=views.device)
    slope, intercept, step = crossings(rays_at(views, scan.kind, bins), by_columns, scan.pixel_size)
    weights = by_slope, by_intercept, by_value / step.detach()
    return torch.autograd.grad((slope, intercept, step), views, weights)[0]
