"""Reconstruct by filtered backprojection (FBP): widen, weight, filter and backproject.

This file has those steps for a fan or a parallel beam. It hands a cone to fdk.py or helical.py.
"""

import warnings
from functools import partial

import torch
from torch import Tensor

from linfbp_kernels.fourier.plan import LANES
from linfbp_kernels.views import ARC

from .._util import checks
from .._util.in_parts import by_rows, in_parts
from .._util.registry import is_watched
from ..geometry.base import Geometry, axes_of, describe, is_cone, is_helix
from ..geometry.beams.rotating import RotatingBeam
from ..geometry.constants import derived
from ..ops.autograd import is_differentiated
from ..ops.backends import BackendName
from ..ops.functional import broadcast_batches, check_sinogram, in_full_precision, result_dtype
from . import fdk, helical, self_check
from .filters import FilterName, filter_on_cpu, filter_weights, weigh_and_filter
from .interpolation import (
    INTERPOLATIONS,
    Interpolation,
    Settings,
    as_coefficients,
    backproject_filtered,
    is_gridded,
)
from .pitch import helix_warnings
from .weights.changes import VIEW_WEIGHTS, ViewWeights, redundancy_factors
from .weights.redundancy import coverage_warnings
from .widening import find_widening, wide_geometry, widen_rows, widen_vectors, zeros_before

_MOST_ERROR = 0.05  # in the values of known objects, before FBP warns of a geometry
_GRIDDED_VALUES = 1 << 24  # in the filtered views that are held at once


class GeometryWarning(UserWarning):
    """FBP cannot give an exact image from this scan."""


def _self_check_warnings(geom: Geometry) -> list[str]:
    if isinstance(geom, RotatingBeam) or describe(geom).kind == ARC:
        return []
    reconstruct = partial(_reconstruct, settings=Settings("ramp", False, backend="reference"))
    if (error := self_check.relative_error(geom, reconstruct)) <= _MOST_ERROR:
        return []
    amount = f"{error:.0%}" if error < 10 else "over 1000%"
    return [
        f"this geometry is too far from a plain circle for FBP, which is off by {amount} in test "
        "objects scanned through it; use iterate, or --method cgls"
    ]


def geometry_warnings(geom: Geometry) -> list[str]:
    """Return the reason why FBP cannot be exact on this scan, if there is one."""
    if describe(geom).is_helical:
        return derived(helix_warnings, geom) if is_helix(geom) else []
    return derived(coverage_warnings, geom) or derived(_self_check_warnings, geom)


def warn_of_geometry(geom: Geometry, moved: bool) -> None:
    """Warn the caller's caller if FBP cannot be exact. Views that are `moved` get no self-check."""
    if not torch.compiler.is_compiling():
        for message in derived(coverage_warnings, geom) if moved else geometry_warnings(geom):
            warnings.warn(message, GeometryWarning, stacklevel=3)


def _suits_cpu_filter(rays: Tensor, settings: Settings) -> bool:
    """Say whether the CPU's kernels run, and nothing has to trace or differentiate the filter."""
    if is_watched(rays) or not rays.is_cpu or settings.backend not in ("auto", "cpu"):
        return False
    return not is_differentiated(
        rays, settings.filter if isinstance(settings.filter, Tensor) else None
    )


