"""Read ASTRA's geometry dictionaries."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _checks
from .base import Geometry
from .beams import FanBeam, ParallelBeam, VectorGeometry


def _image_grid(vol_geom: Mapping[str, Any]) -> dict[str, Any]:
    if "GridSliceCount" in vol_geom:
        raise ValueError("vol_geom must be 2-D, got one with a GridSliceCount")
    rows, columns = (
        _checks.integer(key, vol_geom[key]) for key in ("GridRowCount", "GridColCount")
    )
    window = vol_geom.get("option", vol_geom.get("options", {}))
    left, right = window.get("WindowMinX", -columns / 2), window.get("WindowMaxX", columns / 2)
    bottom, top = window.get("WindowMinY", -rows / 2), window.get("WindowMaxY", rows / 2)
    width, height = (right - left) / columns, (top - bottom) / rows
    if not math.isclose(width, height, rel_tol=1e-6):
        raise ValueError(f"pixels must be square, got {width:g} wide and {height:g} high")
    center = ((left + right) / 2, (bottom + top) / 2)
    return {"image_shape": (rows, columns), "pixel_size": width, "image_center": center}


def from_astra(proj_geom: Mapping[str, Any], vol_geom: Mapping[str, Any]) -> Geometry:
    """The geometry of ASTRA's `parallel`, `fanflat`, `parallel_vec` or `fanflat_vec` scan."""
    try:
        kinds = ("parallel", "fanflat", "parallel_vec", "fanflat_vec")
        kind = _checks.choice("the type of proj_geom", proj_geom["type"], kinds)
        arguments = _image_grid(vol_geom) | {"n_bins": proj_geom["DetectorCount"]}
        if kind.endswith("_vec"):
            beam = "fan" if kind == "fanflat_vec" else "parallel"
            return VectorGeometry(**arguments, vectors=proj_geom["Vectors"], beam=beam)
        arguments["angles"] = np.atleast_1d(proj_geom["ProjectionAngles"])
        arguments["bin_width"] = proj_geom["DetectorWidth"]
        if kind == "parallel":
            return ParallelBeam(**arguments)
        radius = proj_geom["DistanceOriginSource"]
        distance = radius + proj_geom["DistanceOriginDetector"]
        return FanBeam(**arguments, source_to_origin=radius, source_to_detector=distance)
    except KeyError as error:
        raise ValueError(
            f"expected ASTRA's (proj_geom, vol_geom), in that order, but {error} is missing"
        ) from None
