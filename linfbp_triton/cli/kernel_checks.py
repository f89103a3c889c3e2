"""List the scans and the calls on which a backend is compared with the reference."""

import importlib
import platform
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import __version__
from ..analytic.fbp import fbp
from ..bases import Basis
from ..geometry.base import Geometry, axes_of, is_curved
from ..geometry.beams import ConeBeam, ParallelBeam
from ..geometry.standard import standard_geometry
from ..ops.backends import BackendName
from ..ops.functional import backproject, backproject_adjoint, project, project_adjoint

_MOST_SINC_SIDE = 64  # the reference sums every bin for every pixel and view
_SINC_TOLERANCE = 3e-3  # gridding is an approximation, which `fbp` promises to this bound
_TOLERANCE = 2e-4  # white noise in float32, whose steep slopes magnify a position's rounding


class Check(NamedTuple):
    """`call(values, backend=...)` must be this close to the reference's result."""

    name: str
    call: Callable[..., Tensor]
    values: Tensor
    tolerance: float = _TOLERANCE

    def expected(self) -> Tensor:
        return self.call(self.values.double(), backend="reference")


def relative_error(result: Tensor, expected: Tensor) -> float:
    return float((result.to(expected) - expected).norm() / expected.norm())


def _version(package: str) -> str:
    """Return a module's version. Triton's distribution has several names, such as triton-rocm."""
    try:
        return str(importlib.import_module(package).__version__)
    except ImportError:
        return "not installed"


def versions() -> str:
    """Describe the software and the processor, in three lines."""
    packages = "torch", "triton", "numba", "llvmlite", "numpy"
    return (
        f"linfbp_triton {__version__}, Python {platform.python_version()}, {platform.platform()}\n"
        f"{', '.join(f'{name} {_version(name)}' for name in packages)}\n"
        f"{torch.get_num_threads()} threads, {torch.backends.cpu.get_cpu_capability()}"
    )


def slice_scans(views: int, size: int) -> dict[str, Geometry]:
    """Return each kind of 2-D scan. The views of the first are symmetric."""
    even = standard_geometry(views, size)
    steps = np.arange(views) + np.random.default_rng(0).uniform(-0.3, 0.3, views)
    uneven = replace(even, angles=0.1 + steps * (2 * np.pi / views), detector_offset=1.7)
    parallel = ParallelBeam(
        image_shape=size, pixel_size=1, angles=uneven.angles / 2, n_bins=even.n_bins, bin_width=1.1
    )
    return {
        "even fan": even,
        "uneven fan": uneven,
        "arc": replace(uneven, detector="arc"),
        "parallel beam": parallel,
    }


def cone_scans(views: int, size: int) -> dict[str, Geometry]:
    """Return each kind of 3-D scan, with half as many slices as its volume has rows."""
    fan = standard_geometry(views, size)
    cone = ConeBeam(
        image_shape=(size // 2, size, size),
        pixel_size=fan.pixel_size,
        angles=fan.angles + 0.1,
        n_rows=size,
        n_bins=fan.n_bins,
        bin_width=fan.bin_width,
        source_to_origin=fan.source_to_origin,
        source_to_detector=fan.source_to_detector,
    )
    three_turns = (np.arange(3 * views) - 1.5 * views) * (2 * np.pi / views) + 0.1
    return {
        "cone": cone,
        "rolled cone": replace(cone, detector_roll=0.02),
        "helix": replace(cone, angles=three_turns, n_rows=size // 3, detector="arc", feed=95.0),
    }


def noise(batch: int, shape: tuple[int, ...], device: str) -> Tensor:
    return torch.randn(batch, *shape, generator=torch.Generator().manual_seed(0)).to(device)


@torch.enable_grad()
def _vectors_gradient(image: Tensor, geom: Geometry, backend: BackendName) -> Tensor:
    """Run both gradient kernels, in float64, as a slope's jumps magnify rounding."""
    vectors = (
        geom.to_vectors(detector_offset=0.3 * geom.pixel_size).to(image.device).requires_grad_()
    )
    sinogram = project(image.double(), geom, vectors=vectors, backend=backend)
    coeffs = sinogram.unsqueeze(axes_of(geom).channel)
    again = backproject(coeffs, geom, vectors=vectors, backend=backend)
    return torch.autograd.grad(again.square().sum(), vectors)[0]


@torch.enable_grad()
def both_ways(function: Callable[..., Tensor], x: Tensor, **options: object) -> Tensor:
    """Apply a linear function and then its transpose, which autograd supplies."""
    x = x.detach().requires_grad_()
    result = function(x, **options)
    return torch.autograd.grad(result, x, result)[0]


def operator_checks(
    geom: Geometry, device: str, batch: int, bases: Iterable[Basis]
) -> Iterator[Check]:
    """Yield `backproject` with each basis, `project`, and their transposes."""
    image = noise(batch, geom.image_shape, device)
    for basis in bases:
        coeffs = noise(batch, (basis.n_functions, *geom.sinogram_shape), device)
        forward = partial(backproject, geom=geom, basis=basis)
        transposed = partial(backproject_adjoint, geom=geom, basis=basis)
        yield Check(f"backproject {basis}", forward, coeffs)
        yield Check(f"backproject_adjoint {basis}", transposed, image)
    yield Check("project", partial(project, geom=geom), image)
    sinogram = noise(batch, geom.sinogram_shape, device)
    yield Check("project_adjoint", partial(project_adjoint, geom=geom), sinogram)


def gradient_checks(geom: Geometry, device: str, batch: int) -> Iterator[Check]:
    """Yield the gradient for `vectors`, unless the scan is one that cannot take them."""
    if not is_curved(geom):
        image = noise(batch, geom.image_shape, device)
        yield Check("gradient for vectors", partial(_vectors_gradient, geom=geom), image)


def sinc_check(geom: Geometry, device: str, batch: int) -> Check:
    """Return Fourier FBP and its transpose, on a parallel beam no larger than `geom`."""
    side = min(geom.image_shape[-1], _MOST_SINC_SIDE)
    parallel = ParallelBeam(
        image_shape=side, pixel_size=1, angles=min(geom.n_views, side), n_bins=side, bin_width=1
    )
    call = partial(both_ways, fbp, geom=parallel, interpolation="sinc")
    views = noise(batch, parallel.sinogram_shape, device)
    return Check("sinc and its transpose", call, views, _SINC_TOLERANCE)
