"""Build a geometry from settings: a geometry file's keys, which flags and instruments share."""

import difflib
import inspect
import math
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._util import checks
from .._util.formats import FORMAT_VERSION, check_version
from ..geometry.base import MOST_BINS, MOST_ROWS, MOST_VIEWS, MOST_VOXELS_A_SIDE, Geometry, describe
from ..geometry.beams import ConeBeam
from .files.errors import FileError
from .files.text import read_lines

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

Settings = dict[str, Any]

ANGLE_KEYS = ("angles", "degrees", "degree_range")
OFFSET_KEYS = ("detector_offset", "axis_bin")
ROLL_KEYS = ("detector_roll", "roll_degrees")
HEIGHT_KEYS = ("feed", "heights")
DEPTH_KEYS = ("slices", "center_z")


def arguments_of(kind: str) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(Geometry._TYPES[kind]).parameters


def read_settings(path: Path) -> Settings:
    """Return the file's keys and values, in lower case and without its version."""
    try:
        settings = tomllib.loads("\n".join(read_lines(path, "a geometry file")))
    except tomllib.TOMLDecodeError as error:
        raise FileError(f"{path} is not a whole TOML file: {error}") from error
    version = settings.pop("version", None)
    if version is not None:
        check_version(path, version)
    keys = sorted(
        {"version", "type", *ANGLE_KEYS, *OFFSET_KEYS, *ROLL_KEYS, *DEPTH_KEYS}.union(
            *map(arguments_of, Geometry._TYPES)
        )
    )
    for key in settings:
        if key not in keys:
            close = difflib.get_close_matches(key, keys, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(keys)}"
            raise FileError(f"{path} has the unknown key {key!r}; {hint}")
    if version is None:
        raise FileError(f"{path} needs the line 'version = {FORMAT_VERSION}'")
    return settings


def _resolve_angles(settings: Settings) -> None:
    """Replace `degrees` or `degree_range` with `angles` in radians."""
    if "degrees" in settings:
        if "angles" in settings or "degree_range" in settings:
            raise ValueError("give degrees, or angles with an optional degree_range, not both")
        degrees = checks.frozen_array("degrees", settings.pop("degrees"), MOST_VIEWS)
        settings["angles"] = np.radians(degrees)
    elif "degree_range" in settings:
        ends = checks.pair("degree_range", settings.pop("degree_range"), "(first, last)")
        count = checks.integer("with degree_range, angles", settings.get("angles"), 1, MOST_VIEWS)
        first, last = (checks.number("degree_range", end) for end in ends)
        settings["angles"] = np.radians(np.linspace(first, last, count))


def _fill_defaults(settings: Settings, kind: str) -> None:
    """Default to a square image as wide as the detector, with a pixel for each bin."""
    if kind == "parallel":
        settings.setdefault("bin_width", 1.0)
    if "n_bins" in settings:
        side = checks.integer("n_bins", settings["n_bins"], 1, MOST_BINS)
        if (
            is_cone_beam(settings | {"type": kind})
            and "image_shape" not in settings
            and side > MOST_VOXELS_A_SIDE
        ):
            raise ValueError(
                f"a volume with a voxel for each of {side} bins would be too wide, so give an "
                f"image_shape of at most {MOST_VOXELS_A_SIDE} a side"
            )
        settings.setdefault("image_shape", (side, side))
    lengths = ("bin_width", "source_to_origin", "source_to_detector")[
        : 3 if kind in ("fan", "cone") else 1
    ]
    if all(name in settings for name in lengths):
        width, *distances = (checks.number(name, settings[name], True) for name in lengths)
        settings.setdefault(
            "pixel_size", width * distances[0] / distances[1] if distances else width
        )
    if "axis_bin" in settings and {"n_bins", "bin_width"} <= settings.keys():
        if "detector_offset" in settings:
            raise ValueError("give axis_bin or detector_offset, not both")
        middle = (checks.integer("n_bins", settings["n_bins"]) - 1) / 2
        axis = checks.number("axis_bin", settings.pop("axis_bin"))
        width = checks.number("bin_width", settings["bin_width"])
        # On a rolled panel, the axis is given where it crosses the middle row.
        roll = checks.number("detector_roll", settings.get("detector_roll", 0))
        settings["detector_offset"] = (middle - axis) * width * math.cos(roll)


def resolve_roll(settings: Settings) -> None:
    if "roll_degrees" in settings:
        if "detector_roll" in settings:
            raise ValueError("give roll_degrees or detector_roll, not both")
        settings["detector_roll"] = math.radians(
            checks.number("roll_degrees", settings.pop("roll_degrees"))
        )


