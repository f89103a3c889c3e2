"""Find which part of the circle the views cover, and the angle that each view stands for."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from linfbp_kernels.views import Array, Floats, library_of

SAME_ANGLE = 1e-5  # radians: above the rounding of float32 angles, below any real step
_MOST_JITTER = np.radians(0.5)  # between the exposures of one direction
# A hole is one of a few gaps that stand clear of all others, and that chance does not explain. So
# random angles make none, however few, and a few dropped views are bridged by their neighbours.
_MOST_HOLES = 4
_HOLE_RATIO = 2.5
_SMALLEST_HOLE = math.radians(3.5)
_BY_CHANCE = 1e-4


@dataclass(frozen=True)
class Coverage:
    """A scan has these distinct directions, in order round the circle from its largest hole."""

    directions: Floats
    direction_of_view: NDArray[np.intp]
    gaps: Floats  # from each direction to the next
    hole_follows: NDArray[np.bool_]

    @property
    def holes(self) -> int:
        return int(self.hole_follows.sum())

    @property
    def steps(self) -> tuple[Floats, Floats]:
        """Give the step before and after each direction. A hole takes the other side's."""
        after = np.where(self.hole_follows, np.nan, self.gaps)
        before, typical = np.roll(after, 1), np.nanmedian(after)
        before, after = (np.where(np.isnan(a), b, a) for a, b in ((before, after), (after, before)))
        return np.nan_to_num(before, nan=typical), np.nan_to_num(after, nan=typical)

    @property
    def span(self) -> float:
        """Give the whole angle that the views stand for."""
        return float(sum(step.sum() for step in self.steps) / 2)

    def share(self, by_direction: Floats) -> Floats:
        """Divide each direction's value between its views."""
        return (by_direction / np.bincount(self.direction_of_view))[self.direction_of_view]

    def mean(self, by_view: Floats) -> Floats:
        """Average a value of each view over the views of each direction."""
        return np.bincount(self.direction_of_view, by_view) / np.bincount(self.direction_of_view)

    @property
    def view_weights(self) -> Floats:
        """Give Δθ, the angle that each view stands for."""
        before, after = self.steps
        return self.share((before + after) / 2)

    def directions_around(self, angles: Floats) -> tuple[NDArray[np.intp], Floats]:
        """Return the direction before each angle, and the way on to the next."""
        turned = self.directions[0] + np.mod(angles - self.directions[0], 2 * np.pi)
        before = np.searchsorted(self.directions, turned, "right") - 1
        return before, (turned - self.directions[before]) / self.gaps[before]

    def views_around(self, angles: Floats) -> list[tuple[NDArray[np.intp], Floats]]:
        """Return a view on each side of each angle, with its linear weight."""
        views = np.unique(self.direction_of_view, return_index=True)[1]
        before, way = self.directions_around(angles)
        return [(views[before], 1 - way), (np.roll(views, -1)[before], way)]


def _chance(base: Array, power: Array) -> Array:
    return library_of(base).clip(base, 0, 1) ** power


def least_hole(descending: Array, count: Array) -> Array:
    """Return the smallest gap that is a hole, or infinity, in NumPy or in PyTorch.

    `descending` holds the sorted gaps of `count` directions on its last axis, and then zeros.
    """
    xp, period = library_of(descending), descending.sum(-1)
    least, left, choices = period * np.inf, period, 1.0
    smallest = xp.amin(xp.where(descending > 0, descending, np.inf), -1)
    for holes in range(1, min(_MOST_HOLES, descending.shape[-1] // 2) + 1):
        hole, largest = descending[..., holes - 1], descending[..., holes]
        left, rest, choices = left - hole, count - holes, choices * (count - holes + 1) / holes
        stands_clear = (hole > _HOLE_RATIO * largest) & (hole > _SMALLEST_HOLE) & (rest >= holes)
        # These bound the chances that random angles leave such holes, or such even steps.
        so_wide = choices * _chance(1 - holes * hole / period, count - 1)
        mean = xp.clip(left, 1e-12, None) / xp.clip(rest, 1, None)
        so_even = _chance(xp.minimum(largest / mean - 1, 1 - smallest / mean), xp.abs(rest - 1))
        is_meant = (xp.minimum(so_wide, so_even) < _BY_CHANCE) | (2 * hole >= period)
        least = xp.where(stands_clear & is_meant, hole, least)
    return least


def _direction_starts(ordered: Floats, period: float) -> NDArray[np.bool_]:
    """Mark the sorted angles that begin a direction. The others repeat one.

    Gaps are jitter if they stand clear below all others, and leave tight groups.
    """
    gaps = np.diff(ordered, prepend=ordered[-1] - period)
    sizes = np.sort(gaps[gaps > SAME_ANGLE])
    jumps = np.log(sizes[1:] / sizes[:-1])
    # Among random angles, the k smallest gaps lie a factor r below the rest with a chance of r^-k.
    unlikely = jumps * np.arange(1, len(sizes)) > np.log(1000)
    for jitter in sizes[:-1][unlikely & (jumps > np.log(2)) & (sizes[:-1] < _MOST_JITTER)][::-1]:
        starts = gaps > jitter
        first, last = ordered[starts], ordered[np.roll(starts, -1)]
        step = np.median(np.diff(first, append=first[0] + period))
        if (last - first).max() < min(step / 2, _MOST_JITTER):
            return starts
    return gaps > SAME_ANGLE


def find_coverage(angles: Floats, period: float = 2 * np.pi) -> Coverage:
    """Group the angles into directions on a circle of this period, and find its holes."""
    wrapped = np.mod(angles, period)
    order = np.argsort(wrapped, kind="stable")
    widest = np.argmax(np.diff(wrapped[order], append=wrapped[order[0]] + period))
    order = np.roll(order, -1 - widest)
    ordered = wrapped[order] + period * (np.arange(len(order)) >= len(order) - 1 - widest)
    is_new = _direction_starts(ordered, period)
    direction_of_view = np.empty(len(order), np.intp)
    direction_of_view[order] = np.cumsum(is_new) - 1
    directions = np.bincount(direction_of_view[order], ordered) / np.bincount(direction_of_view)
    gaps = np.diff(directions, append=directions[0] + period)
    holes = gaps >= least_hole(np.sort(gaps)[::-1], np.float64(len(gaps)))
    return Coverage(directions, direction_of_view, gaps, holes)


def helical_coverage(angles: Floats) -> Coverage:
    """Order a helix's angles along a line. Its turns share nothing, and it ends in a hole."""
    directions, direction_of_view = np.unique(angles, return_inverse=True)
    gaps, is_last = (
        np.diff(directions, append=directions[-1] + 2 * np.pi),
        directions == directions[-1],
    )
    return Coverage(directions, direction_of_view, gaps, is_last & (len(directions) > 1))


def look_like_degrees(angles: Floats) -> bool:
    """Say whether, as radians, these would be many turns or have very long steps."""
    span = np.ptp(angles)
    if span <= 4 * np.pi or np.abs(angles).max() > 3 * 360:
        return False
    step = np.median(np.diff(np.unique(angles)))
    golden_steps = np.pi * np.array([3 - 5**0.5, 5**0.5 - 1, (3 - 5**0.5) / 2, (5**0.5 - 1) / 2])
    return bool((span > 20 * np.pi or step > 0.45) and np.abs(step - golden_steps).min() > 1e-3)
