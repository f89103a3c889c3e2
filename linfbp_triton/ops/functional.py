"""Provide the public operators, which check their arguments and hand over to autograd.py."""

from typing import Literal, get_args

import torch
from torch import Tensor

from .._util import checks
from ..bases import MOST_K, NAMED, Basis, BasisName
from ..geometry.base import Geometry, axes_of, check_geometry, check_not_curved, describe
from ..geometry.constants import derived
from ..geometry.frames import exact_dtype
from .autograd import apply
from .backends import BACKENDS, BackendName
from .band_limited import check_band_limited
from .moved import picked_views, valid_views
from .operators import (
    BACKPROJECT,
    BACKPROJECT_ADJOINT,
    BACKPROJECT_VIEWS,
    PROJECT,
    PROJECT_ADJOINT,
    PROJECT_SINC,
    PROJECT_SINC_ADJOINT,
    Operator,
    Options,
)

Interpolation = Literal["linear", "sinc"]  # of a projector


def check_sinogram(sinogram: Tensor, geom: Geometry, name: str = "sinogram") -> None:
    check_geometry(geom)
    checks.ends_in_shape(name, sinogram, geom.sinogram_shape, axes_of(geom).sinogram)


def check_image(image: Tensor, geom: Geometry, name: str = "image") -> None:
    check_geometry(geom)
    checks.ends_in_shape(name, image, geom.image_shape, axes_of(geom).image)


def result_dtype(x: Tensor) -> torch.dtype:
    """Return the dtype of `x`, but at least float32 under autocast, as in torch's sums."""
    half = x.dtype in (torch.float16, torch.bfloat16)
    autocast = half and x.device.type != "meta" and torch.is_autocast_enabled(x.device.type)
    return torch.float32 if autocast else x.dtype


