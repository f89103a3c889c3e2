"""The geometries that users build."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from linfbp_kernels.views import ARC, FLAT, PARALLEL, Floats

from .. import _checks
from .base import MOST_VIEWS, Geometry, describe
from .cone import Cone, Panel, cone_vectors, fan_in_orbit
from .frames import even_frames, frames_from_vectors, shifted_detector

_MOST_ROLL = np.pi / 4


def _astra_vectors(vectors: Floats, kind: int) -> dict[str, Any]:
    return {"type": "parallel_vec" if kind == PARALLEL else "fanflat_vec", "Vectors": vectors}


def _check_crossing(vectors: Floats, kind: int) -> None:
    first, centre, step = (vectors[:, ::2] + 1j * vectors[:, 1::2]).T
    towards = first if kind == PARALLEL else centre - first
    flat = np.abs((towards * step.conj()).imag) <= 1e-12 * np.abs(towards) * np.abs(step)
    if flat.any():
        raise ValueError(
            "each view needs a bin step that is not zero and rays that cross the detector, got "
            f"{vectors[flat][0].tolist()} in view {np.flatnonzero(flat)[0]}"
        )


def _check_cone_crossing(vectors: Floats) -> None:
    source, centre, bin_step, row_step = Cone.of(vectors)
    sides = np.stack([centre - source, bin_step, row_step], 1)
    flat = np.abs(np.linalg.det(sides)) <= 1e-12 * np.linalg.norm(sides, axis=2).prod(1)
    if flat.any():
        raise ValueError(
            "each view needs two steps that span a detector, and a source outside its plane, "
            f"got {vectors[flat][0].tolist()} in view {np.flatnonzero(flat)[0]}"
        )


def _distances(source_to_origin: Any, source_to_detector: Any) -> tuple[float, float]:
    radius = _checks.number("source_to_origin", source_to_origin, positive=True)
    distance = _checks.number("source_to_detector", source_to_detector, positive=True)
    if distance < radius:
        raise ValueError(
            f"source_to_detector must be at least source_to_origin ({radius:g}), got "
            f"{distance:g}; it is measured from the source, not from the origin"
        )
    return radius, distance


@dataclass(frozen=True, init=False, eq=False, repr=False)
class _Rotating(Geometry):
    """A fixed detector that turns about the origin."""

    angles: Floats
    bin_width: float
    detector_offset: float

    _PERIOD: ClassVar[float]

    def _even_angles(self, count: int) -> Floats:
        return np.arange(count, dtype=np.float64) * (self._PERIOD / count)

    def _set_detector(self, angles: Any, bin_width: Any, detector_offset: Any) -> None:
        if _checks.is_integer(angles):
            angles = self._even_angles(
                _checks.integer("the number of angles", angles, 1, MOST_VIEWS)
            )
        angles = _checks.frozen_array("angles", angles)
        if angles.ndim != 1:
            raise ValueError(
                f"angles must be an integer count or a 1-D array, got shape {angles.shape}"
            )
        _checks.integer("the number of angles", len(angles), 1, MOST_VIEWS)
        self._set(
            angles=angles,
            bin_width=_checks.number("bin_width", bin_width, positive=True),
            detector_offset=_checks.number("detector_offset", detector_offset) + 0.0,
        )

    def _arguments(self) -> dict[str, Any]:
        count = len(self.angles)
        even = np.array_equal(self.angles, self._even_angles(count))
        return super()._arguments() | ({"angles": count} if even else {})

    def _view_arguments(self, views: NDArray[np.intp]) -> dict[str, Any]:
        return {"angles": self.angles[views]}

    def _astra_projection(self) -> dict[str, Any]:
        if self.detector_offset:
            return _astra_vectors(describe(self).vectors.copy(), describe(self).kind)
        return {
            "type": "parallel" if describe(self).kind == PARALLEL else "fanflat",
            "DetectorWidth": self.bin_width,
            "ProjectionAngles": self.angles.copy(),
        }


@dataclass(frozen=True, init=False, eq=False, repr=False)
class ParallelBeam(_Rotating, stored_as="parallel"):
    """A parallel-beam scan. `angles` is an array in radians, or a count spread evenly over π."""

    _PERIOD = np.pi

    def __init__(
        self,
        *,
        image_shape: int | Sequence[int],
        pixel_size: float = 1.0,
        angles: ArrayLike,
        n_bins: int,
        bin_width: float = 1.0,
        detector_offset: float = 0.0,
        image_center: Sequence[float] = (0.0, 0.0),
    ) -> None:
        self._set_grid(image_shape, pixel_size, n_bins, image_center)
        self._set_detector(angles, bin_width, detector_offset)
        self._set_views(PARALLEL, even_frames(self.angles, self.bin_width, self.detector_offset))


@dataclass(frozen=True, init=False, eq=False, repr=False)
class FanBeam(_Rotating, stored_as="fan"):
    """A fan-beam scan. `angles` is an array in radians, or a count spread evenly over 2π.

    `detector` is "flat" or "arc". On an arc, `bin_width` and `detector_offset` are arc lengths.
    """

    source_to_origin: float
    source_to_detector: float
    detector: str

    _PERIOD = 2 * np.pi

    def __init__(
        self,
        *,
        image_shape: int | Sequence[int],
        pixel_size: float,
        angles: ArrayLike,
        n_bins: int,
        bin_width: float,
        source_to_origin: float,
        source_to_detector: float,
        detector_offset: float = 0.0,
        image_center: Sequence[float] = (0.0, 0.0),
        detector: str = "flat",
    ) -> None:
        self._set_grid(image_shape, pixel_size, n_bins, image_center)
        self._set_detector(angles, bin_width, detector_offset)
        radius, distance = _distances(source_to_origin, source_to_detector)
        kind = ARC if _checks.choice("detector", detector, ("flat", "arc")) == "arc" else FLAT
        half_fan = (self.n_bins * self.bin_width / 2 + abs(self.detector_offset)) / distance
        if kind == ARC and half_fan >= np.pi / 2:
            raise ValueError(
                "an arc detector must stay within 90 degrees of the central ray, got "
                f"{np.degrees(half_fan):.1f}"
            )
        self._set(source_to_origin=radius, source_to_detector=distance, detector=detector)
        frames = even_frames(self.angles, self.bin_width, self.detector_offset, radius, distance)
        self._set_views(kind, frames)

    def _astra_projection(self) -> dict[str, Any]:
        if describe(self).kind == ARC:
            raise ValueError("ASTRA has only flat detectors, got detector='arc'")
        distances = {
            "DistanceOriginSource": self.source_to_origin,
            "DistanceOriginDetector": self.source_to_detector - self.source_to_origin,
        }
        return super()._astra_projection() | ({} if self.detector_offset else distances)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class ConeBeam(_Rotating, stored_as="cone"):
    """A circular cone-beam scan with a flat panel. `angles` is as in `FanBeam`.

    Projections are (rows, views, bins) and volumes (slices, H, W); z grows with rows and slices.
    `slice_thickness` and `row_height` default to `pixel_size` and `bin_width`. The offsets place
    the panel's centre, about which `detector_roll`, in radians, turns its bins towards +z.
    """

    source_to_origin: float
    source_to_detector: float
    n_rows: int
    slice_thickness: float
    row_height: float
    row_offset: float
    detector_roll: float

    _PERIOD = 2 * np.pi

    def __init__(
        self,
        *,
        image_shape: int | Sequence[int],
        pixel_size: float,
        angles: ArrayLike,
        n_rows: int,
        n_bins: int,
        bin_width: float,
        source_to_origin: float,
        source_to_detector: float,
        slice_thickness: float | None = None,
        row_height: float | None = None,
        detector_offset: float = 0.0,
        row_offset: float = 0.0,
        detector_roll: float = 0.0,
        image_center: Sequence[float] = (0.0, 0.0, 0.0),
    ) -> None:
        self._set_volume(image_shape, pixel_size, slice_thickness, n_rows, n_bins, image_center)
        self._set_detector(angles, bin_width, detector_offset)
        radius, distance = _distances(source_to_origin, source_to_detector)
        panel = Panel(
            _checks.number("row_height", bin_width if row_height is None else row_height, True),
            _checks.number("row_offset", row_offset) + 0.0,
            _checks.number("detector_roll", detector_roll) + 0.0,
        )
        if abs(panel.detector_roll) > _MOST_ROLL:
            raise ValueError(
                f"detector_roll is in radians and at most π/4 either way, got {detector_roll:g}; "
                "for a horizontal axis, transpose the projections"
            )
        self._set(source_to_origin=radius, source_to_detector=distance, **panel._asdict())
        frames = even_frames(self.angles, self.bin_width, self.detector_offset, radius, distance)
        vectors = cone_vectors(frames, Panel(*np.outer(panel, np.ones(len(self.angles)))))
        upright = self._upright_arguments()
        level = even_frames(
            self.angles, upright["bin_width"], upright["detector_offset"], radius, distance
        )
        self._set_cone(level, vectors, self.n_rows, self.slice_thickness)

    def _upright_arguments(self) -> dict[str, float]:
        """The unrolled panel that shares the middle column's heights, and its place at v = 0."""
        cos, tan = math.cos(self.detector_roll), math.tan(self.detector_roll)
        return {
            "bin_width": self.bin_width / cos,
            "row_height": self.row_height * cos,
            "detector_offset": self.detector_offset + self.row_offset * tan,
            "detector_roll": 0.0,
        }


