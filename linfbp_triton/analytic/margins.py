"""Plan the bins that FBP adds beyond the detector, and the weights of an offset one."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from linfbp_kernels.views import Floats

from ..geometry.base import MOST_BINS, Geometry, describe
from ..geometry.beams.changes import is_rolled, with_margins
from ..geometry.frames import Frames
from ..geometry.reach import Reach, detector_reach, is_offset_turn, measured_radius, opposite_sides

_MOST_ADDED = 4  # detector widths on a side; the ramp's tail has faded by then
# A weight must change over this many bins, or its two sides do not cancel once sampled.
_NARROWEST_TRANSITION, _WIDEST_TRANSITION = 16, 32
LEAST_OVERLAP = 24  # bins on each side of the axis, where the two transitions meet


def _margins(geom: Geometry, radius: float) -> NDArray[np.intp]:
    """Return the bins to add at each end, so that every view sees this far from the axis."""
    parts = describe(geom)
    ends = parts.frames.bins_at(parts.kind, geom.n_bins, np.array([-radius, radius]))
    missing = np.array([-ends.min(), ends.max() - (geom.n_bins - 1)])
    return np.asarray(np.ceil(missing - 1e-6).clip(0, MOST_BINS), np.intp)


class Widening(NamedTuple):
    """`geom` is the widened scan, which has `before` and `after` more bins at its ends."""

    geom: Geometry
    before: int
    after: int
    field_of_view: tuple[int, int]  # the range of wide bins that were measured, from either side
    offset_turn: bool
    two_sided: bool = False  # it has views with opposite offsets, which weights/arcs.py takes


def marking_bins(geom: Geometry) -> int:
    """Return the bins to add so that its width tells that a sinogram has been made upright."""
    return 1 if geom.n_bins < MOST_BINS else -1


def plan_widening(geom: Geometry, truncated: bool) -> Widening | None:
    """Plan the wider detector, or return None if the real one is upright and wide enough."""
    sides = opposite_sides(geom)
    offset_turn = not sides and is_offset_turn(geom)
    mirrored = _margins(geom, measured_radius(geom)) * bool(sides or offset_turn)
    corner = (
        np.abs(geom.image_center[:2])
        + geom.pixel_size * (np.array(geom.image_shape[:-3:-1]) - 1) / 2
    )
    margins = np.maximum(mirrored, _margins(geom, float(np.hypot(*corner))))
    if truncated:  # room for an object three times as wide as the detector
        margins += max(0, geom.n_bins - margins.min())
    most = min(_MOST_ADDED * geom.n_bins, (MOST_BINS - geom.n_bins) // 2)
    before, after = np.minimum(margins, _margins(geom, np.inf).clip(0, most)).tolist()
    if is_rolled(geom):
        after = after or marking_bins(geom)
    if not (before or after or offset_turn or sides):
        return None
    left, right = np.minimum(mirrored, (before, after)).tolist()
    field_of_view = before - left, before + geom.n_bins + right
    wide = with_margins(geom, before, after)
    return Widening(wide, before, after, field_of_view, offset_turn, bool(sides))


def wide_bins(geom: Geometry, widening: Widening) -> Floats:
    return np.arange(-widening.before, geom.n_bins + widening.after, dtype=np.float64)


def _wide_distances(geom: Geometry, widening: Widening) -> Floats:
    """Return each wide ray's distance from the axis, positive on the long side."""
    parts = describe(geom)
    distances = parts.frames.ray_distances(parts.kind, geom.n_bins, wide_bins(geom, widening))
    return distances * detector_reach(geom).long_side


def _overlap(reach: Reach) -> float:
    """Return the distance from the axis within which a line is shared between two views."""
    return max(reach.short, min(LEAST_OVERLAP * reach.spacing, reach.long))


def overlap_weights(geom: Geometry, widening: Widening) -> Floats:
    """Weight an offset detector's rays, as (views, wide bins).

    They rise from 0 beyond the short edge, through 1/2 in the overlap, to 1 beyond that edge's
    mirror image.
    """
    reach, distances = detector_reach(geom), _wide_distances(geom, widening)
    widths = np.array([_NARROWEST_TRANSITION, _WIDEST_TRANSITION]) * reach.spacing
    transition = min(_overlap(reach), np.clip(reach.long - reach.short, *widths))
    x = np.clip(1 + (np.abs(distances) - _overlap(reach)) / transition, 0, 1)
    # This step has no jump in its second derivative, which the ramp would turn into a ring.
    return np.asarray(0.5 + 0.5 * np.sign(distances) * x**3 * (10 - 15 * x + 6 * x**2))


class Borrowed(NamedTuple):
    """The opposite views fill in these new bins. Indices are into flattened sinograms."""

    targets: NDArray[np.intp]  # (count,), in the wide sinogram
    sources: NDArray[np.intp]  # (4, count), in the measured one
    shares: Floats  # (4, count)


def borrowed_rays(geom: Geometry, widening: Widening) -> Borrowed:
    """Find the rays that an overlap below LEAST_OVERLAP lacks, half a turn away."""
    parts = describe(geom)
    frames, reach, n_bins = parts.frames, detector_reach(geom), geom.n_bins
    distances = _wide_distances(geom, widening)
    lacking = (distances < -reach.short - 1e-6 * reach.spacing) & (distances > -_overlap(reach))
    view, wide_bin = np.nonzero(lacking)
    distance = distances[lacking] * reach.long_side
    gamma = frames.fan_angles(parts.kind, n_bins, wide_bins(geom, widening))[lacking]
    returning = frames.angles[view] + np.pi - 2 * gamma

    sources: list[Any] = []
    shares: list[Any] = []
    for opposite, share in parts.coverage.views_around(returning):
        seen_from = Frames(*(values[opposite] for values in frames))
        place = seen_from.bins_at(parts.kind, n_bins, -distance[:, None])[:, 0].clip(0, n_bins - 1)
        sources += [opposite * n_bins + np.floor(place), opposite * n_bins + np.ceil(place)]
        shares += [share * (1 - place % 1), share * (place % 1)]
    targets = view * distances.shape[1] + wide_bin
    return Borrowed(targets, np.array(sources, np.intp), np.array(shares))