def in_full_precision(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


def check_vectors(vectors: Tensor, geom: Geometry) -> None:
    check_not_curved(geom)
    columns = axes_of(geom).vector_columns
    checks.ends_in_shape("vectors", vectors, (geom.n_views, columns), ("views", str(columns)))
    checks.not_half("vectors", vectors)


def broadcast_batches(x: Tensor, item_axes: int, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Expand `x` to the batch of both, and give `vectors` its device and dimensions."""
    ours, theirs = x.shape[:-item_axes], vectors.shape[:-2]
    if vectors.device != x.device:
        if vectors.dtype == torch.float64:  # which some devices cannot hold even for a moment
            vectors = vectors.to(exact_dtype(x.device))
        vectors = vectors.to(x.device)
    if not theirs:
        return x, vectors[(None,) * len(ours)]
    if len(ours) > len(theirs) and ours[0] == theirs[0] != 1:
        spaced = f"vectors[{', '.join([':'] * len(theirs) + ['None'] * (len(ours) - len(theirs)))}]"
        raise ValueError(
            f"batches align from the right, so vectors of the batch {tuple(theirs)} would not meet "
            f"their own samples in data of the batch {tuple(ours)}; pass {spaced} for that, or "
            "vectors[None] to put every sample in every scanner"
        )
    shared = range(-min(len(ours), len(theirs)), 0)  # torch 2.8 cannot compile an uneven zip
    if any(ours[k] != theirs[k] and ours[k] != 1 and theirs[k] != 1 for k in shared):
        raise ValueError(
            f"the batch of vectors, {tuple(theirs)}, must broadcast against that of the data, "
            f"{tuple(ours)}"
        )
    batch = torch.broadcast_shapes(ours, theirs)
    vectors = vectors[(None,) * (len(batch) - len(theirs))]
    return x.expand(*batch, *x.shape[-item_axes:]), vectors


def run_operator(
    operator: Operator,
    x: Tensor,
    geom: Geometry,
    vectors: Tensor | None,
    backend: BackendName,
    basis: tuple[str, int] = ("", 1),
    ensemble: bool = True,
    views: Tensor | None = None,
) -> Tensor:
    """Apply an operator to a checked `x`. `basis` is its text and its number of functions.

    In place of `vectors`, the projector may take indices of `views`, with the batch axes of `x`.
    """
    if x.is_complex():
        real = run_operator(operator, x.real, geom, vectors, backend, basis, ensemble, views)
        imaginary = run_operator(operator, x.imag, geom, vectors, backend, basis, ensemble, views)
        return torch.complex(real, imaginary)
    checks.choice("backend", backend, BACKENDS)
    options = Options(describe(geom).spec, *basis, bool(ensemble), backend)
    if (dtype := result_dtype(x)) != x.dtype:
        x = x.to(dtype)
    if vectors is not None:
        check_vectors(vectors, geom)
        x, vectors = broadcast_batches(x, len(operator.source(geom, options.channels)), vectors)
    return apply(operator, x, vectors if views is None else views[..., None], options)


def check_interpolation(interpolation: Interpolation, geom: Geometry) -> Interpolation:
    if checks.choice("interpolation", interpolation, get_args(Interpolation)) == "sinc":
        derived(check_band_limited, geom)
    return interpolation


def run_projector(
    x: Tensor,
    geom: Geometry,
    transposed: bool,
    interpolation: Interpolation,
    backend: BackendName,
    vectors: Tensor | None = None,
    views: Tensor | None = None,
) -> Tensor:
    """Project a checked `x`, or apply the transpose. `views` has the batch axes of `x`."""
    if interpolation == "linear":
        operator = PROJECT_ADJOINT if transposed else PROJECT
        return run_operator(operator, x, geom, vectors, backend, views=views)
    if vectors is not None:
        raise ValueError("interpolation='sinc' takes no vectors; use 'linear' to move the views")
    if not transposed:
        y = run_operator(PROJECT_SINC, x, geom, None, backend)
        return y if views is None else picked_views(y, views)
    if views is not None:
        index = valid_views(views, geom.n_views)[..., None].expand(x.shape)
        x = x.new_zeros(*x.shape[:-2], *geom.sinogram_shape).scatter_add(-2, index, x)
    return run_operator(PROJECT_SINC_ADJOINT, x, geom, None, backend)


def _coeffs_and_basis(
    coeffs: Tensor, geom: Geometry, basis: BasisName | Basis
) -> tuple[Tensor, tuple[str, int]]:
    """Check the channels of `coeffs` against the basis, which a name takes from them."""
    check_sinogram(checks.real_part(coeffs), geom, "coeffs")
    axis = axes_of(geom).channel
    coeffs = coeffs[None] if coeffs.ndim < -axis else coeffs
    channels = coeffs.shape[axis]
    if isinstance(basis, Basis):
        spec, fits = basis._spec, channels == basis.n_functions
    elif isinstance(basis, str):
        spec = checks.choice("basis", basis, NAMED)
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
        names = ", ".join(axes_of(geom).sinogram)
        raise ValueError(
            f"for the basis {basis!r}, coeffs must be (..., C, {names}) with "
            f"C = {wanted}, got C = {channels} in {tuple(coeffs.shape)}; a batch of sinograms "
            f"needs .unsqueeze({axis})"
        )
    return coeffs, (spec, channels)


def backproject(
    coeffs: Tensor,
    geom: Geometry,
    basis: BasisName | Basis = "linear",
    *,
    ensemble: bool = True,
    vectors: Tensor | None = None,
    backend: BackendName = "auto",
) -> Tensor:
    """Backproject: give each pixel the sum of the interpolated views at its position.

    With one coefficient for each bin, this is the usual backprojection with linear interpolation.
    With more, the coefficients shape the interpolation between the bins. docs/conventions.md has
    the formula.

    Args:
        coeffs: The weights of C basis functions in each bin, as (..., C, views, bins), or (..., C,
            rows, views, bins) for a cone beam. One sinogram needs no C, but a batch of them needs
            an axis of size 1 there.
        geom: The scan. Its `sinogram_shape` must match the last axes of `coeffs`.
        basis: "linear" or "fourier", which take their k from C = 2k + 1, or a `Basis`.
        ensemble: Whether a position blends the functions of the bins on both sides. Without it,
            only the nearest bin's functions count.
        vectors: The source and the detector of each view, from `geom.to_vectors`. They replace
            those of `geom` for this call, broadcast against the batch, and receive gradients.
        backend: Which kernels to run. "auto" takes Triton on a GPU and Numba on a CPU.

    Returns:
        The image, as (..., H, W), or (..., Z, H, W) for a cone beam.

    Example:
        >>> geom = lf.standard_geometry(views=90, size=64)
        >>> coeffs = torch.ones(5, *geom.sinogram_shape, requires_grad=True)
        >>> image = lf.backproject(coeffs, geom)
        >>> image.sum().backward()
        >>> image.shape, coeffs.grad.shape
        (torch.Size([64, 64]), torch.Size([5, 90, 92]))
    """
    coeffs, chosen = _coeffs_and_basis(coeffs, geom, basis)
    return run_operator(BACKPROJECT, coeffs, geom, vectors, backend, chosen, ensemble)


def backproject_views(
    coeffs: Tensor,
    geom: Geometry,
    basis: BasisName | Basis = "linear",
    *,
    ensemble: bool = True,
    vectors: Tensor | None = None,
    backend: BackendName = "auto",
) -> Tensor:
    """Backproject each view into an image of its own. Their sum is the result of `backproject`.

    Args:
        coeffs: The weights of C basis functions in each bin, as (..., C, views, bins), or (..., C,
            rows, views, bins) for a cone beam. One sinogram needs no C, but a batch of them needs
            an axis of size 1 there.
        geom: The scan. Its `sinogram_shape` must match the last axes of `coeffs`.
        basis: "linear" or "fourier", which take their k from C = 2k + 1, or a `Basis`.
        ensemble: Whether a position blends the functions of the bins on both sides. Without it,
            only the nearest bin's functions count.
        vectors: The source and the detector of each view, from `geom.to_vectors`. They replace
            those of `geom` for this call, broadcast against the batch, and receive gradients.
        backend: Which kernels to run. "auto" takes Triton on a GPU and Numba on a CPU.

    Returns:
        The images, as (..., views, H, W), or (..., views, Z, H, W) for a cone beam.
    """
    coeffs, chosen = _coeffs_and_basis(coeffs, geom, basis)
    return run_operator(BACKPROJECT_VIEWS, coeffs, geom, vectors, backend, chosen, ensemble)


def backproject_adjoint(
    image: Tensor,
    geom: Geometry,
    basis: Basis,
    *,
    ensemble: bool = True,
    vectors: Tensor | None = None,
    backend: BackendName = "auto",
) -> Tensor:
    """Apply the exact transpose of `backproject`, which is also its backward pass.

    Args:
        image: An image, as (..., H, W), or (..., Z, H, W) for a cone beam.
        geom: The scan. Its `image_shape` must match the last axes of `image`.
        basis: A `Basis` such as `LinearBasis(2)`. A name would not say how many functions it has.
        ensemble: Whether a position blends the functions of the bins on both sides. Without it,
            only the nearest bin's functions count.
        vectors: The source and the detector of each view, from `geom.to_vectors`. They replace
            those of `geom` for this call, broadcast against the batch, and receive gradients.
        backend: Which kernels to run. "auto" takes Triton on a GPU and Numba on a CPU.

    Returns:
        Coefficients, as (..., C, views, bins), or (..., C, rows, views, bins) for a cone beam.
    """
    check_image(checks.real_part(image), geom)
    if not isinstance(basis, Basis):
        raise TypeError(
            "basis must be an object such as LinearBasis(k) or FourierBasis(k), since an image "
            f"does not tell k; got {basis!r}"
        )
    chosen = basis._spec, basis.n_functions
    return run_operator(BACKPROJECT_ADJOINT, image, geom, vectors, backend, chosen, ensemble)


def project(
    image: Tensor, geom: Geometry, *, vectors: Tensor | None = None, backend: BackendName = "auto"
) -> Tensor:
    """Simulate a scan: integrate an image along every ray, by Joseph's method.

    Args:
        image: Attenuation per unit length, as (..., H, W), or (..., Z, H, W) for a cone beam.
        geom: The scan. Its `image_shape` must match the last axes of `image`.
        vectors: The source and the detector of each view, from `geom.to_vectors`. They replace
            those of `geom` for this call, broadcast against the batch, and receive gradients.
        backend: Which kernels to run. "auto" takes Triton on a GPU and Numba on a CPU.

    Returns:
        The line integrals, as (..., views, bins), or (..., rows, views, bins) for a cone beam.

    Example:
        >>> geom = lf.standard_geometry(views=90, size=64)
        >>> lf.project(lf.chest_phantom(64), geom).shape
        torch.Size([90, 92])
    """
    check_image(checks.real_part(image), geom)
    return run_operator(PROJECT, image, geom, vectors, backend)


def project_adjoint(
    sinogram: Tensor,
    geom: Geometry,
    *,
    vectors: Tensor | None = None,
    backend: BackendName = "auto",
) -> Tensor:
    """Apply the exact transpose of `project`, as iterative methods need it.

    It is not `backproject`, which also weights each view by its angle and its distance.

    Args:
        sinogram: A value for each ray, as (..., views, bins), or (..., rows, views, bins) for a
            cone beam.
        geom: The scan. Its `sinogram_shape` must match the last axes of `sinogram`.
        vectors: The source and the detector of each view, from `geom.to_vectors`. They replace
            those of `geom` for this call, broadcast against the batch, and receive gradients.
        backend: Which kernels to run. "auto" takes Triton on a GPU and Numba on a CPU.

    Returns:
        An image, as (..., H, W), or (..., Z, H, W) for a cone beam.
    """
    check_sinogram(checks.real_part(sinogram), geom)
    return run_operator(PROJECT_ADJOINT, sinogram, geom, vectors, backend)
