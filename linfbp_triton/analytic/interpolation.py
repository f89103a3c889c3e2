"""Backproject filtered views with one of the fixed interpolations, as the last step of FBP."""

import math
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor

from linfbp_kernels.fourier.plan import suits_gridding

from ..bases import POWERS, SPLINE
from ..geometry.base import Geometry, axes_of, describe
from ..geometry.constants import derived
from ..ops.backends import BackendName
from ..ops.functional import run_operator
from ..ops.operators import BACKPROJECT, BACKPROJECT_SINC
from .filters import FilterName, convolve, for_both_parts
from .sinc import SINC_POWERS, sinc_powers
from .weights.changes import with_own_steps
from .widening import wide_geometry

Interpolation = Literal["nearest", "linear", "cubic", "sinc"]
INTERPOLATIONS: tuple[Interpolation, ...] = get_args(Interpolation)


class _Form(NamedTuple):
    """`backproject` gives an interpolation with this basis."""

    basis: str
    channels: int
    ensemble: bool


_FORMS: dict[Interpolation, _Form] = {
    "nearest": _Form("linear", 1, ensemble=False),
    "linear": _Form("linear", 1, ensemble=True),
    "cubic": _Form(SPLINE, 2, ensemble=True),  # a value and a curvature
    "sinc": _Form(POWERS, SINC_POWERS, ensemble=False),
}


class Settings(NamedTuple):
    """These are the options of `fbp`. `vectors` is already for the widened detector."""

    filter: FilterName | Tensor
    truncated: bool
    interpolation: Interpolation = "linear"
    vectors: Tensor | None = None
    backend: BackendName = "auto"
    uniform: bool = False  # every view weighs π / V, and no ray is weighted for its redundancy

    @property
    def channels(self) -> int:
        """Give the number of coefficients for each bin, unless the scan is gridded."""
        return _FORMS[self.interpolation].channels


def _suits_gridding(geom: Geometry) -> bool:
    return suits_gridding(describe(geom).scan)


def is_gridded(wide: Geometry, settings: Settings) -> bool:
    """Say whether the views of this widened scan are backprojected through their spectra."""
    is_plain_sinc = settings.interpolation == "sinc" and settings.vectors is None
    return is_plain_sinc and derived(_suits_gridding, wide)


def _spline_curvature(rows: Tensor) -> Tensor:
    """Return the second derivatives of each row's cubic spline, mirrored at the ends."""
    n_bins = rows.shape[-1]
    cos = torch.linspace(0, math.pi, n_bins + 1, dtype=rows.dtype, device=rows.device).cos()
    mirrored = torch.cat([rows, rows.flip(-1)], -1)
    return convolve(mirrored, for_both_parts(6 * (cos - 1) / (cos + 2)))[..., :n_bins]


def as_coefficients(filtered: Tensor, geom: Geometry, settings: Settings) -> Tensor:
    """Turn filtered views into the coefficients of the interpolation, in a new channel axis."""
    axis = axes_of(geom).channel
    values = filtered.unsqueeze(axis)
    if settings.channels == 1 or is_gridded(geom, settings):
        return values
    if settings.interpolation == "sinc":
        return sinc_powers(values, geom)
    return torch.cat([values, _spline_curvature(values)], axis)


def backproject_filtered(coeffs: Tensor, geom: Geometry, settings: Settings) -> Tensor:
    """Backproject the result of `as_coefficients`, which lies on the widened detector of `geom`."""
    return backproject_wide(coeffs, wide_geometry(geom, settings.truncated), settings)


def backproject_wide(coeffs: Tensor, wide: Geometry, settings: Settings) -> Tensor:
    if is_gridded(wide, settings):
        return run_operator(BACKPROJECT_SINC, coeffs.squeeze(-3), wide, None, settings.backend)
    if settings.vectors is not None and not settings.uniform:
        coeffs = with_own_steps(coeffs, wide, settings.vectors)
    basis, channels, ensemble = _FORMS[settings.interpolation]
    return run_operator(
        BACKPROJECT, coeffs, wide, settings.vectors, settings.backend, (basis, channels), ensemble
    )