def filtered_coefficients(sinogram: Tensor, geom: Geometry, settings: Settings) -> Tensor:
    """Widen, weight and filter a scan, and return coefficients for its `wide_geometry`."""
    if describe(geom).is_helical:
        return helical.filtered_coefficients(sinogram, geom, settings)
    if is_cone(geom):
        return fdk.filtered_coefficients(sinogram, geom, settings)
    wide = wide_geometry(geom, settings.truncated)
    first = derived(zeros_before, geom, settings.truncated)
    if first is None:
        rays, first = (
            widen_rows(sinogram, geom, settings.truncated, weighted=not settings.uniform),
            0,
        )
    else:  # the filter pads the views anyway
        rays = in_full_precision(sinogram)
    weights = filter_weights.borrowed(wide, rays)
    factors = redundancy_factors(geom, wide, rays, settings.vectors, settings.uniform)
    weights = weights if factors is None else weights * factors.to(weights)
    if is_gridded(wide, settings) and _suits_cpu_filter(rays, settings):
        return as_coefficients(
            filter_on_cpu(rays, weights, wide, settings.filter, first), wide, settings
        )

    def of_views(part: Tensor, views: slice) -> Tensor:
        own = weights if weights.shape[-2] == 1 else weights[..., views, :]
        filtered = weigh_and_filter(part, own, wide, settings.filter, first)
        return as_coefficients(filtered, wide, settings)

    return by_rows(of_views, rays, axis=-2)


def _whole(sinogram: Tensor, geom: Geometry, settings: Settings) -> Tensor:
    coeffs = filtered_coefficients(sinogram, geom, settings)
    return backproject_filtered(coeffs, geom, settings).to(result_dtype(sinogram))


