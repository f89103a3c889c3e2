"""The operators in plain PyTorch, written to be read beside docs/conventions.md.

They work a few views at a time, so memory stays bounded. Tensors have one batch dimension.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from linfbp_kernels.scan import ARC, FLAT, PARALLEL

from .geometry.base import Geometry

_CHUNK = 1 << 20  # values in one intermediate tensor

Phi = Callable[[Tensor], Tensor]
Taps = Iterator[tuple[slice, Tensor, Tensor]]


def _exact(like: Tensor, values: object) -> Tensor:
    dtype = torch.float32 if like.device.type == "mps" else torch.float64  # MPS has no float64
    return torch.tensor(values, dtype=dtype, device=like.device)


def _view_chunks(geom: Geometry, values_a_view: int) -> Iterator[slice]:
    step = max(1, _CHUNK // max(values_a_view, 1))
    return (slice(start, start + step) for start in range(0, geom.n_views, step))


def _pixel_centres(geom: Geometry, like: Tensor) -> tuple[Tensor, Tensor]:
    rows, columns = (_exact(like, range(n)) - (n - 1) / 2 for n in geom.image_shape)
    x, y = geom.image_center
    return x + columns * geom.pixel_size, y - rows[:, None] * geom.pixel_size


def _positions(geom: Geometry, views: slice, like: Tensor) -> tuple[Tensor, Tensor]:
    """t and Δθ w, as (views, pixels)."""
    cos, sin, width, offset, source_offset, R, D, step = (
        _exact(like, values[views])[:, None, None]
        for values in (*geom._frames, geom._scan.view_weights)
    )
    x, y = _pixel_centres(geom, like)
    s, d = x * cos + y * sin - source_offset, R - x * sin + y * cos
    if geom._kind == PARALLEL:
        u, w = s, torch.ones_like(s)
    elif geom._kind == FLAT:
        u, w = D * s / d, (R / d) ** 2
    else:
        u, w = D * torch.atan(s / d), R**2 / (s**2 + d**2)
    t = (u - offset) / width + (geom.n_bins - 1) / 2
    return t.flatten(1), (step * w).flatten(1)


def _taps(geom: Geometry, phi: Phi, ensemble: bool, like: Tensor, rows: int) -> Taps:
    """(views, n, weight): a pixel adds Σ_c weight[c] coeffs[c, view, n]. Outside, n = n_bins."""
    for views in _view_chunks(geom, rows * geom.image_shape[0] * geom.image_shape[1]):
        t, w = _positions(geom, views, like)
        below = (t if ensemble else t + 0.5).floor()
        a = t - below
        for n, share in ((below, 1 - a), (below + 1, a)) if ensemble else ((below, 1.0),):
            inside = (n >= 0) & (n < geom.n_bins)
            weight = (w * share * phi(t - n)).to(like.dtype)
            yield views, torch.where(inside, n, geom.n_bins).long(), weight


def backproject(
    coeffs: Tensor, geom: Geometry, phi: Phi, ensemble: bool, by_view: bool = False
) -> Tensor:
    batch, channels = coeffs.shape[:2]
    kept = (geom.n_views,) * by_view
    image = coeffs.new_zeros(batch, *kept, geom.image_shape[0] * geom.image_shape[1])
    for views, n, weight in _taps(geom, phi, ensemble, coeffs, batch * channels):
        padded = torch.nn.functional.pad(coeffs[:, :, views], (0, 1))
        terms = (padded.gather(-1, n.expand(batch, channels, -1, -1)) * weight).sum(1)
        if by_view:
            image[:, views] += terms
        else:
            image += terms.sum(1)
    return image.unflatten(-1, geom.image_shape)


def backproject_adjoint(
    image: Tensor, geom: Geometry, phi: Phi, ensemble: bool, by_view: bool = False
) -> Tensor:
    batch, channels = len(image), len(phi(image.new_zeros(1)))
    pixels = image.flatten(-2)
    coeffs = image.new_zeros(batch, channels, geom.n_views, geom.n_bins + 1)
    for views, n, weight in _taps(geom, phi, ensemble, image, batch * channels):
        values = pixels[:, None, views] if by_view else pixels[:, None, None]
        coeffs[:, :, views].scatter_add_(-1, n.expand(batch, channels, -1, -1), values * weight)
    return coeffs[..., :-1].contiguous()


def _rays(geom: Geometry, views: slice, like: Tensor) -> tuple[Tensor, Tensor]:
    """A point on each ray, and its unit direction, in pixel indices: (2, views, bins, 1)."""
    cos, sin, width, offset, source_offset, R, D = (
        _exact(like, values[views])[:, None] for values in geom._frames
    )
    u = (_exact(like, range(geom.n_bins)) - (geom.n_bins - 1) / 2) * width + offset
    if geom._kind == PARALLEL:
        s, gamma = u, torch.zeros_like(u)
    else:
        gamma = u / D if geom._kind == ARC else torch.atan(u / D)
        s = source_offset + R * gamma.tan()
    x, y = _pixel_centres(geom, like)
    point = torch.stack([y[0] - s * sin, s * cos - x[0]]) / geom.pixel_size
    across, along = gamma.sin(), gamma.cos()
    direction = torch.stack([-across * sin - along * cos, across * cos - along * sin])
    return point[..., None], direction[..., None]


def _joseph_taps(geom: Geometry, like: Tensor) -> Taps:
    """(views, pixel, weight), as (views, bins, steps). Outside the image, pixel = H W."""
    height, width = geom.image_shape
    steps = _exact(like, range(max(height, width)))
    for views in _view_chunks(geom, len(like) * geom.n_bins * len(steps)):
        point, direction = _rays(geom, views, like)
        by_rows = direction[0].abs() >= direction[1].abs()
        start, side_start = torch.where(by_rows, point, point.flip(0))
        forward, sideways = torch.where(by_rows, direction, direction.flip(0))
        crossing = side_start + (steps - start) * sideways / forward
        for side in (crossing.floor(), crossing.floor() + 1):
            row, column = torch.where(by_rows, steps, side), torch.where(by_rows, side, steps)
            inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
            pixel = torch.where(inside, row.long() * width + column.long(), height * width)
            weight = (1 - (crossing - side).abs()) * geom.pixel_size / forward.abs()
            yield views, pixel, weight.to(like.dtype)


def project(image: Tensor, geom: Geometry) -> Tensor:
    pixels = torch.nn.functional.pad(image.flatten(1), (0, 1))
    sinogram = image.new_zeros(len(image), *geom.sinogram_shape)
    for views, pixel, weight in _joseph_taps(geom, image):
        sinogram[:, views] += (pixels[:, pixel] * weight).sum(-1)
    return sinogram


def project_adjoint(sinogram: Tensor, geom: Geometry) -> Tensor:
    pixels = sinogram.new_zeros(len(sinogram), geom.image_shape[0] * geom.image_shape[1] + 1)
    for views, pixel, weight in _joseph_taps(geom, sinogram):
        pixels.index_add_(1, pixel.flatten(), (sinogram[:, views, :, None] * weight).flatten(1))
    return pixels[:, :-1].unflatten(1, geom.image_shape).contiguous()
