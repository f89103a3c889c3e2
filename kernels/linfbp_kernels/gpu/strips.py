"""Bounds, worked out on the host in float64, on which pixels and which rays can meet."""

import numpy as np

from ..scan import ARC, Floats, Scan, ray_equations


def _at_corners(scan: Scan) -> tuple[Floats, Floats]:
    """`across` and `along` one pixel beyond the image's corners: (views, 4)."""
    i, j = (np.array(scan.image_shape) + 1) / 2
    corners = np.array([[i, i, -i, -i], [j, -j, j, -j], [1, 1, 1, 1]])
    return scan.views[:, :3] @ corners, scan.views[:, 3:6] @ corners


def _bins_a_ratio(scan: Scan) -> Floats:
    return np.abs(scan.views[:, 7:8]) if scan.kind == ARC else np.ones((1, 1))


def _rounding(scan: Scan) -> Floats:
    """A bound on the error of a float32 position, in bins: (views, 1)."""
    across, along = _at_corners(scan)
    ratio = np.abs(across).max(1, keepdims=True) / along.min(1, keepdims=True)
    spread = along.max(1, keepdims=True) / along.min(1, keepdims=True)
    return np.asarray(
        1e-6 * (scan.n_bins + np.abs(scan.views[:, 6:7]) + _bins_a_ratio(scan) * ratio * spread)
    )


def pixel_strips(scan: Scan, edges: Floats) -> Floats:
    """(views, strips, 4): start, slope, reach and whether the strip is walked by columns.

    In row m, or column m, the pixels whose position is between two neighbouring `edges` are among
    the `reach` pixels from floor(start + slope m).
    """
    margin = _rounding(scan)
    low = ray_equations(scan.views, scan.kind, edges[:-1] - margin)
    high = ray_equations(scan.views, scan.kind, edges[1:] + margin)
    by_columns = np.abs(low[0] + high[0]) > np.abs(low[1] + high[1])
    low, high = (np.where(by_columns, ray[[1, 0, 2]], ray) for ray in (low, high))
    n_lines, length = (
        np.where(by_columns, *sides) for sides in (scan.image_shape[::-1], scan.image_shape)
    )
    # A strip so wide that it holds the direction of the lines has no ends in them.
    bounded = low[1] * high[1] > 0.1

    def crossings(ray: Floats) -> Floats:
        ends = np.stack([1 - n_lines, n_lines - 1]) / 2
        return np.asarray(
            (length - 1) / 2 - (ray[0] * ends + ray[2]) / np.where(bounded, ray[1], 1)
        )

    rising = low[1] > 0
    slack = 1e-6 * sum(scan.image_shape)
    first = crossings(np.where(rising, low, high)) - slack
    last = crossings(np.where(rising, high, low)) + slack
    reach = np.floor((last - first).max(0)) + 1
    whole = ~bounded | (reach >= length)
    missed = bounded & ((first.min(0) > length - 1) | (last.max(0) < 0))
    start = np.where(whole | missed, 0, first[0] + 1)
    slope = np.where(whole | missed, 0, (first[1] - first[0]) / np.maximum(n_lines - 1, 1))
    return np.stack(
        [start, slope, np.where(missed, 0, np.where(whole, length, reach)), by_columns], -1
    )


def ray_reach(scan: Scan) -> Floats:
    """For each view: the rays that weight a pixel are within this many bins of its position."""
    across, along = _at_corners(scan)
    ratio = np.abs(across / along).max(1, keepdims=True)
    slopes = np.abs(scan.views[:, :2]) + ratio * np.abs(scan.views[:, 3:5])
    reach = _bins_a_ratio(scan) * slopes.max(1, keepdims=True) / along.min(1, keepdims=True)
    return np.asarray(reach + _rounding(scan))[:, 0]


def joseph_rays(scan: Scan) -> Floats:
    """(views, bins, 4): α, β, γ of each ray, and its length from one row or column to the next."""
    rays = ray_equations(scan.views, scan.kind, np.arange(float(scan.n_bins)))
    return np.stack([*rays, scan.pixel_size * np.hypot(rays[0], rays[1])], -1)