@dataclass(frozen=True, init=False, eq=False, repr=False)
class VectorGeometry(Geometry, stored_as="vectors"):
    """A scan with a flat detector placed freely in each view.

    `vectors` is (views, 6), as in ASTRA's `fanflat_vec` and `parallel_vec`: the source (`beam` is
    "fan") or the ray direction ("parallel"), the detector's centre, and the step between bins.
    For "cone" it is (views, 12), as in `cone_vec`, and ends with the step between rows. `n_rows`
    and `slice_thickness` are then as in `ConeBeam`.
    """

    vectors: Floats
    beam: str
    n_rows: int | None = None
    slice_thickness: float | None = None

    def __init__(
        self,
        *,
        image_shape: int | Sequence[int],
        pixel_size: float,
        vectors: ArrayLike,
        n_bins: int,
        beam: str,
        image_center: Sequence[float] | None = None,
        n_rows: int | None = None,
        slice_thickness: float | None = None,
    ) -> None:
        cone = _checks.choice("beam", beam, ("fan", "parallel", "cone")) == "cone"
        center = (0.0,) * (2 + cone) if image_center is None else image_center
        array, columns = _checks.frozen_array("vectors", vectors), 12 if cone else 6
        if array.ndim != 2 or array.shape[1] != columns:
            raise ValueError(
                f"vectors must have shape (views, {columns}) for beam={beam!r}, got {array.shape}"
            )
        _checks.integer("the number of views", len(array), 1, MOST_VIEWS)
        self._set(vectors=array, beam=beam)
        if cone:
            self._set_volume(image_shape, pixel_size, slice_thickness, n_rows, n_bins, center)
            _check_cone_crossing(array)
            assert self.n_rows
            assert self.slice_thickness
            self._set_cone(fan_in_orbit(array), array, self.n_rows, self.slice_thickness)
            return
        if n_rows is not None or slice_thickness is not None:
            raise ValueError(f"n_rows and slice_thickness are for beam='cone', got beam={beam!r}")
        self._set_grid(image_shape, pixel_size, n_bins, center)
        kind = FLAT if beam == "fan" else PARALLEL
        _check_crossing(array, kind)
        self._set_views(kind, frames_from_vectors(array, kind))

    def _view_arguments(self, views: NDArray[np.intp]) -> dict[str, Any]:
        return {"vectors": self.vectors[views]}

    def _astra_projection(self) -> dict[str, Any]:
        return _astra_vectors(self.vectors.copy(), describe(self).kind)


