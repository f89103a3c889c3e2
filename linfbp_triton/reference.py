"""The operators in plain PyTorch, written to be read beside docs/conventions.md.

They work a few views at a time, so memory stays bounded. Tensors have one batch dimension.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from linfbp_kernels.views import ARC, FLAT, PARALLEL

from .bases import Basis
from .geometry.base import Geometry, describe
from .geometry.frames import Frames, exact_dtype, frames_from_vectors

_CHUNK = 1 << 20  # values in one intermediate tensor

Taps = Iterator[tuple[slice, Tensor, Tensor]]


@dataclass(frozen=True)
class Setup:
    geom: Geometry
    vectors: Tensor | None  # (1 or the batch, views, 6)
    basis: Basis | None
    ensemble: bool
    views: range | None = None  # to work on only these

    def chunks(self, values_a_view: int) -> list[range]:
        views, step = self.views or range(self.geom.n_views), max(1, _CHUNK // values_a_view)
        return [views[start : start + step] for start in range(0, len(views), step)]

    def frames(self, views: slice, like: Tensor) -> Frames:
        """As (geometries, views, 1)."""
        parts = describe(self.geom)
        if self.vectors is None:
            return Frames(*(_exact(like, values[None, views, None]) for values in parts.frames))
        return frames_from_vectors(self.vectors[:, views, None], parts.kind)


def _exact(like: Tensor, values: object) -> Tensor:
    return torch.tensor(values, dtype=exact_dtype(like.device), device=like.device)


def _pixel_centres(geom: Geometry, like: Tensor) -> tuple[Tensor, Tensor]:
    rows, columns = (_exact(like, range(n)) - (n - 1) / 2 for n in geom.image_shape)
    x, y = geom.image_center
    return x + columns * geom.pixel_size, y - rows[:, None] * geom.pixel_size


def _positions(setup: Setup, views: slice, like: Tensor) -> tuple[Tensor, Tensor]:
    """t and Δθ w, as (geometries, views, pixels)."""
    geom, kind = setup.geom, describe(setup.geom).kind
    cos, sin, width, offset, source_offset, R, D = setup.frames(views, like)
    x, y = (values.flatten() for values in torch.broadcast_tensors(*_pixel_centres(geom, like)))
    s, d = x * cos + y * sin - source_offset, R - x * sin + y * cos
    if kind == PARALLEL:
        u, w = s, torch.ones_like(s)
    elif kind == FLAT:
        u, w = D * s / d, (R / d) ** 2
    else:
        u, w = D * torch.atan(s / d), R**2 / (s**2 + d**2)
    t = (u - offset) / width + (geom.n_bins - 1) / 2
    return t, _exact(like, describe(geom).scan.view_weights[views, None]) * w


def _basis_values(basis: Basis, tau: Tensor) -> Tensor:
    """(geometries, C, views, pixels). A kink has its right slope, as in the kernels."""
    if not tau.requires_grad:
        return basis(tau).transpose(0, 1)
    beside = basis(tau + 1e-14)
    return (basis(tau.detach()) + (beside - beside.detach())).transpose(0, 1)


def _taps(setup: Setup, like: Tensor) -> Taps:
    """(views, n, weight): a pixel adds Σ_c weight[c] coeffs[c, view, n]. Outside, n = n_bins."""
    geom, basis, ensemble = setup.geom, setup.basis, setup.ensemble
    assert basis is not None
    for run in setup.chunks(
        len(like) * basis.n_functions * geom.image_shape[0] * geom.image_shape[1]
    ):
        views = slice(run.start, run.stop)
        t, w = _positions(setup, views, like)
        below = (t if ensemble else t + 0.5).detach().floor()
        a = t - below
        for n, share in ((below, 1 - a), (below + 1, a)) if ensemble else ((below, 1.0),):
            inside = (n >= 0) & (n < geom.n_bins)
            weight = ((w * share)[:, None] * _basis_values(basis, t - n)).to(like.dtype)
            bins = torch.where(inside, n, geom.n_bins).long()[:, None]
            yield views, bins.expand(len(like), basis.n_functions, -1, -1), weight


def _view_images(coeffs: Tensor, setup: Setup) -> Iterator[tuple[slice, Tensor]]:
    for views, n, weight in _taps(setup, coeffs):
        padded = torch.nn.functional.pad(coeffs[:, :, views], (0, 1))
        yield views, (padded.gather(-1, n) * weight).sum(1).unflatten(-1, setup.geom.image_shape)


def backproject(coeffs: Tensor, setup: Setup) -> Tensor:
    image = coeffs.new_zeros(len(coeffs), *setup.geom.image_shape)
    for _, terms in _view_images(coeffs, setup):
        image += terms.sum(1)
    return image


def backproject_views(coeffs: Tensor, setup: Setup) -> Tensor:
    images = coeffs.new_zeros(len(coeffs), setup.geom.n_views, *setup.geom.image_shape)
    for views, terms in _view_images(coeffs, setup):
        images[:, views] += terms
    return images


def backproject_adjoint(image: Tensor, setup: Setup) -> Tensor:
    """Of (batch, H, W) or, as the transpose of `backproject_views`, (batch, views, H, W)."""
    geom, basis = setup.geom, setup.basis
    assert basis is not None
    pixels = image.view(len(image), 1, -1, image.shape[-2:].numel()).expand(
        -1, -1, geom.n_views, -1
    )
    coeffs = image.new_zeros(len(image), basis.n_functions, geom.n_views, geom.n_bins + 1)
    for views, n, weight in _taps(setup, image):
        coeffs[:, :, views].scatter_add_(-1, n, pixels[:, :, views] * weight)
    return coeffs[..., :-1].contiguous()


def _rays(setup: Setup, views: slice, like: Tensor) -> tuple[Tensor, Tensor]:
    """A point on each ray and its direction, in pixels: (2, geometries, views, bins, 1)."""
    geom, kind = setup.geom, describe(setup.geom).kind
    cos, sin, width, offset, source_offset, R, D = setup.frames(views, like)
    u = (_exact(like, range(geom.n_bins)) - (geom.n_bins - 1) / 2) * width + offset
    if kind == PARALLEL:
        s, gamma = u, torch.zeros_like(u)
    else:
        gamma = u / D if kind == ARC else torch.atan(u / D)
        s = source_offset + R * gamma.tan()
    x, y = _pixel_centres(geom, like)
    point = torch.stack([y[0] - s * sin, s * cos - x[0]]) / geom.pixel_size
    across, along = gamma.sin(), gamma.cos()
    direction = torch.stack([-across * sin - along * cos, across * cos - along * sin])
    return point[..., None], direction[..., None]


def _joseph_taps(setup: Setup, like: Tensor) -> Taps:
    """(views, pixel, weight), as (batch, views, bins, steps). Outside the image, pixel = H W."""
    geom, (height, width) = setup.geom, setup.geom.image_shape
    steps = _exact(like, range(max(height, width)))
    for run in setup.chunks(len(like) * geom.n_bins * len(steps)):
        views = slice(run.start, run.stop)
        point, direction = _rays(setup, views, like)
        by_rows = direction[0].abs() >= direction[1].abs()
        start, side_start = torch.where(by_rows, point, point.flip(0))
        forward, sideways = torch.where(by_rows, direction, direction.flip(0))
        crossing = side_start + (steps - start) * sideways / forward
        below = crossing.detach().floor()
        for side, share in ((below, 1 + below - crossing), (below + 1, crossing - below)):
            row, column = torch.where(by_rows, steps, side), torch.where(by_rows, side, steps)
            inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
            pixel = torch.where(inside, row.long() * width + column.long(), height * width)
            weight = share * geom.pixel_size / forward.abs()
            yield views, pixel.expand(len(like), -1, -1, -1), weight.to(like.dtype)


def project(image: Tensor, setup: Setup) -> Tensor:
    pixels = torch.nn.functional.pad(image.flatten(1), (0, 1))
    sinogram = image.new_zeros(len(image), *setup.geom.sinogram_shape)
    for views, pixel, weight in _joseph_taps(setup, image):
        sinogram[:, views] += (pixels.gather(1, pixel.flatten(1)).view(pixel.shape) * weight).sum(
            -1
        )
    return sinogram


def project_adjoint(sinogram: Tensor, setup: Setup) -> Tensor:
    height, width = setup.geom.image_shape
    pixels = sinogram.new_zeros(len(sinogram), height * width + 1)
    for views, pixel, weight in _joseph_taps(setup, sinogram):
        pixels.scatter_add_(1, pixel.flatten(1), (sinogram[:, views, :, None] * weight).flatten(1))
    return pixels[:, :-1].unflatten(1, (height, width)).contiguous()


def vectors_gradient(
    operator: Callable[[Tensor, Setup], Tensor], x: Tensor, y: Tensor, setup: Setup
) -> Tensor:
    """Of ⟨y, operator(x)⟩, by autograd through the formulas above."""
    assert setup.vectors is not None
    vectors, gradient = setup.vectors.clone().requires_grad_(), torch.zeros_like(setup.vectors)
    x = x.clone()  # autograd cannot save a tensor that was made in inference mode
    for views in setup.chunks(len(x) * setup.geom.image_shape[0] * setup.geom.image_shape[1]):
        part = operator(x, replace(setup, vectors=vectors, views=views))
        gradient += torch.autograd.grad(part, vectors, y)[0]
    return gradient
