"""Rebin a helical scan to a wedge, row by row. docs/helical.md has the formulas."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from linfbp_kernels.views import Floats

from .._util.in_parts import ALL_ROWS, Reads, in_parts
from ..geometry.base import MOST_BINS, Geometry, describe
from ..geometry.beams import ConeBeam
from ..geometry.beams.wedge import Wedge
from ..geometry.constants import Constant, derived
from ..geometry.frames import exact_dtype
from ..geometry.gantry import Gantry, farthest_corner
from ..ops.functional import in_full_precision
from .margins import Widening
from .truncation import continued

_CACHED_VALUES, _MANY_VALUES = 1 << 19, 1 << 24
MOST_SPOTS = 8
_SAME_SPOT = 1e-3  # of a bin's width
_WIDEST = 0.98  # of the orbit's radius; no ray passes further from the axis


class Spots(NamedTuple):
    """A helix's views come from these focal spots, in the order of their first views."""

    shifts: Floats  # (K, 3)
    of_view: NDArray[np.intp]


def gantry_of(geom: Geometry) -> Gantry:
    gantry = describe(geom).gantry
    assert gantry is not None
    return gantry


def _find_spots(geom: Any) -> Spots:
    shifts, of_view = gantry_of(geom).shifts, np.full(geom.n_views, -1)
    found: list[Floats] = []
    while (of_view < 0).any():
        if len(found) == MOST_SPOTS:
            raise ValueError(
                f"FBP of a helix needs source_shifts that take at most {MOST_SPOTS} values; "
                "use iterate, or --method cgls"
            )
        away = np.abs(shifts - shifts[of_view.argmin()]).max(1)
        own = (away <= _SAME_SPOT * geom.bin_width) & (of_view < 0)
        found.append(shifts[own][0])
        of_view[own] = len(found) - 1
    return Spots(np.array(found), of_view)


def _checked_line(gantry: Gantry) -> tuple[float, float]:
    feed, height = gantry.line
    error = np.abs(gantry.heights - height - feed * gantry.angles / (2 * np.pi)).max()
    if (rows := error * gantry.distance / (gantry.radius * gantry.row_height)) > 1 or not feed:
        raise ValueError(
            f"FBP of a helix needs heights that rise evenly with the angles, but they are "
            f"{rows:.3g} rows off that line; unwrap the angles if they wrap, or else use iterate"
        )
    return feed, height


def _native_rays(geom: Any, places: Floats) -> tuple[Floats, Floats]:
    """Return the fan angle ψ and the native bin of the rays at these p, as (spots, places)."""
    gantry = gantry_of(geom)
    a, b, _ = derived(_find_spots, geom).shifts.T[..., None]
    sines = (places / np.hypot(a, gantry.radius - b)).clip(-_WIDEST, _WIDEST)
    psi = np.arcsin(sines) - np.arctan2(a, gantry.radius - b)
    along = (gantry.detector_position(psi, a, b) - geom.detector_offset) / geom.bin_width
    return psi, np.where(np.abs(sines) < _WIDEST, along + (geom.n_bins - 1) / 2, np.inf)


def _bin_width(geom: Any) -> float:
    return float(geom.bin_width * geom.source_to_origin / (2 * geom.source_to_detector))


def _measured(geom: Any) -> tuple[NDArray[np.intp], Floats]:
    """Return the wedge's bins that every spot measures, counted from the axis, and their p."""
    reach = math.ceil(geom.n_bins + 2 * abs(geom.detector_offset) / geom.bin_width)
    reach += math.ceil(3 * np.abs(gantry_of(geom).shifts).max() / _bin_width(geom))
    bins = np.arange(-reach, reach)
    native = _native_rays(geom, (bins + 0.5) * _bin_width(geom))[1]
    bins = bins[((native >= 0) & (native <= geom.n_bins - 1)).all(0)]
    if not len(bins):
        raise ValueError(f"FBP of a helix needs a wider detector than {geom.n_bins} bin(s)")
    return bins, (bins + 0.5) * _bin_width(geom)


