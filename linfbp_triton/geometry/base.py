"""What every geometry has: an image grid, a detector, and the behaviour of a value."""

import dataclasses
import json
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar
from weakref import WeakValueDictionary

import numpy as np

from linfbp_kernels.scan import PARALLEL, Floats, Scan

from .. import _checks
from .coverage import Coverage, find_coverage
from .frames import Frames, kernel_views

FORMAT_VERSION = 1
MOST_PIXELS_A_SIDE = 32_768
MOST_BINS = 32_768
MOST_VIEWS = 131_072

# Equal geometries share one scan, and with it the plans and device arrays of the kernels.
_SCANS: WeakValueDictionary[str, Scan] = WeakValueDictionary()


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Geometry:
    """The base of `FanBeam`, `ParallelBeam` and `VectorGeometry`: immutable and comparable."""

    image_shape: tuple[int, int]
    pixel_size: float
    n_bins: int
    image_center: tuple[float, float]

    # These are set for each instance; ClassVar only keeps them out of the dataclass's fields.
    n_views: ClassVar[int]
    sinogram_shape: ClassVar[tuple[int, int]]
    _kind: ClassVar[int]
    _frames: ClassVar[Frames]
    _coverage: ClassVar[Coverage]
    _scan: ClassVar[Scan]
    _spec: ClassVar[str]  # the whole geometry as text, which a registered op can take

    _TYPES: ClassVar[dict[str, type["Geometry"]]] = {}  # by the name that files store

    def __init_subclass__(cls, stored_as: str | None = None) -> None:
        if stored_as:
            Geometry._TYPES[stored_as] = cls

    def _set(self, **attributes: Any) -> None:
        vars(self).update(attributes)

    def _set_grid(self, image_shape: Any, pixel_size: Any, n_bins: Any, image_center: Any) -> None:
        sides = _checks.pair("image_shape", image_shape, "(rows, columns)")
        center = _checks.pair("image_center", image_center, "(x, y)")
        self._set(
            image_shape=tuple(
                _checks.integer("image_shape", n, 1, MOST_PIXELS_A_SIDE) for n in sides
            ),
            pixel_size=_checks.number("pixel_size", pixel_size, positive=True),
            n_bins=_checks.integer("n_bins", n_bins, 1, MOST_BINS),
            image_center=tuple(_checks.number("image_center", v) + 0.0 for v in center),
        )

    def _set_views(self, kind: int, frames: Frames) -> None:
        with np.errstate(all="ignore"):
            views = kernel_views(frames, kind, self.pixel_size, self.image_center, self.n_bins)
        self._check_views(frames, views)
        coverage = find_coverage(frames.angles)
        weights = coverage.view_weights
        if kind == PARALLEL and len(coverage.directions) == 1:
            weights = weights / 2  # as in any even parallel scan, the views share π
        spec = json.dumps(self._to_dict())
        scan = Scan(kind, views, weights, self.image_shape, self.pixel_size, self.n_bins)
        self._set(
            n_views=len(views),
            sinogram_shape=(len(views), self.n_bins),
            _kind=kind,
            _frames=frames,
            _coverage=coverage,
            _spec=spec,
            _scan=_SCANS.setdefault(spec, scan),
        )

    def _check_views(self, frames: Frames, views: Floats) -> None:
        # Joseph's weights reach one pixel past the outer centres.
        nearest = views[:, 5] - np.abs(views[:, 3:5]) @ ((np.array(self.image_shape) + 1) / 2)
        behind = (frames.source_to_origin <= 0) | (nearest <= 0)
        if behind.any():
            view = np.flatnonzero(behind)[0]
            height, width = (side * self.pixel_size for side in self.image_shape)
            raise ValueError(
                f"the image and the origin must lie in front of the source, but in view {view} "
                f"the source is {frames.source_to_origin[view]:g} from the origin and the image "
                f"is {height:g} x {width:g} around {self.image_center}; check the length units"
            )
        if not np.abs(views).max() < 1e12:
            raise ValueError(
                "the geometry's lengths must be within a factor 1e12 of each other, got a ratio "
                f"of {np.abs(views).max():g}"
            )

    def _arguments(self) -> dict[str, Any]:
        """Arguments that rebuild the geometry."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _to_dict(self) -> dict[str, Any]:
        name = next(name for name, kind in self._TYPES.items() if isinstance(self, kind))
        plain = {key: np.asarray(value).tolist() for key, value in self._arguments().items()}
        return {"version": FORMAT_VERSION, "type": name, **plain}

    def to_astra(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """ASTRA's (proj_geom, vol_geom). They are plain dictionaries, so ASTRA is not needed."""
        (rows, columns), (x, y) = self.image_shape, self.image_center
        half_width, half_height = columns * self.pixel_size / 2, rows * self.pixel_size / 2
        window = {
            "WindowMinX": x - half_width,
            "WindowMaxX": x + half_width,
            "WindowMinY": y - half_height,
            "WindowMaxY": y + half_height,
        }
        volume = {"GridRowCount": rows, "GridColCount": columns, "option": window}
        return {"DetectorCount": self.n_bins, **self._astra_projection()}, volume

    def _astra_projection(self) -> dict[str, Any]:
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        return self._spec == other._spec if isinstance(other, Geometry) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._spec)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_spec, (self._spec,)

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if not isinstance(value, np.ndarray):
                return repr(value)
            if value.ndim == 1:
                return f"<{len(value)} views from {value[0]:.6g} to {value[-1]:.6g}>"
            return f"<{len(value)} views>"

        arguments = ", ".join(f"{key}={show(value)}" for key, value in self._arguments().items())
        return f"{type(self).__name__}({arguments})"


@lru_cache(maxsize=16)
def from_spec(spec: str) -> Geometry:
    """Rebuild a geometry from its text. Pickles name this function, so it must stay here."""
    arguments = json.loads(spec)
    version = arguments.pop("version")
    if version != FORMAT_VERSION:
        raise ValueError(
            f"this release reads geometries of version {FORMAT_VERSION}, got version {version}; "
            "upgrade linfbp_triton"
        )
    return Geometry._TYPES[arguments.pop("type")](**arguments)


def check_geometry(geom: Any) -> None:
    if not isinstance(geom, Geometry):
        raise TypeError(
            f"geom must be a FanBeam, ParallelBeam or VectorGeometry, got {type(geom).__name__}"
        )
