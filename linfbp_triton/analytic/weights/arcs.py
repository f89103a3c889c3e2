"""Weight a scan whose detector is offset to one side in some views, and to the other in the rest.

Each group of views is a short scan or a full turn. It is feathered across the bins that both groups
see, and faded out towards the ends of its arc. Dividing by the sum over all the rays on a line then
counts that line once, whether or not the two arcs cover the same angles.
"""

import numpy as np

from linfbp_kernels.views import Floats

from ...geometry.base import Geometry, describe
from ...geometry.coverage import Coverage, find_coverage
from ...geometry.reach import Reach, detector_reach, opposite_sides
from ..margins import Widening, wide_bins
from .redundancy import rise

_FADE = np.radians(30)


def _share(coverage: Coverage, reach: Reach, angles: Floats, distances: Floats) -> Floats:
    """Return a group's smooth claim on these rays, which is 0 for those it does not measure."""
    share = rise(distances * reach.long_side + reach.short, np.array(2 * reach.short))
    before, after = coverage.steps
    for last in np.flatnonzero(coverage.hole_follows):
        gap = coverage.gaps[last] - (after[last] + before[(last + 1) % len(before)]) / 2
        past_end = np.mod(angles - coverage.directions[last] - after[last] / 2, 2 * np.pi)
        share = share * rise(np.minimum(past_end - gap, 2 * np.pi - past_end), _FADE)
    return share


def two_sided_weights(geom: Geometry, widening: Widening) -> Floats:
    """Return the redundancy weight of every ray, as (views, wide bins)."""
    parts, bins = describe(geom), wide_bins(geom, widening)
    angles = parts.frames.angles[:, None]
    distances = parts.frames.ray_distances(parts.kind, geom.n_bins, bins)
    returning = angles + np.pi - 2 * parts.frames.fan_angles(parts.kind, geom.n_bins, bins)
    own, total = np.zeros((2, *distances.shape))
    for side in opposite_sides(geom):
        coverage, reach = find_coverage(angles[side, 0]), detector_reach(geom, side)
        share = _share(coverage, reach, angles, distances)
        total += share + _share(coverage, reach, returning, -distances)
        # The kernels divide a direction's angle between the views of both groups.
        own[side] = share[side] * (coverage.view_weights / parts.scan.view_weights[side])[:, None]
    return np.asarray(own / np.maximum(total, 1e-300))