def _measured_rays(geom: Any) -> tuple[Floats, Floats]:
    """Return the fan angles and the native bins of the rays that every spot measures."""
    return _native_rays(geom, derived(_measured, geom)[1])


def _directions(geom: ConeBeam, half_turn: int) -> tuple[int, int]:
    """Return the first and the last j that all bins have data for."""
    spots, psi = derived(_find_spots, geom), _measured_rays(geom)[0]
    angles = [geom.angles[spots.of_view == spot] for spot in range(len(psi))]
    lows = np.array([own.min() for own in angles]) - psi.min(1)
    highs = np.array([own.max() for own in angles]) - psi.max(1)
    step = np.pi / half_turn
    numbers = np.arange(math.floor(lows.min() / step), math.ceil(highs.max() / step) + 1)
    own = numbers % len(psi)
    kept = (numbers * step >= lows[own] - 1e-9) & (numbers * step <= highs[own] + 1e-9)
    runs = np.split(numbers[kept], np.flatnonzero(np.diff(numbers[kept]) > 1) + 1)
    if len(longest := max(runs, key=len)) < 2:
        raise ValueError(
            "FBP of a helix needs views over more than its fan angle from each focal spot, got "
            f"{np.degrees(min(map(np.ptp, angles))):.1f} degrees"
        )
    return int(longest[0]), int(longest[-1])


