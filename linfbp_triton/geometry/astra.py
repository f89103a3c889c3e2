"""Read ASTRA's geometry dictionaries."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._util import checks
from .._util.registry import never_compiled
from .base import MIRROR_Y, MOST_VIEWS, Geometry, describe
from .beams import ConeBeam, FanBeam, ParallelBeam, VectorGeometry
from .beams.free import Beam

_KINDS = [
    kind + form for form in ("", "_vec") for kind in ("parallel", "fanflat", "cone", "parallel3d")
]


def _axis(vol_geom: Mapping[str, Any], name: str, key: str) -> tuple[int, float, float]:
    """Return the number of pixels along one of ASTRA's axes, their size, and their middle."""
    count, options = (
        checks.integer(key, vol_geom[key]),
        vol_geom.get("option", vol_geom.get("options", {})),
    )
    low, high = (
        options.get(f"WindowMin{name}", -count / 2),
        options.get(f"WindowMax{name}", count / 2),
    )
    return count, (high - low) / count, (low + high) / 2


def _image_grid(vol_geom: Mapping[str, Any], cone: bool) -> dict[str, Any]:
    if ("GridSliceCount" in vol_geom) != cone:
        wanted = "3-D, got one without" if cone else "2-D, got one with"
        raise ValueError(f"for this proj_geom, vol_geom must be {wanted} a GridSliceCount")
    rows, height, y = _axis(vol_geom, "Y", "GridRowCount")
    columns, width, x = _axis(vol_geom, "X", "GridColCount")
    if not math.isclose(width, height, rel_tol=1e-6):
        raise ValueError(f"pixels must be square, got {width:g} wide and {height:g} high")
    if not cone:
        return {"image_shape": (rows, columns), "pixel_size": width, "image_center": (x, y)}
    slices, thickness, z = _axis(vol_geom, "Z", "GridSliceCount")
    grid = {"image_shape": (slices, rows, columns), "image_center": (x, -y, z)}
    return grid | {"pixel_size": width, "slice_thickness": thickness}


def _distances(proj_geom: Mapping[str, Any]) -> dict[str, Any]:
    radius = proj_geom["DistanceOriginSource"]
    return {
        "source_to_origin": radius,
        "source_to_detector": radius + proj_geom["DistanceOriginDetector"],
    }


def _cone(proj_geom: Mapping[str, Any], grid: dict[str, Any]) -> Geometry:
    """Build a cone beam from vectors, since mirroring y reverses a circular scan's bins."""
    grid |= {"n_rows": proj_geom["DetectorRowCount"], "n_bins": proj_geom["DetectorColCount"]}
    if proj_geom["type"] == "cone_vec":
        vectors = checks.frozen_array("vectors", proj_geom["Vectors"], MOST_VIEWS)
    else:
        angles = np.atleast_1d(proj_geom["ProjectionAngles"])
        steps = {
            "bin_width": proj_geom["DetectorSpacingX"],
            "row_height": proj_geom["DetectorSpacingY"],
        }
        vectors = describe(
            ConeBeam(**grid, angles=angles, **steps, **_distances(proj_geom))
        ).vectors
    mirrored = vectors * MIRROR_Y if vectors.shape[-1:] == MIRROR_Y.shape else vectors
    return VectorGeometry(**grid, vectors=mirrored, beam="cone")


def _stack(proj_geom: Mapping[str, Any], grid: dict[str, Any]) -> Geometry:
    """Build the parallel beam of one slice, for a scan in which each row sees just its own."""
    (slices, *sides), (x, y, z) = grid["image_shape"], grid["image_center"]
    plane = {"image_shape": sides, "pixel_size": grid["pixel_size"], "image_center": (x, y)}
    plane["n_bins"], rows = proj_geom["DetectorColCount"], proj_geom["DetectorRowCount"]
    geom: Geometry
    if proj_geom["type"] == "parallel3d":
        angles = np.negative(np.atleast_1d(proj_geom["ProjectionAngles"]))  # y is mirrored
        geom = ParallelBeam(**plane, angles=angles, bin_width=proj_geom["DetectorSpacingX"])
        heights, row_step = np.zeros(3), np.array([0, 0, proj_geom["DetectorSpacingY"]])
    else:
        vectors = checks.frozen_array("vectors", proj_geom["Vectors"], MOST_VIEWS)
        if vectors.shape[1:] != MIRROR_Y.shape:
            raise ValueError(f"vectors must have shape (views, 12), got {vectors.shape}")
        points = (vectors * MIRROR_Y).reshape(-1, 4, 3)
        geom = VectorGeometry(**plane, vectors=points[:, :3, :2].reshape(-1, 6), beam="parallel")
        heights, row_step = points[:, :3, 2], points[:, 3]
    thickness = grid["slice_thickness"]
    is_level = np.allclose(heights, [0, z, 0], 0, 1e-6 * thickness)
    if rows != slices or not (is_level and np.allclose(row_step / thickness, [0, 0, 1], 0, 1e-6)):
        raise ValueError(
            f"a {proj_geom['type']} scan must turn about z, with a detector row level with each "
            f"slice; got {rows} rows for {slices} slices of {thickness:g} round z = {z:g}, and the "
            f"row step {row_step.reshape(-1, 3)[0].tolist()}"
        )
    return geom


@never_compiled
def from_astra(proj_geom: Mapping[str, Any], vol_geom: Mapping[str, Any]) -> Geometry:
    """Convert ASTRA's two dictionaries to a geometry, without importing ASTRA.

    Args:
        proj_geom: A `parallel`, `fanflat`, `cone` or `parallel3d` scan, or one of their `_vec`
            forms. The last must turn about z, with a detector row for each slice.
        vol_geom: The image's grid, which must have square pixels.

    Returns:
        A `ParallelBeam` or a `FanBeam` for the first two, and otherwise a `VectorGeometry`. For
        `parallel3d` it is the `ParallelBeam` of one slice, so that ASTRA's arrays are its batches.
    """
    try:
        kind = checks.choice("the type of proj_geom", proj_geom["type"], _KINDS)
        if kind.startswith("parallel3d"):
            return _stack(proj_geom, _image_grid(vol_geom, cone=True))
        if kind.startswith("cone"):
            return _cone(proj_geom, _image_grid(vol_geom, cone=True))
        arguments = _image_grid(vol_geom, cone=False) | {"n_bins": proj_geom["DetectorCount"]}
        if kind.endswith("_vec"):
            beam: Beam = "fan" if kind == "fanflat_vec" else "parallel"
            return VectorGeometry(**arguments, vectors=proj_geom["Vectors"], beam=beam)
        arguments["angles"] = np.atleast_1d(proj_geom["ProjectionAngles"])
        arguments["bin_width"] = proj_geom["DetectorWidth"]
        if kind == "parallel":
            return ParallelBeam(**arguments)
        return FanBeam(**arguments | _distances(proj_geom))
    except KeyError as error:
        raise ValueError(
            f"expected ASTRA's (proj_geom, vol_geom), in that order, but {error} is missing"
        ) from None
