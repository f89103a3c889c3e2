"""The public operators. They check their arguments and hand over to autograd."""

import torch
from torch import Tensor

from .. import _checks
from ..bases import MOST_K, NAMED, Basis
from ..geometry.base import Geometry, check_geometry
from .autograd import apply
from .backends import BACKENDS


def check_sinogram(sinogram: Tensor, geom: Geometry, name: str = "sinogram") -> None:
    check_geometry(geom)
    _checks.planes(name, sinogram, geom.sinogram_shape, "views, bins")


def _check_image(image: Tensor, geom: Geometry) -> None:
    check_geometry(geom)
    _checks.planes("image", image, geom.image_shape, "H, W")


def result_dtype(x: Tensor) -> torch.dtype:
    """The input's, but at least float32 under autocast, as for torch's own sums."""
    half = x.dtype in (torch.float16, torch.bfloat16)
    autocast = half and x.device.type != "meta" and torch.is_autocast_enabled(x.device.type)
    return torch.float32 if autocast else x.dtype


def in_full_precision(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


def run_operator(
    name: str,
    x: Tensor,
    geom: Geometry,
    backend: str,
    basis: str = "",
    channels: int = 1,
    ensemble: bool = True,
) -> Tensor:
    _checks.choice("backend", backend, BACKENDS)
    return apply(x.to(result_dtype(x)), name, geom._spec, basis, channels, bool(ensemble), backend)


def _backproject(
    name: str, coeffs: Tensor, geom: Geometry, basis: str | Basis, ensemble: bool, backend: str
) -> Tensor:
    check_sinogram(coeffs, geom, "coeffs")
    coeffs = coeffs[None] if coeffs.ndim == 2 else coeffs
    channels = coeffs.shape[-3]
    if isinstance(basis, Basis):
        spec, fits = basis._spec, channels == basis.n_functions
    elif isinstance(basis, str):
        spec = _checks.choice("basis", basis, NAMED)
        fits = channels % 2 == 1 and channels <= 2 * MOST_K + 1
    else:
        raise TypeError(
            f"basis must be 'linear', 'fourier' or a basis object, got {type(basis).__name__}; "
            "wrap a function in CustomBasis"
        )
    if not fits:
        wanted = (
            basis.n_functions
            if isinstance(basis, Basis)
            else f"2k + 1, odd and at most {2 * MOST_K + 1}"
        )
        raise ValueError(
            f"for the basis {basis!r}, coeffs must be (..., C, views, bins) with C = {wanted}, got "
            f"C = {channels} in {tuple(coeffs.shape)}; a batch of sinograms needs .unsqueeze(-3)"
        )
    return run_operator(name, coeffs, geom, backend, spec, channels, ensemble)


def backproject(
    coeffs: Tensor,
    geom: Geometry,
    basis: str | Basis = "linear",
    *,
    ensemble: bool = True,
    backend: str = "auto",
) -> Tensor:
    """Backproject coefficients of basis functions: (..., C, views, bins) -> (..., H, W).

    A named basis takes its k from C = 2k + 1, and a 2-D `coeffs` is one sinogram. With `ensemble`,
    a position blends the functions of the bins on both sides; without, it uses the nearest bin's.
    """
    return _backproject("backproject", coeffs, geom, basis, ensemble, backend)


def backproject_views(
    coeffs: Tensor, geom: Geometry, basis: str | Basis = "linear", *, ensemble: bool = True
) -> Tensor:
    """`backproject` before its sum over views: (..., C, views, bins) -> (..., views, H, W).

    It runs in plain PyTorch on any device, and saves nothing for the backward pass.
    """
    return _backproject("backproject_views", coeffs, geom, basis, ensemble, "reference")


def backproject_adjoint(
    image: Tensor, geom: Geometry, basis: Basis, *, ensemble: bool = True, backend: str = "auto"
) -> Tensor:
    """The exact transpose of `backproject`: (..., H, W) -> (..., C, views, bins)."""
    _check_image(image, geom)
    if not isinstance(basis, Basis):
        raise TypeError(
            "basis must be an object such as LinearBasis(k) or FourierBasis(k), since an image "
            f"does not tell k; got {basis!r}"
        )
    return run_operator(
        "backproject_adjoint", image, geom, backend, basis._spec, basis.n_functions, ensemble
    )


def project(image: Tensor, geom: Geometry, *, backend: str = "auto") -> Tensor:
    """Line integrals by Joseph's method: (..., H, W) -> (..., views, bins)."""
    _check_image(image, geom)
    return run_operator("project", image, geom, backend)


def project_adjoint(sinogram: Tensor, geom: Geometry, *, backend: str = "auto") -> Tensor:
    """The exact transpose of `project`: (..., views, bins) -> (..., H, W)."""
    check_sinogram(sinogram, geom)
    return run_operator("project_adjoint", sinogram, geom, backend)
