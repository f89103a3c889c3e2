"""Trace some of a scan's rays through space, whatever the class of its geometry."""

import math
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from linfbp_kernels.views import ARC, PARALLEL, Floats

from .cone import Cone
from .description import Description
from .frames import Frames

Indices = NDArray[np.intp]


class Lines(NamedTuple):
    """Each array is (rows, views, bins, 3), in (x, y, z). A slice has one row, at z = 0."""

    point: Floats  # where the ray is nearest to the z axis
    direction: Floats  # of unit length

    @property
    def distance(self) -> Floats:
        """Give each ray's distance from the z axis, which is positive on the right of its beam."""
        (x, y, _), (dx, dy, _) = np.moveaxis(self.point, -1, 0), np.moveaxis(self.direction, -1, 0)
        return np.asarray(np.copysign(np.hypot(x, y), x * dy - y * dx))


def spread_indices(length: int, most: int) -> Indices:
    """Return at most `most` indices that are spread over a length, with its first and its last."""
    return np.linspace(0, length - 1, min(length, most)).round().astype(np.intp)


def spread_views(parts: Description, most: int) -> Indices:
    """Return about `most` views at the most, in order of angle and with the first and the last."""
    order = np.argsort(parts.coverage.direction_of_view, kind="stable")
    # In this order, the views of several turns, exposures or offsets alternate. Take some of each.
    turns = round(np.ptp(np.unwrap(parts.frames.angles)) / (2 * np.pi))
    period = 2 * max(turns, 1) * round(parts.scan.n_views / len(parts.coverage.directions))
    step = next(step for step in count(-(-len(order) // most)) if math.gcd(step, period) == 1)
    return order[np.unique(np.r_[0 : len(order) : step, len(order) - 1])]


def arc_bends(parts: Description, views: Indices | slice, bins: Indices | slice) -> Floats:
    """Return the way from each bin of a cone's vectors to the arc: (views, bins, 3)."""
    frames = Frames(*(field[views] for field in parts.frames))
    u, distance = (
        frames.detector_positions(parts.scan.n_bins, np.arange(float(parts.scan.n_bins))[bins]),
        frames.source_to_detector[:, None],
    )
    way = distance * (np.sin(u / distance) + 1j * np.cos(u / distance)) - (u + 1j * distance)
    way *= (frames.cos + 1j * frames.sin)[:, None]
    return np.stack([way.real, way.imag, 0 * u], -1)


def _count_rows(parts: Description) -> int:
    return int(getattr(parts.scan, "n_rows", 1))


def trace(parts: Description, rows: Indices, views: Indices, bins: Indices) -> Lines:
    """Return the rays of these rows, views and bins."""
    if not parts.axes.has_rows:
        frames, places = Frames(*(field[views] for field in parts.frames)), bins.astype(float)
        angles = frames.angles[:, None] - frames.fan_angles(parts.kind, parts.scan.n_bins, places)
        cos, sin = np.cos(angles), np.sin(angles)
        distances = frames.ray_distances(parts.kind, parts.scan.n_bins, places)[..., None]
        point = distances * np.stack([cos, sin, 0 * cos], -1)
        return Lines(point[None], np.stack([-sin, cos, 0 * cos], -1)[None])
    source, centre, bin_step, row_step = Cone.of(parts.vectors[views, None])
    across, up = bins - (parts.scan.n_bins - 1) / 2, rows - (_count_rows(parts) - 1) / 2
    direction = centre - source + across[:, None] * bin_step + up[:, None, None, None] * row_step
    if parts.kind == ARC:
        direction += arc_bends(parts, views, bins)
    direction /= np.sqrt(np.einsum("...k,...k", direction, direction))[..., None]
    level = np.maximum(1 - direction[..., 2] ** 2, 1e-12)
    way = -np.einsum("...k,...k", source[..., :2], direction[..., :2]) / level
    return Lines(source + way[..., None] * direction, direction)


def all_rays(parts: Description) -> tuple[Floats, Floats]:
    """Implement `Geometry.rays`."""
    shape, axes = (_count_rows(parts), parts.scan.n_views, parts.scan.n_bins), len(parts.spacings)
    points, directions = (x[..., :axes] for x in trace(parts, *map(np.arange, shape)))
    if parts.kind != PARALLEL:
        points = np.broadcast_to(parts.vectors[:, None, :axes], points.shape)
    own = (*shape[-axes:], axes)
    return points.reshape(own).copy(), directions.reshape(own).copy()
