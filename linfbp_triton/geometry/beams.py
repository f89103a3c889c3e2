"""The geometries that users build."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from linfbp_kernels.views import ARC, FLAT, PARALLEL, Floats

from .. import _checks
from .base import MOST_VIEWS, Geometry, describe
from .frames import Frames, even_frames, frames_from_vectors, shifted_detector, vectors_from_frames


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
            return _astra_vectors(vectors_from_frames(describe(self).frames), describe(self).kind)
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
        radius = _checks.number("source_to_origin", source_to_origin, positive=True)
        distance = _checks.number("source_to_detector", source_to_detector, positive=True)
        if distance < radius:
            raise ValueError(
                f"source_to_detector must be at least source_to_origin ({radius:g}), got "
                f"{distance:g}; it is measured from the source, not from the origin"
            )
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
class VectorGeometry(Geometry, stored_as="vectors"):
    """A scan with a flat detector placed freely in each view.

    `vectors` is (views, 6), as in ASTRA's `fanflat_vec` and `parallel_vec`: the source (`beam` is
    "fan") or the ray direction ("parallel"), the detector's centre, and the step between bins.
    """

    vectors: Floats
    beam: str

    def __init__(
        self,
        *,
        image_shape: int | Sequence[int],
        pixel_size: float,
        vectors: ArrayLike,
        n_bins: int,
        beam: str,
        image_center: Sequence[float] = (0.0, 0.0),
    ) -> None:
        self._set_grid(image_shape, pixel_size, n_bins, image_center)
        array = _checks.frozen_array("vectors", vectors)
        if array.ndim != 2 or array.shape[1] != 6:
            raise ValueError(f"vectors must have shape (views, 6), got {array.shape}")
        _checks.integer("the number of views", len(array), 1, MOST_VIEWS)
        kind = FLAT if _checks.choice("beam", beam, ("fan", "parallel")) == "fan" else PARALLEL
        _check_crossing(array, kind)
        self._set(vectors=array, beam=beam)
        self._set_views(kind, frames_from_vectors(array, kind))

    def _view_arguments(self, views: NDArray[np.intp]) -> dict[str, Any]:
        return {"vectors": self.vectors[views]}

    def _astra_projection(self) -> dict[str, Any]:
        return _astra_vectors(self.vectors.copy(), describe(self).kind)


def with_views(geom: Geometry, angles: Floats, frames: Frames) -> Geometry:
    """The same scanner at other views: `angles` if it only rotates, or else `frames`."""
    if isinstance(geom, _Rotating):
        return type(geom)(**geom._arguments() | {"angles": angles})
    return type(geom)(**geom._arguments() | {"vectors": vectors_from_frames(frames)})


def with_margins(geom: Geometry, before: int, after: int) -> Geometry:
    """The same scan on a detector with more bins at each end."""
    arguments = geom._arguments() | {"n_bins": before + geom.n_bins + after}
    shift = (after - before) / 2
    if isinstance(geom, _Rotating):
        arguments["detector_offset"] += shift * geom.bin_width
    else:
        arguments["vectors"] = shifted_detector(arguments["vectors"], shift)
    return type(geom)(**arguments)