def _default_slices(settings: Settings) -> int:
    """Return the number of slices that the detector sees at the axis."""
    names = "source_to_origin", "source_to_detector", "bin_width", "pixel_size", "n_rows"
    n_rows = checks.integer("n_rows", settings.get("n_rows", 1), 1, MOST_ROWS)
    if not all(name in settings for name in names):
        return n_rows
    radius, distance, width, size, rows = (
        checks.number(name, settings[name], True) for name in names
    )
    height = checks.number("row_height", settings.get("row_height", width), True)
    thickness = checks.number("slice_thickness", settings.get("slice_thickness", size), True)
    count = rows * height * radius / distance / thickness
    if count > MOST_VOXELS_A_SIDE + 0.5:
        raise ValueError(
            f"with a row_height of {height:g} and a slice_thickness of {thickness:g}, the detector "
            f"sees {count:.4g} slices; give slices, which may be at most {MOST_VOXELS_A_SIDE}"
        )
    return max(round(count), 1)


def _fill_depth(settings: Settings) -> None:
    """Complete a cone's shape and centre from `slices` and `center_z`, or their defaults."""
    shape, center = settings.get("image_shape"), settings.get("image_center", (0.0, 0.0))
    if checks.is_integer(shape):
        shape = settings["image_shape"] = [shape] * 3
    if isinstance(shape, list | tuple) and len(shape) in (2, 3):
        if "slices" in settings:
            depth = checks.integer("slices", settings.pop("slices"), 1, MOST_VOXELS_A_SIDE)
        else:
            depth = shape[0] if len(shape) == 3 else _default_slices(settings)
        settings["image_shape"] = depth, *shape[-2:]
    if isinstance(center, list | tuple) and len(center) in (2, 3):
        settings["image_center"] = *center[:2], settings.pop("center_z", (*center, 0.0)[2])


def _along_heights(geom: ConeBeam, given: Mapping[str, Any]) -> ConeBeam:
    """Centre a default volume on the heights, and give it the slices that a helix passes."""
    if (gantry := describe(geom).gantry) is None:
        return geom
    (count, *sides), (x, y, z) = geom.image_shape, geom.image_center
    if np.size(given.get("image_center", (0, 0))) == 2 and "center_z" not in given:
        z = (gantry.heights.min() + gantry.heights.max()) / 2
    if (
        gantry.is_helical
        and np.size(given.get("image_shape", (0, 0))) == 2
        and "slices" not in given
    ):
        half_fan = np.abs(
            describe(geom).frames.fan_angles(
                describe(geom).kind, geom.n_bins, np.array([0.0, geom.n_bins - 1])
            )
        ).max()
        length = np.ptp(gantry.heights) - abs(gantry.line[0]) * (1 + 2 * half_fan / np.pi)
        count = max(math.floor(length / geom.slice_thickness), 1)
    return replace(geom, image_shape=(count, *sides), image_center=(x, y, z))


def is_cone_beam(settings: Mapping[str, Any]) -> bool:
    return "cone" in (settings.get("type"), settings.get("beam"))


def build_geometry(given: Mapping[str, Any]) -> Geometry:
    """Build a geometry from the keys of a file, with defaults for those left out."""
    settings = dict(given)
    public = [name for name in Geometry._TYPES if not name.startswith("_")]
    kind = checks.choice("the geometry's type", settings.pop("type", None), public)
    _resolve_angles(settings)
    resolve_roll(settings)
    _fill_defaults(settings, kind)
    if is_cone_beam(given):
        _fill_depth(settings)
    arguments = arguments_of(kind)
    missing = [key for key, p in arguments.items() if p.default is p.empty and key not in settings]
    if missing:
        causes = [key for key in missing if key not in ("image_shape", "pixel_size")] or missing
        raise ValueError(f"a geometry of type {kind!r} needs {', '.join(causes)}")
    if extra := [key for key in settings if key not in arguments]:
        raise ValueError(f"a geometry of type {kind!r} has no {', '.join(extra)}")
    geom = Geometry._TYPES[kind](**settings)
    return _along_heights(geom, given) if isinstance(geom, ConeBeam) else geom


def override(settings: Settings, newer: Settings, views: int) -> Settings:
    """Merge `newer` into `settings`. A key also displaces other ways of saying the same thing."""
    displaced = [
        key
        for keys in (ANGLE_KEYS, OFFSET_KEYS, ROLL_KEYS, HEIGHT_KEYS)
        if newer.keys() & keys
        for key in keys
    ]
    merged = {key: value for key, value in settings.items() if key not in displaced} | newer
    if "degree_range" in newer and settings.keys() & ANGLE_KEYS:
        older: Any = settings.get("angles", settings.get("degrees", views))
        merged.setdefault("angles", older if isinstance(older, int) else len(older))
    return merged
