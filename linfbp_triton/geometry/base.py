"""What every geometry has: an image grid, a detector, and the behaviour of a value."""

import dataclasses
import json
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, Self
from weakref import WeakValueDictionary

import numpy as np
import torch
from numpy.typing import NDArray

from linfbp_kernels.scan import Scan
from linfbp_kernels.views import PARALLEL, Floats

from .. import _checks
from .._formats import FORMAT_VERSION, check_version
from .coverage import find_coverage
from .description import Description
from .frames import Frames, is_bounded, kernel_views, sees_image

MOST_PIXELS_A_SIDE = 32_768
MOST_BINS = 32_768
MOST_VIEWS = 131_072

# Equal geometries share one scan, and with it the plans and device arrays of the kernels.
_SCANS: WeakValueDictionary[str, Scan] = WeakValueDictionary()


class _Described:
    _description: Description  # declared here, as it is not one of a geometry's fields


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Geometry(_Described):
    """The base of `FanBeam`, `ParallelBeam` and `VectorGeometry`: immutable and comparable."""

    image_shape: tuple[int, int]
    pixel_size: float
    n_bins: int
    image_center: tuple[float, float]

    _TYPES: ClassVar[dict[str, type["Geometry"]]] = {}  # by the name that files store

    def __init_subclass__(cls, stored_as: str | None = None) -> None:
        if stored_as:
            Geometry._TYPES[stored_as] = cls

    @property
    def n_views(self) -> int:
        return self._description.n_views

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        return self.n_views, self.n_bins

    def _set(self, **attributes: Any) -> None:
        """For constructors: a frozen dataclass refuses plain assignment."""
        for name, value in attributes.items():
            object.__setattr__(self, name, value)

    def _set_grid(self, image_shape: Any, pixel_size: Any, n_bins: Any, image_center: Any) -> None:
        if _checks.is_integer(image_shape):
            image_shape = image_shape, image_shape
        sides = _checks.pair("image_shape", image_shape, "(rows, columns) or one side")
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
        scan = _SCANS.setdefault(spec, scan)
        self._set(_description=Description(kind, len(views), frames, coverage, scan, spec))

    def _check_views(self, frames: Frames, views: Floats) -> None:
        behind = ~sees_image(frames, views, self.image_shape)
        if behind.any():
            view = np.flatnonzero(behind)[0]
            height, width = (side * self.pixel_size for side in self.image_shape)
            raise ValueError(
                f"the image and the origin must lie in front of the source, but in view {view} "
                f"the source is {frames.source_to_origin[view]:g} from the origin and the image "
                f"is {height:g} x {width:g} around {self.image_center}; check the length units"
            )
        if not is_bounded(views).all():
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

    def to_vectors(self, **changes: Any) -> torch.Tensor:
        """The source and the detector of each view, as (..., views, 6) in float64, for `vectors=`.

        The order is that of ASTRA's `_vec` geometries. `angles`, `bin_width`, `detector_offset`,
        `source_to_origin` and `source_to_detector` replace the geometry's own. Each may be a tensor
        that broadcasts against (..., views), and gradients flow back to it.
        """
        from ..vectors import to_vectors  # it runs on the ops, which are built on this module

        return to_vectors(self, changes)

    def __getitem__(self, index: Any) -> Self:
        """The same scanner at some of its views: a slice, indices or a mask."""
        if isinstance(index, torch.Tensor):
            index = index.cpu().numpy()
        try:
            views = np.atleast_1d(np.arange(self.n_views)[index])
        except IndexError as error:
            raise IndexError(f"cannot choose these of {self.n_views} views: {error}") from None
        if views.ndim != 1 or not len(views):
            raise IndexError(f"the index must choose a list of views, got shape {views.shape}")
        return type(self)(**self._arguments() | self._view_arguments(views))

    __iter__ = None  # indexing would otherwise make a geometry look like a sequence

    def _view_arguments(self, views: NDArray[np.intp]) -> dict[str, Any]:
        raise NotImplementedError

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
        if not isinstance(other, Geometry):
            return NotImplemented
        return describe(self).spec == describe(other).spec

    def __hash__(self) -> int:
        return hash(describe(self).spec)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_spec, (describe(self).spec,)

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if not isinstance(value, np.ndarray):
                return repr(value)
            if value.ndim == 1:
                return f"<{len(value)} views from {value[0]:.6g} to {value[-1]:.6g}>"
            return f"<{len(value)} views>"

        arguments = ", ".join(f"{key}={show(value)}" for key, value in self._arguments().items())
        return f"{type(self).__name__}({arguments})"


def describe(geom: Geometry) -> Description:
    return geom._description


@lru_cache(maxsize=16)
def from_spec(spec: str) -> Geometry:
    """Rebuild a geometry from its text. Pickles name this function, so it must stay here."""
    arguments = json.loads(spec)
    check_version("the geometry", arguments.pop("version"))
    return Geometry._TYPES[arguments.pop("type")](**arguments)


# `torch.load` calls only listed functions by default. This one parses JSON and checks it.
torch.serialization.add_safe_globals([from_spec])


def check_geometry(geom: Any) -> None:
    if not isinstance(geom, Geometry):
        raise TypeError(
            f"geom must be a FanBeam, ParallelBeam or VectorGeometry, got {type(geom).__name__}"
        )
