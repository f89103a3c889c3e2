"""Filtered backprojection."""

import math
import warnings

import torch
from torch import Tensor

from . import _checks
from .bases import SPLINE
from .filters import convolve, filter_in_full_precision
from .geometry.base import Geometry
from .geometry.reach import find_widening
from .geometry.redundancy import coverage_warnings
from .ops.constants import derived
from .ops.functional import result_dtype, run_operator
from .ops.operators import BACKPROJECT
from .widening import widen_in_full_precision, widen_vectors

INTERPOLATIONS = ("nearest", "linear", "cubic")


def _spline_curvature(rows: Tensor) -> Tensor:
    """Second derivatives of the cubic spline through each row, mirrored at the ends."""
    n_bins = rows.shape[-1]
    cos = torch.linspace(0, math.pi, n_bins + 1, dtype=rows.dtype, device=rows.device).cos()
    mirrored = torch.cat([rows, rows.flip(-1)], -1)
    return convolve(mirrored, 6 * (cos - 1) / (cos + 2), 2 * n_bins)[..., :n_bins]


def warn_of_coverage(geom: Geometry) -> None:
    if not torch.compiler.is_compiling():
        for message in derived(coverage_warnings, geom):
            warnings.warn(message, UserWarning, stacklevel=3)


def fbp(
    sinogram: Tensor,
    geom: Geometry,
    *,
    filter: str | Tensor = "ramp",
    interpolation: str = "linear",
    truncated: bool = False,
    vectors: Tensor | None = None,
    backend: str = "auto",
) -> Tensor:
    """Filtered backprojection: (..., views, bins) -> (..., H, W), in attenuation per unit length.

    `interpolation` is "nearest", "linear" or "cubic" (the interpolating spline). `truncated`
    corrects for an object that is wider than the detector, as in `widen`. `vectors` moves the
    views, as in `backproject`; the filter and its weights stay those of `geom`.
    """
    _checks.choice("interpolation", interpolation, INTERPOLATIONS)
    rows, wide = widen_in_full_precision(sinogram, geom, truncated)
    coeffs = filter_in_full_precision(rows, wide, filter).unsqueeze(-3)
    warn_of_coverage(geom)
    basis = "linear"
    if interpolation == "cubic":
        basis, coeffs = SPLINE, torch.cat([coeffs, _spline_curvature(coeffs)], -3)
    ensemble = interpolation != "nearest"
    if vectors is not None:
        vectors = widen_vectors(vectors, geom, derived(find_widening, geom, bool(truncated)))
    chosen = basis, coeffs.shape[-3]
    image = run_operator(BACKPROJECT, coeffs, wide, vectors, backend, chosen, ensemble)
    return image.to(result_dtype(sinogram))
