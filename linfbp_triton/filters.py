"""The filter of FBP, and FBP itself."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from linfbp_kernels.scan import ARC, Floats

from . import _checks
from .bases import SPLINE
from .geometry.base import Geometry
from .geometry.redundancy import coverage_warnings, one_row_if_alike, ray_weights
from .ops.constants import constant, recipe
from .ops.functional import check_sinogram, in_full_precision, result_dtype, run_operator
from .widening import widen_in_full_precision

# Windows on the ramp, as functions of frequency over the Nyquist frequency.
WINDOWS: dict[str, Callable[[Floats], Any]] = {
    "ramp": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}
INTERPOLATIONS = ("nearest", "linear", "cubic")


def _padded_length(n_bins: int) -> int:
    """The shortest quick FFT length at which the convolution does not wrap round."""
    power = 2
    while power < 2 * n_bins:
        power *= 2
    return power // 4 * 3 if power // 4 * 3 >= 2 * n_bins else power


@recipe
def filter_weights(geom: Geometry, _: None) -> Floats:
    return one_row_if_alike(ray_weights(geom))


@recipe
def filter_response(geom: Geometry, window: str) -> Floats:
    # The band-limited ramp's spatial kernel. Sampling |f| itself would shift the image's mean.
    length = _padded_length(geom.n_bins)
    lag = np.minimum(np.arange(length), length - np.arange(length))
    kernel = -(lag % 2) / (np.pi * np.maximum(lag, 1)) ** 2
    kernel[0] = 0.25
    if geom._kind == ARC:
        step = geom._frames.bin_width[0] / geom._frames.source_to_detector[0]
        kernel /= np.sinc(np.minimum(lag, geom.n_bins - 1) * step / np.pi) ** 2
    return np.asarray(
        np.fft.rfft(kernel).real * WINDOWS[window](np.linspace(0, 1, length // 2 + 1))
    )


def check_filter(filter: str | Tensor) -> None:
    if not isinstance(filter, Tensor):
        _checks.choice("filter", filter, WINDOWS)
        return
    _checks.float_tensor("filter", filter)
    if filter.ndim != 1 or len(filter) < 2:
        raise ValueError(
            "a filter tensor must be 1-D, with at least 2 gains from zero to the Nyquist "
            f"frequency, got shape {tuple(filter.shape)}"
        )


def _convolve(rows: Tensor, response: Tensor, length: int) -> Tensor:
    if rows.numel() == 0:  # the FFT libraries refuse an empty batch
        return rows * response[0]
    spectrum = torch.view_as_real(torch.fft.rfft(rows, length)) * response[:, None]
    result: Tensor = torch.fft.irfft(torch.view_as_complex(spectrum), length)
    return result[..., : rows.shape[-1]]


def filter_in_full_precision(sinogram: Tensor, geom: Geometry, filter: str | Tensor) -> Tensor:
    check_sinogram(sinogram, geom)
    check_filter(filter)
    rows = in_full_precision(sinogram)
    name = filter if isinstance(filter, str) else "ramp"
    response = constant("filter_response", geom, rows, f'"{name}"')
    if isinstance(filter, Tensor):
        gains = filter.to(rows)[None, None]
        response = (
            response
            * torch.nn.functional.interpolate(
                gains, len(response), mode="linear", align_corners=True
            )[0, 0]
        )
    weighted = rows * constant("filter_weights", geom, rows)
    return _convolve(weighted, response, _padded_length(geom.n_bins))


def filter_sinogram(sinogram: Tensor, geom: Geometry, filter: str | Tensor = "ramp") -> Tensor:
    """Weight and filter each view, ready for `backproject`: (..., views, bins) -> the same.

    `filter` is "ramp", "shepp-logan", "cosine", "hamming" or "hann", or a 1-D tensor of gains on
    the ramp, spread evenly from zero to the Nyquist frequency. That tensor may be learnable.
    """
    return filter_in_full_precision(sinogram, geom, filter).to(result_dtype(sinogram)).contiguous()


def _spline_curvature(rows: Tensor) -> Tensor:
    """Second derivatives of the cubic spline through each row, mirrored at the ends."""
    n_bins = rows.shape[-1]
    cos = torch.linspace(0, math.pi, n_bins + 1, dtype=rows.dtype, device=rows.device).cos()
    mirrored = torch.cat([rows, rows.flip(-1)], -1)
    return _convolve(mirrored, 6 * (cos - 1) / (cos + 2), 2 * n_bins)[..., :n_bins]


def warn_of_coverage(geom: Geometry) -> None:
    if not torch.compiler.is_compiling():
        for message in geom._scan.cached("warnings", lambda: coverage_warnings(geom)):
            warnings.warn(message, UserWarning, stacklevel=3)


def fbp(
    sinogram: Tensor,
    geom: Geometry,
    *,
    filter: str | Tensor = "ramp",
    interpolation: str = "linear",
    truncated: bool = False,
    backend: str = "auto",
) -> Tensor:
    """Filtered backprojection: (..., views, bins) -> (..., H, W), in attenuation per unit length.

    `interpolation` is "nearest", "linear" or "cubic" (the interpolating spline). `truncated`
    corrects for an object that is wider than the detector, as in `widen`.
    """
    _checks.choice("interpolation", interpolation, INTERPOLATIONS)
    rows, wide = widen_in_full_precision(sinogram, geom, truncated)
    coeffs = filter_in_full_precision(rows, wide, filter).unsqueeze(-3)
    warn_of_coverage(geom)
    basis = "linear"
    if interpolation == "cubic":
        basis, coeffs = SPLINE, torch.cat([coeffs, _spline_curvature(coeffs)], -3)
    ensemble = interpolation != "nearest"
    image = run_operator("backproject", coeffs, wide, backend, basis, coeffs.shape[-3], ensemble)
    return image.to(result_dtype(sinogram))
