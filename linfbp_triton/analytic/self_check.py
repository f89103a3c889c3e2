"""Measure how far off FBP is on a geometry, by reconstructing balls through a coarse copy of it.

The balls lie where the scanner looks, and each is scanned alone, so that few views add no streaks.
Round a level orbit they are stretched into rods. FDK is exact for those, so the artefacts that any
wide or tilted cone has do not count, and wrong weights or missing rays do.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from linfbp_kernels.views import PARALLEL, Floats

from ..geometry.base import Geometry, describe, is_cone
from ..geometry.beams.changes import with_vectors
from ..geometry.cone import Cone
from ..geometry.rays import Indices, Lines, spread_indices, spread_views, trace
from ..geometry.reach import CLEAR_OFFSET, measured_radius, opposite_sides

_VIEWS, _ROWS, _BINS = 96, 16, 64  # of the coarse scan
_SLICES, _SIDE, _HALF_WIDTH = 5, 11, 0.7  # of its image; the last is a share of the field's radius
# Each ball's x, y and radius, as shares of the field's radius. Only its core is compared.
_BALLS, _CORE = np.array([[0, 0, 0.85], [0.45, 0.2, 0.33], [-0.25, -0.45, 0.33]]), 0.65


class _Field(NamedTuple):
    """A scan is meant to reconstruct this disc."""

    x: float
    y: float
    radius: float


def _find_field(geom: Geometry) -> _Field:
    parts = describe(geom)
    frames, edges = parts.frames, np.array([-0.5, geom.n_bins - 0.5])
    ends = frames.ray_distances(parts.kind, geom.n_bins, edges)
    half = float(np.median(np.ptp(ends, axis=1))) / 2
    # The middle rays circle the true axis, at the distance of the detector's offset.
    terms = np.stack([np.cos(frames.angles), np.sin(frames.angles), np.ones(geom.n_views)], 1)
    x, y, offset = np.linalg.lstsq(terms, ends.mean(1), rcond=1e-3)[0]
    if opposite_sides(geom):
        x, y, radius = 0, 0, measured_radius(geom)
    elif abs(offset) > 2 * CLEAR_OFFSET * half and not parts.coverage.holes:
        radius = half + abs(offset)
    else:
        radius = max(half - abs(offset), half / 4)
    image = math.hypot(*geom.image_shape[-2:]) * geom.pixel_size / 2
    image += np.hypot(geom.image_center[0] - x, geom.image_center[1] - y)
    radius = min(radius, max(image, radius / 2))
    if parts.kind != PARALLEL:
        radius = min(radius, 0.6 * (frames.source_to_origin.min() - np.hypot(x, y)))
    return _Field(x, y, radius)


class _Heights(NamedTuple):
    """In the mean view, a cone's source and its outer rows' rays at the axis have these heights."""

    source: float
    low: float
    high: float
    orbit: float  # the source's distance from the axis

    def sees(self, distance: Floats, z: Floats) -> Floats:
        """Say whether a circle of that view would always see the points at this distance and z."""
        near, far = (
            self.source + (z - self.source) / (1 + side * distance / self.orbit) for side in (-1, 1)
        )
        return np.asarray(
            (np.minimum(near, far) >= self.low) & (np.maximum(near, far) <= self.high)
        )


def _find_heights(geom: Geometry) -> _Heights:
    rows, views = spread_indices(geom.sinogram_shape[0], 2), spread_views(describe(geom), _VIEWS)
    outer = np.median(
        trace(describe(geom), rows, views, spread_indices(geom.n_bins, 3)).point[..., 2], 1
    )
    low, high = sorted([outer[0], outer[-1]], key=np.mean)
    source = Cone.of(describe(geom).vectors).source
    orbit = describe(geom).frames.orbit_radii.mean()
    return _Heights(source[:, 2].mean(), low.max(), high.min(), orbit)


def _coarse_views(geom: Geometry) -> Indices:
    """Return some of the views. Arcs with opposite offsets are each thinned alone."""
    arcs = [np.flatnonzero(side) for side in opposite_sides(geom)]
    if not arcs:
        return spread_views(describe(geom), _VIEWS)
    return np.concatenate([arc[spread_views(describe(geom[arc]), _VIEWS // 2)] for arc in arcs])


def _coarse_copy(geom: Geometry, field: _Field, z: Floats) -> Geometry:
    """Return some of the views with a coarse detector, and a small image over the field."""
    vectors = describe(geom).vectors[_coarse_views(geom)]
    grid = {"pixel_size": 2 * _HALF_WIDTH * field.radius / (_SIDE - 1), "n_bins": _BINS}
    if not is_cone(geom):
        vectors[:, 4:] *= geom.n_bins / _BINS
        return with_vectors(geom, vectors, image_shape=_SIDE, image_center=field[:2], **grid)
    n_rows = min(geom.sinogram_shape[0], _ROWS)
    vectors[:, 6:9] *= geom.n_bins / _BINS
    vectors[:, 9:] *= max(geom.sinogram_shape[0] - 1, 1) / max(n_rows - 1, 1)
    volume = {
        "image_shape": (_SLICES, _SIDE, _SIDE),
        "image_center": (field.x, field.y, z.mean()),
        "slice_thickness": max(z[1] - z[0], 1e-6 * field.radius),
    }
    return with_vectors(geom, vectors, n_rows=n_rows, **volume, **grid)


def _chords(lines: Lines, centre: Floats, half_axes: Floats) -> Floats:
    point, direction = (lines.point - centre) / half_axes, lines.direction / half_axes
    a, b, c = (
        np.einsum("...k,...k", *pair)
        for pair in ((direction, direction), (point, direction), (point, point))
    )
    return np.asarray(2 * np.sqrt(np.maximum(b * b - a * (c - 1), 0)) / a)


def _probes(geom: Geometry, field: _Field, distances: Floats) -> tuple[Floats, Floats, float]:
    """Return the slices' heights, which of their points count, and the balls' stretch along z."""
    if not is_cone(geom):
        return np.zeros(1), np.ones((1, _SIDE, _SIDE), bool), 1.0
    heights, source = _find_heights(geom), Cone.of(describe(geom).vectors).source
    middle, half = (heights.low + heights.high) / 2, 0.4 * max(heights.high - heights.low, 0)
    depth = (geom.image_shape[0] - 1) / 2 * describe(geom).spacings[0]
    ends = np.clip(geom.image_center[2] + np.array([-depth, depth]), middle - half, middle + half)
    z = np.linspace(ends[0], ends[1], _SLICES)
    seen = heights.sees(distances, z[:, None, None])
    seen[_SLICES // 2, _SIDE // 2, _SIDE // 2] = True
    return z, seen, float(np.clip(0.5 * heights.orbit / (np.ptp(source[:, 2]) + 1e-300), 1, 1e3))


def relative_error(geom: Geometry, reconstruct: Callable[[Tensor, Geometry], Tensor]) -> float:
    """Return the largest error of `reconstruct` in the balls' cores, as a share of their value."""
    field = _find_field(geom)
    steps = np.linspace(-_HALF_WIDTH, _HALF_WIDTH, _SIDE) * field.radius
    z, seen, stretch = _probes(geom, field, np.hypot(steps, steps[:, None]))
    try:
        coarse = _coarse_copy(geom, field, z)
    except ValueError:  # no field of view lies in front of all its sources
        return np.inf
    shape = (1, *coarse.sinogram_shape)[-3:]
    lines = trace(describe(coarse), *map(np.arange, shape))
    points = np.stack(
        np.broadcast_arrays(field.x + steps, field.y - steps[:, None], z[:, None, None]), -1
    )
    scans, cores = [], []
    for x, y, radius in _BALLS * field.radius:
        centre, half_axes = (
            np.array([field.x + x, field.y + y, z.mean()]),
            radius * np.array([1, 1, stretch]),
        )
        scans.append(_chords(lines, centre, half_axes).reshape(coarse.sinogram_shape))
        cores.append(seen & (np.linalg.norm((points - centre) / half_axes, axis=-1) < _CORE))
    # The caller's tensors may be fake or on another device, and these are neither.
    with _disable_current_modes(), torch.device("cpu"), torch.no_grad():
        images = reconstruct(torch.from_numpy(np.stack(scans)), coarse).flatten()
        error = (images - 1).abs()[torch.from_numpy(np.ravel(cores))]
        return float(error.nan_to_num(np.inf).max())
