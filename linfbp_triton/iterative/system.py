"""Treat a scan as a linear system, with a filter that nearly inverts it."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from linfbp_kernels.views import Floats

from ..geometry.base import Geometry, describe
from ..geometry.constants import Constant, derived
from ..geometry.sampling import pixel_in_bins
from ..ops.backends import BackendName
from ..ops.functional import Interpolation, run_projector

_POWER_ITERATIONS = 12


def ratio(above: Tensor, below: Tensor) -> Tensor:
    """Divide, with a result of zero where there is nothing to divide by, as for an empty slice."""
    return torch.where(below > 0, above, 0) / torch.where(below > 0, below, 1)


@dataclass(frozen=True)
class System:
    """This projects with lengths in pixels, so that no unit takes a sum of squares out of range."""

    geom: Geometry
    vectors: Tensor | None = None
    backend: BackendName = "auto"
    ray_scales: Tensor | None = None  # the roots of the rays' weights, which scale the rows
    support: Tensor | None = None  # 1 for the pixels that may be other than zero, and else 0
    nonnegative: bool = False
    interpolation: Interpolation = "linear"
    views: Tensor | None = None  # to take only these

    @property
    def axes(self) -> tuple[int, ...]:
        """Give the axes of one image, which are also those of one sinogram."""
        return tuple(range(-len(self.geom.image_shape), 0))

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(self.axes, keepdim=True)

    def _run(self, x: Tensor, transposed: bool) -> Tensor:
        views = None if self.views is None else self.views[(None,) * (x.ndim - len(self.axes))]
        options = self.interpolation, self.backend, self.vectors, views
        return run_projector(x, self.geom, transposed, *options)

    def project(self, image: Tensor) -> Tensor:
        sums = self._run(image, transposed=False)
        return self.scaled(sums / self.geom.pixel_size)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        scaled = self.scaled(sinogram / self.geom.pixel_size)
        image = self._run(scaled, transposed=True)
        return self.within_support(image)

    def scaled(self, sinogram: Tensor) -> Tensor:
        return sinogram if self.ray_scales is None else sinogram * self.ray_scales

    def within_support(self, image: Tensor) -> Tensor:
        return image if self.support is None else image * self.support

    def constrain(self, image: Tensor) -> Tensor:
        """Return the nearest image that keeps to the support and to the sign."""
        return self.within_support(image.relu() if self.nonnegative else image)

    def preconditioner(self, like: Tensor) -> Tensor:
        """Return gains with which project, `filtered` and adjoint have a norm near 1."""
        gains = levelled_ramp(self.geom, like)
        if self.ray_scales is None:
            return gains / derived(_plain_norm, self.geom, like.device, self.interpolation)
        return gains / _norm(self, like.device)


def filtered(sinogram: Tensor, gains: Tensor) -> Tensor:
    """Filter along the bins with wrap-around, so that `gains` are exactly the eigenvalues."""
    result: Tensor = torch.fft.irfft(torch.fft.rfft(sinogram) * gains, sinogram.shape[-1])
    return result


@Constant
def levelled_ramp(geom: Geometry, _: None) -> Floats:
    """Return gains that rise while views overlap in the spectrum, and are level beyond."""
    across = max(geom.image_shape[-2:]) * pixel_in_bins(geom)
    frequencies = np.maximum(np.fft.rfftfreq(geom.n_bins), 0.5 / across)
    span = describe(geom).coverage.span
    views = geom.n_views * (
        min(2 * np.pi / span, 1) if describe(geom).is_helical else 1
    )  # a turn's
    overlapping = views / (min(span, np.pi) * across * frequencies)
    return np.asarray(1 / np.hypot(1, overlapping))


@torch.no_grad()
def _norm(system: System, device: torch.device) -> Tensor:
    """Estimate the largest eigenvalue of project, `filtered` and adjoint by power iteration."""
    shape, generator = system.geom.image_shape, torch.Generator().manual_seed(0)
    image = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(device)
    gains = levelled_ramp(system.geom, image)
    length = partial(torch.linalg.vector_norm, dim=system.axes, keepdim=True)
    for _ in range(_POWER_ITERATIONS):
        image = system.adjoint(filtered(system.project(ratio(image, length(image))), gains))
    return torch.where(length(image) > 0, length(image), 1)


def _plain_norm(geom: Geometry, device: torch.device, interpolation: Interpolation) -> float:
    return float(_norm(System(geom, interpolation=interpolation), device))
