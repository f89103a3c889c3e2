"""Plan where the samples of each view's spectrum lie on the grid, and what they are weighted by."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..scan import Scan
from ..views import PARALLEL, Floats, Views
from .footprint import LEAST_OVERSAMPLING, TAPS

# Places on the grid are integers with this many bits of fraction. They are exact on any device, so
# the two directions agree, and the bounds that the host works out hold in the kernels.
FRACTION_BITS = 32
RIM = TAPS // 2 + 1  # nodes that a footprint may reach beyond its sample's
LANES = 4  # slices that share the footprints; as complex numbers they fill eight floats
_MOST_EXTRA = 32  # samples past the Nyquist frequency
_MOST_REACH = 4  # detector widths


class Plan(NamedTuple):
    """A row of the grid has one frequency along the image's rows, and every one along its columns.

    The image is real, so only the rows up to the Nyquist frequency are needed.
    """

    period: int  # of the padded views
    extra: int  # samples past the Nyquist frequency, which mirror those before it
    grid_shape: tuple[int, int]
    steps: NDArray[np.int64]  # (views, 2): from one sample to the next, in rows and columns

    @property
    def n_samples(self) -> int:
        return self.period // 2 + 1 + self.extra

    @property
    def n_rows(self) -> int:
        return self.grid_shape[0] // 2 + 1


def quick_length(least: float) -> int:
    """Return an even length from `least` up that has only small prime factors."""
    return min(n << max(1, math.ceil(math.log2(least / n))) for n in (8, 9, 10, 12, 15))


def _reach(scan: Scan) -> float:
    """Return the greatest distance, in bins, between any pixel's position and any bin."""
    views, (i, j) = Views.of(scan.views), ((side - 1) / 2 for side in scan.image_shape)
    middle = (scan.n_bins - 1) / 2
    swing = abs(views.across_i) * i + abs(views.across_j) * j
    return float(np.max(abs(views.origin + views.across_0 - middle) + swing) + middle)


def suits_gridding(scan: Scan) -> bool:
    """Say whether the beam is parallel, and its image near enough for views of a sane period."""
    return scan.cached(
        "suits gridding",
        lambda: scan.kind == PARALLEL and _reach(scan) <= _MOST_REACH * scan.n_bins,
    )


def _plan(scan: Scan) -> Plan:
    period, views = quick_length(2.05 * _reach(scan) + 32), Views.of(scan.views)
    columns, rows = (quick_length(LEAST_OVERSAMPLING * side) for side in scan.image_shape)
    cycles = np.stack([views.across_j, views.across_i], 1) / period
    nodes = (cycles - np.round(cycles)) * (rows, columns)
    steps = np.round(nodes * 2.0**FRACTION_BITS).astype(np.int64)
    steps[steps == 0] = 1  # they are divided by, and the least step moves no sample noticeably
    return Plan(period, min(_MOST_EXTRA, period // 4), (rows, columns), steps)


def plan_of(scan: Scan) -> Plan:
    return scan.cached("gridding", lambda: _plan(scan))


def _sample_weights(plan: Plan, reach: float) -> Floats:
    """Return the weights with which the samples of a spectrum sum to sinc(s), for |s| <= reach.

    Equal weights give a periodic sinc, which lacks sin(πs) (1/x - cot x) / period, with x = πs /
    period. On noise that is up to 1%. Opposite changes on the two sides of Nyquist's make it up.
    """
    x = np.linspace(0, np.pi * (reach + 1) / plan.period, 8 * plan.extra + 1)[1:]
    waves = 4 * np.sin(2 * x[:, None] * np.arange(1, plan.extra + 1))
    changes = np.linalg.lstsq(waves, 1 / x - 1 / np.tan(x), rcond=1e-4)[0]
    level = np.ones(plan.period // 2 - plan.extra)
    return np.concatenate([level, 1 + changes[::-1], [0.5], -changes]) / plan.period


def sample_factors(scan: Scan) -> Floats:
    """Return the real and imaginary part of each sample's factor, as (views, samples, 2).

    Its phase moves a view's origin to the position of the pixel (height // 2, width // 2).
    """
    plan, views = plan_of(scan), Views.of(scan.views)
    origins = views.origin + views.across(*(0.5 * (1 - side % 2) for side in scan.image_shape))
    factors = 2j * np.pi / plan.period * origins[:, None] * np.arange(plan.n_samples)
    np.exp(factors, out=factors)
    factors *= _sample_weights(plan, _reach(scan))
    factors *= scan.view_weights[:, None]
    return np.asarray(factors.view(np.float64).reshape(*factors.shape, 2))