def plan_wedge(geom: Any, truncated: bool) -> Widening:
    """Plan the wedge of a helix. Its field of view is the bins that were measured."""
    gantry, (bins, _), width = gantry_of(geom), derived(_measured, geom), _bin_width(geom)
    feed, height = _checked_line(gantry)
    half_turn = max(round(np.pi * (geom.n_views - 1) / np.ptp(geom.angles)), 1)
    first, last = _directions(geom, half_turn)
    measured = max(-bins[0], bins[-1] + 1)
    half = max(measured * (3 if truncated else 1), math.ceil(farthest_corner(geom) / width + 1.5))
    half = max(min(half, math.ceil(gantry.radius / width), MOST_BINS // 2), measured)
    names = "image_shape", "pixel_size", "image_center", "n_rows", "slice_thickness"
    lengths = "row_height", "row_offset", "source_to_origin", "source_to_detector"
    wedge = Wedge(
        **{name: getattr(geom, name) for name in names + lengths},
        n_bins=2 * int(half),
        bin_width=width,
        is_arc=gantry.is_arc,
        half_turn=half_turn,
        first=first,
        count=last - first + 1,
        feed=feed,
        height=height,
        spots=derived(_find_spots, geom).shifts,
    )
    start, end = int(half + bins[0]), int(half + bins[-1] + 1)
    return Widening(wedge, start, wedge.n_bins - end, (start, end), offset_turn=False)


def _spot_distance(geom: Any) -> float:
    """Return an angle that, once for each spot, sets the views of the spots well apart."""
    return float(np.ptp(geom.angles) + 4 * np.pi)


@Constant
def views_by_spot(geom: Any, _: None) -> Floats:
    """Return the views in order of spot and angle, as (2, views): their keys and their indices."""
    keys = geom.angles + _spot_distance(geom) * derived(_find_spots, geom).of_view
    return np.stack([np.sort(keys), np.argsort(keys, kind="stable")])


@Constant
def rebinned_rays(geom: Any, _: None) -> Floats:
    """Return (2, spots, measured bins): what a ray's key exceeds its direction by, and its bin."""
    psi, bins = _measured_rays(geom)
    return np.stack([psi + _spot_distance(geom) * np.arange(len(psi))[:, None], bins])


def _fan(geom: Any) -> float:
    """Return how far a wedge's rays may lie from their direction, with a step of their spot."""
    spots, psi = derived(_find_spots, geom), _measured_rays(geom)[0]
    gaps = [np.diff(np.sort(geom.angles[spots.of_view == k])).max() for k in range(len(psi))]
    return float(np.abs(psi).max() + max(gaps)) + 1e-6


def views_for(geom: ConeBeam, wedge: Wedge, views: slice) -> slice:
    """Return a run of the helix's views that holds all which these views of its wedge read."""
    low, high = (np.array([views.start, views.stop - 1]) + wedge.first) * np.pi / wedge.half_turn
    reach = derived(_fan, geom)
    needed = np.flatnonzero((geom.angles >= low - reach) & (geom.angles <= high + reach))
    return slice(int(needed[0]), int(needed[-1]) + 1)


def rows_last(projections: Tensor) -> Tensor:
    """Rearrange projections to (views, bins, ..., rows), so that `rebin` moves whole columns."""
    return in_full_precision(projections).movedim((-2, -1), (0, 1)).contiguous()


def rebin(columns: Tensor, geom: Any, truncated: bool, views: slice, start: int = 0) -> Tensor:
    """Return these views of the wedge, from `rows_last` of the helix's views from `start` on."""
    widening = derived(plan_wedge, geom, truncated)
    wedge: Any = widening.geom
    like = torch.empty(0, dtype=exact_dtype(columns.device), device=columns.device)
    keys, order = views_by_spot.borrowed(geom, like)
    first, end, _ = views.indices(wedge.count)
    numbers = torch.arange(wedge.first + first, wedge.first + end, device=like.device)
    rays = rebinned_rays.borrowed(geom, like)
    turns, bins = rays[:, numbers % rays.shape[1]]
    wanted = numbers[:, None].to(like) * (math.pi / wedge.half_turn) + turns
    later = torch.searchsorted(keys, wanted).clamp(1, geom.n_views - 1)
    way = ((wanted - keys[later - 1]) / (keys[later] - keys[later - 1]).clamp(min=1e-12)).clamp(
        0, 1
    )
    left = bins.floor().clamp(max=geom.n_bins - 2)
    flat = columns.reshape(len(columns) * geom.n_bins, columns.shape[2:].numel())
    way, right = (share.reshape(-1, 1).to(columns) for share in (way, bins - left))

    def of_view(place: Tensor) -> Tensor:
        # Beyond a spot's end a neighbour has no share, and may be none of these views.
        view = (order[place] - start).clamp(0, len(columns) - 1)
        index = (view * geom.n_bins + left).long().flatten()
        return torch.lerp(flat.index_select(0, index), flat.index_select(0, index + 1), right)

    rows = torch.lerp(of_view(later - 1), of_view(later), way)
    rows = rows.view(*wanted.shape, *columns.shape[2:]).movedim((0, 1), (-2, -1))
    if truncated:
        return continued(rows, widening.before, widening.after, (rows.shape[-1] - 1) / 2)
    return torch.nn.functional.pad(rows, (widening.before, widening.after))


def views_at_once(wedge: Geometry, like: Tensor) -> int:
    """Return how many of a wedge's views to rebin and filter at a time."""
    values = like.shape[:-2].numel() * wedge.n_bins
    return (_CACHED_VALUES if like.is_cpu else _MANY_VALUES) // max(values, 1)


def over_wedge(
    step: Callable[[Tensor, slice], Tensor], projections: Tensor, geom: Geometry, truncated: bool
) -> Tensor:
    """Rebin a few of the wedge's views at a time, call `step` on them, and join its results."""
    wedge = derived(plan_wedge, geom, truncated).geom
    reads: Reads = partial(views_for, geom, wedge)  # type: ignore[arg-type]

    def of_views(columns: Tensor, views: slice) -> Tensor:
        start = 0 if views == ALL_ROWS else reads(views).start
        return step(rebin(columns, geom, truncated, views, start), views)

    most = views_at_once(wedge, projections)
    return in_parts(of_views, rows_last(projections), 0, most, reads, (-2, wedge.n_views))
