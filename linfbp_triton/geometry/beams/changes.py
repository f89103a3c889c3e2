"""Derive one geometry from another: with other views, bins, rows or pixels.

These work on any class. One that has no arguments for a change becomes a `VectorGeometry`.
"""

import math
from typing import Any

import numpy as np

from linfbp_kernels.views import ARC, FLAT, PARALLEL, Floats

from ..base import Geometry, describe, is_cone
from ..cone import Cone
from ..frames import shifted_detector
from .cone import ConeBeam
from .free import VectorGeometry
from .rotating import RotatingBeam


def with_vectors(geom: Geometry, vectors: Floats, **changes: Any) -> VectorGeometry:
    """Return a geometry with the image and the bins of `geom`, and with these views."""
    parts = describe(geom)
    if parts.kind == ARC:
        raise ValueError(f"a {type(geom).__name__} with an arc detector cannot take new views")
    names = "image_shape", "pixel_size", "n_bins", "image_center", "n_rows", "slice_thickness"
    grid = {name: value for name, value in geom._arguments().items() if name in names} | changes
    if is_cone(geom):
        return VectorGeometry(**grid, vectors=vectors, beam="cone")
    return VectorGeometry(
        **grid, vectors=vectors, beam="parallel" if parts.kind == PARALLEL else "fan"
    )


def with_views(geom: Geometry, angles: Floats, vectors: Floats) -> Geometry:
    """Return the same scanner at new views: at `angles` if it only rotates, or else `vectors`."""
    if isinstance(geom, RotatingBeam):
        return geom._with(angles=angles)
    return with_vectors(geom, vectors)


def is_rolled(geom: Geometry) -> bool:
    return isinstance(geom, ConeBeam) and geom.detector_roll != 0


def with_margins(geom: Geometry, before: int, after: int) -> Geometry:
    """Return the same scan with more bins at each end. A rolled detector is made upright."""
    return geom._with_margins(before, after)


def with_rows(geom: Geometry, rows: range) -> Geometry:
    """Return a cone beam with only these rows of its detector."""
    shift = (rows.start + rows.stop - geom.sinogram_shape[0]) / 2
    if isinstance(geom, ConeBeam):
        rise, roll = shift * geom.row_height, geom.detector_roll
        return geom._with(
            n_rows=len(rows),
            detector_offset=geom.detector_offset - rise * math.sin(roll),
            row_offset=geom.row_offset + rise * math.cos(roll),
        )
    cone = Cone.of(describe(geom).vectors)
    moved = cone._replace(centre=cone.centre + shift * cone.row_step)
    return with_vectors(geom, moved.stacked(), n_rows=len(rows))


def with_slices(geom: Geometry, slices: range) -> Geometry:
    """Return a cone beam with only these slices of its volume."""
    (count, *sides), (x, y, z) = geom.image_shape, geom.image_center
    z += (slices.start + slices.stop - count) / 2 * describe(geom).spacings[0]
    return geom._with(image_shape=(len(slices), *sides), image_center=(x, y, z))


def with_padding(geom: Geometry, padding: tuple[tuple[int, int], ...]) -> Geometry:
    """Return the same scan with more pixels before and after each axis of its image."""
    shape = tuple(side + sum(ends) for side, ends in zip(geom.image_shape, padding, strict=True))
    moves = np.diff(padding)[:, 0] / 2 * describe(geom).spacings
    moves[-2] *= -1  # y falls with the row
    return geom._with(image_shape=shape, image_center=tuple(geom.image_center + moves[::-1]))


def _with_divided_steps(geom: Geometry, factors: tuple[int, ...], fewer: int) -> Geometry:
    """Divide the steps between rows, if any, and bins, except for the last `fewer` of each."""
    *by_rows, by_bins = factors
    sizes: dict[str, Any] = {"n_bins": (geom.n_bins - fewer) * by_bins + fewer}
    if by_rows:
        sizes["n_rows"] = (geom.sinogram_shape[0] - fewer) * by_rows[0] + fewer
    if isinstance(geom, ConeBeam):
        sizes["row_height"] = geom.row_height / by_rows[0]
    if isinstance(geom, RotatingBeam):
        return geom._with(bin_width=geom.bin_width / by_bins, **sizes)
    divisors = np.repeat([1, 1, by_bins, *by_rows], len(geom.image_shape))
    return with_vectors(geom, describe(geom).vectors / divisors, **sizes)


def with_finer_detector(geom: Geometry, factors: tuple[int, ...]) -> Geometry:
    """Return the scan with each step between its rows, if any, and its bins divided by a factor."""
    return _with_divided_steps(geom, factors, fewer=1)


def with_split_bins(geom: Geometry, parts: int) -> Geometry:
    """Return the scan with each bin cut into so many parts, along the rows too if it has any."""
    return _with_divided_steps(geom, (parts,) * (len(geom.sinogram_shape) - 1), fewer=0)


def fan_of_one_row(geom: Geometry) -> Geometry | None:
    """Return the fan that a cone is, if its one slice and one upright row lie in its orbit."""
    parts = describe(geom)
    if parts.kind != FLAT or geom.image_shape[0] != 1 or geom.sinogram_shape[0] != 1:
        return None
    points, (x, y, z) = parts.vectors.reshape(-1, 4, 3), geom.image_center
    is_level = np.allclose(points[:, :3, 2], [z, z, 0], 0, 1e-12 * parts.spacings[0])
    if not (is_level and (abs(points[:, 3, :2]) <= 1e-12 * abs(points[:, 3, 2:])).all()):
        return None
    grid: dict[str, Any] = {
        "image_shape": geom.image_shape[1:],
        "pixel_size": geom.pixel_size,
        "n_bins": geom.n_bins,
    }
    vectors = points[:, :3, :2].reshape(-1, 6)
    return VectorGeometry(**grid, image_center=(x, y), vectors=vectors, beam="fan")


def with_binning(geom: Geometry, by_rows: int, by_bins: int) -> Geometry:
    """Return the scan with so many rows and bins joined into one, and without the remainder."""
    sizes: dict[str, Any] = {"n_bins": geom.n_bins // by_bins}
    if is_cone(geom):
        sizes["n_rows"] = geom.sinogram_shape[0] // by_rows
        geom = with_rows(geom, range(sizes["n_rows"] * by_rows))
    bins = -(geom.n_bins % by_bins) / 2
    if not isinstance(geom, RotatingBeam):
        factors = np.repeat([1, 1, by_bins, by_rows], len(geom.image_shape))
        vectors = shifted_detector(describe(geom).vectors, bins)
        return with_vectors(geom, vectors * factors[: vectors.shape[1]], **sizes)
    shift = bins * geom.bin_width
    if isinstance(geom, ConeBeam):
        sizes["row_height"] = geom.row_height * by_rows
        sizes["row_offset"] = geom.row_offset + shift * math.sin(geom.detector_roll)
        shift *= math.cos(geom.detector_roll)
    offset = geom.detector_offset + shift
    return geom._with(bin_width=geom.bin_width * by_bins, detector_offset=offset, **sizes)