def with_views(geom: Geometry, angles: Floats, vectors: Floats) -> Geometry:
    """The same scanner at other views: `angles` if it only rotates, or else `vectors`."""
    views = {"angles": angles} if isinstance(geom, _Rotating) else {"vectors": vectors}
    return type(geom)(**geom._arguments() | views)


def is_rolled(geom: Geometry) -> bool:
    return isinstance(geom, ConeBeam) and geom.detector_roll != 0


def with_margins(geom: Geometry, before: int, after: int) -> Geometry:
    """The same scan on a detector with more bins at each end. A rolled one is made upright."""
    arguments = geom._arguments() | {"n_bins": before + geom.n_bins + after}
    shift = (after - before) / 2
    if isinstance(geom, ConeBeam):
        arguments |= geom._upright_arguments()
    if isinstance(geom, _Rotating):
        arguments["detector_offset"] += shift * arguments["bin_width"]
    else:
        arguments["vectors"] = shifted_detector(arguments["vectors"], shift)
    return type(geom)(**arguments)


def with_rows(geom: Geometry, rows: range) -> Geometry:
    """A cone beam on only these rows of its detector."""
    arguments = geom._arguments()
    shift = (rows.start + rows.stop - arguments["n_rows"]) / 2
    if isinstance(geom, ConeBeam):
        arguments["detector_offset"] -= shift * geom.row_height * math.sin(geom.detector_roll)
        arguments["row_offset"] += shift * geom.row_height * math.cos(geom.detector_roll)
    else:
        cone = Cone.of(arguments["vectors"])
        arguments["vectors"] = cone._replace(centre=cone.centre + shift * cone.row_step).stacked()
    return type(geom)(**arguments | {"n_rows": len(rows)})


def with_slices(geom: Geometry, slices: range) -> Geometry:
    """A cone beam with only these slices of its volume."""
    arguments, (count, *sides), (x, y, z) = geom._arguments(), geom.image_shape, geom.image_center
    z += (slices.start + slices.stop - count) / 2 * arguments["slice_thickness"]
    return type(geom)(
        **arguments | {"image_shape": (len(slices), *sides), "image_center": (x, y, z)}
    )