def _reconstruct(sinogram: Tensor, geom: Geometry, settings: Settings) -> Tensor:
    if describe(geom).is_helical:
        return helical.weighted_fbp(sinogram, geom, settings)
    if is_cone(geom):
        return fdk.fdk(sinogram, geom, settings)
    wide = wide_geometry(geom, settings.truncated)
    if not is_gridded(wide, settings) or torch.compiler.is_compiling():
        return _whole(sinogram, geom, settings)
    # A few slices at a time, as large stacks are what gridding is for.
    stack = sinogram.reshape(-1, *geom.sinogram_shape)
    most = LANES * max(1, _GRIDDED_VALUES // (LANES * wide.n_views * wide.n_bins))
    images = in_parts(lambda part, _: _whole(part, geom, settings), stack, 0, most)
    return images.view(*sinogram.shape[:-2], *geom.image_shape)


def fbp(
    sinogram: Tensor,
    geom: Geometry,
    *,
    filter: FilterName | Tensor = "ramp",
    interpolation: Interpolation = "linear",
    truncated: bool = False,
    view_weights: ViewWeights = "auto",
    vectors: Tensor | None = None,
    backend: BackendName = "auto",
) -> Tensor:
    """Reconstruct an image by filtered backprojection, which is FDK in a cone, or weighted FBP.

    Short scans, offset detectors and uneven angles get their weights from `geom`. If its rays
    cannot give an exact image, a warning says why.

    Args:
        sinogram: Line integrals, as (..., views, bins), or (..., rows, views, bins) for a cone
            beam.
        geom: The scan. Its `sinogram_shape` must match the last axes of `sinogram`.
        filter: "ramp", "shepp-logan", "cosine", "hamming" or "hann", in any case, and "ram-lak"
            is the ramp. It may also be a 1-D tensor of gains on the ramp, spread evenly from zero
            to the Nyquist frequency, which receives gradients.
        interpolation: How to read between bins: "nearest", "linear", "cubic" (the interpolating
            spline) or "sinc" (band-limited). On a parallel beam, "sinc" takes a Fourier method,
            which is by far the quickest for large images.
        truncated: Whether to continue an object that is wider than the detector, as in `widen`.
        view_weights: "auto" gives each view the angle that it stands for, and counts each line
            once. "uniform" gives every view π / V and nothing more, as other libraries do.
        vectors: The source and the detector of each view, from `geom.to_vectors`. They replace
            those of `geom` for this call, broadcast against the batch, and receive gradients.
            The views' weights follow their angles, with no gradient, and the filter stays.
        backend: Which kernels to run. "auto" takes Triton on a GPU and Numba on a CPU.

    Returns:
        Attenuation per unit length, as (..., H, W), or (..., Z, H, W) for a cone beam.

    Example:
        >>> geom = lf.standard_geometry(views=90, size=64)
        >>> truth = lf.chest_phantom(64)
        >>> image = lf.fbp(lf.project(truth, geom), geom)
        >>> bool(lf.metrics.psnr(image, truth) > 25)
        True
    """
    check_sinogram(checks.real_part(sinogram), geom)
    warn_of_geometry(geom, moved=vectors is not None)
    return silent_fbp(
        sinogram, geom, filter, interpolation, truncated, view_weights, vectors, backend
    )


def silent_fbp(
    sinogram: Tensor,
    geom: Geometry,
    filter: FilterName | Tensor = "ramp",
    interpolation: Interpolation = "linear",
    truncated: bool = False,
    view_weights: ViewWeights = "auto",
    vectors: Tensor | None = None,
    backend: BackendName = "auto",
) -> Tensor:
    """Do as `fbp` does for a checked sinogram, and say nothing of a scan that is not complete."""
    checks.choice("interpolation", interpolation, INTERPOLATIONS)
    uniform = checks.choice("view_weights", view_weights, VIEW_WEIGHTS) == "uniform"
    if uniform and describe(geom).is_helical:
        raise ValueError("view_weights must be 'auto' for a helix, as a view sees only some slices")
    if vectors is not None:
        vectors = widen_vectors(vectors, geom, derived(find_widening, geom, bool(truncated)))
        vectors = broadcast_batches(sinogram, len(geom.sinogram_shape), vectors)[1]
    settings = Settings(filter, bool(truncated), interpolation, vectors, backend, uniform)
    if not sinogram.is_complex():
        return _reconstruct(sinogram, geom, settings)
    real, imaginary = sinogram.real, sinogram.imag
    return torch.complex(
        _reconstruct(real, geom, settings), _reconstruct(imaginary, geom, settings)
    )


def filter_sinogram(
    sinogram: Tensor, geom: Geometry, filter: FilterName | Tensor = "ramp"
) -> Tensor:
    """Weight each ray and apply the ramp filter, so that `backproject` completes FBP.

    Args:
        sinogram: Line integrals, as (..., views, bins), or (..., rows, views, bins) for a cone
            beam.
        geom: The scan. Its `sinogram_shape` must match the last axes of `sinogram`.
        filter: "ramp", "shepp-logan", "cosine", "hamming" or "hann", in any case, and "ram-lak"
            is the ramp. It may also be a 1-D tensor of gains on the ramp, spread evenly from zero
            to the Nyquist frequency, which receives gradients.

    Returns:
        The filtered views, in the shape of `sinogram`.

    Example:
        >>> geom = lf.standard_geometry(views=90, size=64)
        >>> sinogram = lf.project(lf.chest_phantom(64), geom)
        >>> wide, wide_geom = lf.widen(sinogram, geom)
        >>> image = lf.backproject(lf.filter_sinogram(wide, wide_geom), wide_geom)
        >>> torch.allclose(image, lf.fbp(sinogram, geom))
        True
    """
    check_sinogram(checks.real_part(sinogram), geom)
    if sinogram.is_complex():
        real = filter_sinogram(sinogram.real, geom, filter)
        return torch.complex(real, filter_sinogram(sinogram.imag, geom, filter))
    if is_helix(geom):
        raise ValueError("a ramp along the rows of a helix would be wrong; call widen first")
    axes = axes_of(geom)
    if describe(geom).is_helical:
        coeffs = helical.filtered_coefficients(sinogram, geom, Settings(filter, False))
        return coeffs.squeeze(axes.channel).to(result_dtype(sinogram)).contiguous()

    def of_rows(part: Tensor, rows: slice) -> Tensor:
        rays = in_full_precision(part)
        weights = fdk.weights(geom, rays, rows) if is_cone(geom) else filter_weights(geom, rays)
        return weigh_and_filter(rays, weights, geom, filter)

    return axes.over_rows(of_rows, sinogram).to(result_dtype(sinogram)).contiguous()
