"""Define what every geometry has: an image grid, a detector, and the behaviour of a value."""

import dataclasses
import json
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar
from weakref import WeakValueDictionary

import numpy as np
import torch
from numpy.typing import NDArray
from typing_extensions import Self

from linfbp_kernels.cone import ConeScan
from linfbp_kernels.scan import Scan
from linfbp_kernels.views import ARC, FLAT, PARALLEL, WEDGE, Array, Floats

from .._util import checks
from .._util.formats import FORMAT_VERSION, check_version
from .._util.recent import Recent
from .._util.registry import never_compiled
from .axes import CONE_AXES, SLICE_AXES, Axes
from .cone import cone_views, is_bounded_cone, sees_volume
from .coverage import find_coverage, helical_coverage
from .description import Description
from .frames import Frames, is_bounded, kernel_views, sees_image, vectors_from_frames
from .gantry import Gantry, curve_views, curves, seen_slices
from .rays import all_rays

MOST_PIXELS_A_SIDE = 32_768
MOST_BINS = 32_768
MOST_VIEWS = 131_072
MOST_ROWS = MOST_VOXELS_A_SIDE = 8_192

# This mirrors a cone's vectors. In ASTRA's volumes y grows with the row, unlike in its images.
MIRROR_Y = np.tile([1.0, -1.0, 1.0], 4)

# Equal geometries share one scan, and with it the plans and device arrays of the kernels.
_SCANS: WeakValueDictionary[str, Scan] = WeakValueDictionary()


class _Described:
    """These follow from a geometry's fields, and are declared here so as not to be fields.

    They are not properties, which Dynamo cannot read on a geometry that it takes as a constant.
    """

    n_views: int
    sinogram_shape: tuple[int, ...]
    _description: Description


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Geometry(_Described, ABC):
    """A geometry says where a scan's rays run, and where its image lies among them.

    This is the base of `ParallelBeam`, `FanBeam`, `ConeBeam` and `VectorGeometry`. Geometries are
    immutable, hashable and picklable, and `dataclasses.replace` makes a changed copy. All lengths
    share one unit.

    Attributes:
        image_shape: The image's (rows, columns), or a volume's (slices, rows, columns).
        pixel_size: The side of a pixel.
        n_bins: The number of bins in a row of the detector.
        image_center: The (x, y) of the image's middle, or the (x, y, z) of a volume's.
        n_views: The number of views.
        sinogram_shape: The data's (views, bins), or (rows, views, bins) for a cone beam.
    """

    image_shape: tuple[int, ...]
    pixel_size: float
    n_bins: int
    image_center: tuple[float, ...]

    _TYPES: ClassVar[dict[str, type["Geometry"]]] = {}  # by the name that files store

    def __init_subclass__(cls, stored_as: str | None = None) -> None:
        if "__init__" in vars(cls):  # Dynamo cannot follow its NumPy
            cls.__init__ = never_compiled(cls.__init__)  # type: ignore[method-assign]
        if not stored_as:
            return
        known = Geometry._TYPES.get(stored_as, cls)
        if (known.__module__, known.__qualname__) != (cls.__module__, cls.__qualname__):
            raise TypeError(f"the name {stored_as!r} is taken by {known.__name__}")
        Geometry._TYPES[stored_as] = cls

    # A class supplies these three methods. Its constructor takes its fields by keyword, and calls
    # `_set_grid` and `_set_views`, or for a cone `_set_volume` and `_set_cone`.

    @abstractmethod
    def _to_vectors(self, changes: dict[str, Any]) -> torch.Tensor:
        """Implement `to_vectors`. `vectors.fixed_vectors` serves a class that takes no changes."""

    @abstractmethod
    def _select_views(self, views: NDArray[np.intp]) -> Self:
        """Return the same scanner at the views with these indices."""

    @abstractmethod
    def _with_margins(self, before: int, after: int) -> Self:
        """Return the same scan with this many more bins at the two ends of its detector."""

    def _with(self, **changes: Any) -> Self:
        """Build the geometry again with some of its arguments changed."""
        return type(self)(**self._arguments() | changes)

    def _set(self, **attributes: Any) -> None:
        """Assign attributes in a constructor, as a frozen dataclass refuses plain assignment."""
        for name, value in attributes.items():
            object.__setattr__(self, name, value)

    def _set_grid(self, image_shape: Any, pixel_size: Any, n_bins: Any, image_center: Any) -> None:
        """Check and keep the arguments that the geometry of every slice has."""
        if checks.is_integer(image_shape):
            image_shape = image_shape, image_shape
        sides = checks.pair("image_shape", image_shape, "(rows, columns) or one side")
        center = checks.pair("image_center", image_center, "(x, y)")
        self._set(
            image_shape=tuple(
                checks.integer("image_shape", n, 1, MOST_PIXELS_A_SIDE) for n in sides
            ),
            pixel_size=checks.number("pixel_size", pixel_size, positive=True),
            n_bins=checks.integer("n_bins", n_bins, 1, MOST_BINS),
            image_center=tuple(checks.number("image_center", v) + 0.0 for v in center),
        )

    def _set_volume(
        self, shape: Any, pixel_size: Any, thickness: Any, n_rows: Any, n_bins: Any, center: Any
    ) -> None:
        """Check and keep the arguments that every cone beam has."""
        shape = (shape,) * 3 if checks.is_integer(shape) else shape
        sides = checks.several("image_shape", shape, 3, "(slices, rows, columns) or one side")
        sides = tuple(checks.integer("image_shape", n, 1, MOST_VOXELS_A_SIDE) for n in sides)
        x, y, z = checks.several("image_center", center, 3, "(x, y, z)")
        self._set_grid(sides[1:], pixel_size, n_bins, (x, y))
        thickness = pixel_size if thickness is None else thickness
        self._set(
            image_shape=sides,
            image_center=(*self.image_center, checks.number("image_center", z) + 0.0),
            slice_thickness=checks.number("slice_thickness", thickness, positive=True),
            n_rows=checks.integer("n_rows", n_rows, 1, MOST_ROWS),
        )

    def _set_views(self, kind: int, frames: Frames) -> None:
        """Finish the geometry of a slice, given its kind of detector and its views."""
        with np.errstate(all="ignore"):
            views = kernel_views(frames, kind, self.pixel_size, self.image_center, self.n_bins)
            self._check_views(
                frames, views, sees_image(frames, views, self.image_shape), is_bounded(views)
            )
        vectors = vectors_from_frames(frames)
        self._describe(partial(Scan, kind, views), SLICE_AXES, frames, vectors)

    def _set_cone(self, frames: Frames, vectors: Floats, gantry: Gantry | None = None) -> None:
        """Finish a cone beam, given its vectors and the fan in the plane of its orbit."""
        with np.errstate(all="ignore"):
            views = cone_views(vectors, self)
            self._check_views(
                frames, views, sees_volume(views, self.image_shape), is_bounded_cone(views)
            )
        new_scan = partial(ConeScan, FLAT, views)
        if gantry is not None and gantry.is_arc:
            source = gantry.shifts + np.c_[0 * frames.cos, -frames.source_to_origin, gantry.heights]
            bins = frames.bin_width[0], frames.detector_offset[0]
            arc = curves(gantry, vars(self)["n_rows"], *bins, feed=None)
            new_scan = partial(ConeScan, ARC, curve_views(gantry, self, source), curves=arc)
        if gantry is not None and gantry.is_helical:
            new_scan = partial(new_scan, seen=seen_slices(gantry, self))
        self._describe_volume(new_scan, frames, vectors, gantry)

    def _describe_volume(
        self, new_scan: Callable[..., Scan], frames: Frames, vectors: Floats, gantry: Gantry | None
    ) -> None:
        n_rows, thickness = vars(self)["n_rows"], vars(self)["slice_thickness"]
        sizes = {"n_slices": self.image_shape[0], "n_rows": n_rows, "slice_thickness": thickness}
        sized = partial(new_scan, **sizes)
        self._describe(sized, CONE_AXES, frames, vectors, (n_rows,), (thickness,), gantry)

    def _describe(
        self,
        new_scan: Callable[..., Scan],
        axes: Axes,
        frames: Frames,
        vectors: Floats,
        rows: tuple[int, ...] = (),
        thickness: tuple[float, ...] = (),
        gantry: Gantry | None = None,
    ) -> None:
        helix = gantry if gantry is not None and gantry.is_helical else None
        coverage = helical_coverage(helix.angles) if helix else find_coverage(frames.angles)
        spec = json.dumps(self._to_dict())
        grid = self.image_shape[-2:], self.pixel_size, self.n_bins, self.image_center
        scan = new_scan(coverage.view_weights, *grid)
        if scan.kind == PARALLEL and len(coverage.directions) == 1:
            scan.view_weights /= 2  # as in any even parallel scan, the views share π
        description = Description(
            kind=scan.kind,
            axes=axes,
            spacings=(*thickness, self.pixel_size, self.pixel_size),
            frames=frames,
            vectors=vectors,
            coverage=coverage,
            scan=_SCANS.setdefault(spec, scan),
            spec=spec,
            gantry=gantry,
            is_helical=helix is not None,
        )
        shape = *rows, scan.n_views, self.n_bins
        self._set(_description=description, n_views=scan.n_views, sinogram_shape=shape)

    def _check_views(self, frames: Frames, views: Floats, in_front: Array, bounded: Array) -> None:
        if not in_front.all():
            view = np.flatnonzero(~in_front)[0]
            height, width = (side * self.pixel_size for side in self.image_shape[-2:])
            raise ValueError(
                f"the image and the origin must lie in front of the source, but in view {view} "
                f"the source is {frames.source_to_origin[view]:g} from the origin and the image "
                f"is {height:g} x {width:g} around {self.image_center}; check the length units"
            )
        if not bounded.all():
            raise ValueError(
                "the geometry's lengths must be within a factor 1e12 of each other, got a ratio "
                f"of {np.abs(views).max():g}"
            )

    def _arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments that rebuild the geometry."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def _to_dict(self) -> dict[str, Any]:
        """Return the geometry as plain values, with the version and type that files store."""
        names = {kind: name for name, kind in self._TYPES.items()}
        name = next((names[kind] for kind in type(self).__mro__ if kind in names), None)
        if name is None:
            raise TypeError(f"{type(self).__name__} must be declared with a stored_as name")
        plain = {key: np.asarray(value).tolist() for key, value in self._arguments().items()}
        return {"version": FORMAT_VERSION, "type": name, **plain}

    def to_vectors(self, **changes: Any) -> torch.Tensor:
        """Return the source and the detector of each view as a tensor, for `vectors=`.

        Args:
            **changes: New values for `angles`, or for any of the constructor's arguments that place
                the source or the detector. Each may be a tensor that broadcasts against (...,
                views), and gradients flow back to it.

        Returns:
            (..., views, 6) in float64, or (..., views, 12) for a cone beam. The columns are those
            of ASTRA's `_vec` geometries.

        Example:
            >>> offset = torch.zeros((), requires_grad=True)
            >>> lf.standard_geometry(views=90).to_vectors(detector_offset=offset).shape
            torch.Size([90, 6])
        """
        return self._to_vectors(changes)

    @never_compiled
    def rays(self) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the line that each value of a sinogram integrates along.

        Returns:
            A point on each ray, and its direction of length 1. Both are (*sinogram_shape, 2) in
            float64, as (x, y), or (*sinogram_shape, 3) for a cone beam. The point is the source
            or, in a parallel beam, where the ray is nearest to the origin.

        Example:
            >>> points, directions = lf.standard_geometry(views=90, size=64).rays()
            >>> points.shape, float(points[0, 0, 1])
            (torch.Size([90, 92, 2]), -595.0)
        """
        if self._description.kind == WEDGE:
            raise ValueError("a wedge has no rays of its own; use the helix from before widen")
        points, directions = all_rays(self._description)
        return torch.from_numpy(points), torch.from_numpy(directions)

    @never_compiled
    def __getitem__(self, index: Any) -> Self:
        """Return the same scanner at some of its views.

        Args:
            index: A slice, indices or a mask over the views.
        """
        if isinstance(index, torch.Tensor):
            index = index.cpu().numpy()
        try:
            views = np.atleast_1d(np.arange(self.n_views)[index])
        except IndexError as error:
            raise IndexError(f"cannot choose these of {self.n_views} views: {error}") from None
        if views.ndim != 1 or not len(views):
            raise IndexError(f"the index must choose a list of views, got shape {views.shape}")
        return self._select_views(views)

    __iter__ = None  # indexing would otherwise make a geometry look like a sequence

    def to_astra(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return ASTRA's (proj_geom, vol_geom), as plain dictionaries that need no ASTRA."""
        (*_, rows, columns), (x, y, *_) = self.image_shape, self.image_center
        volume: dict[str, Any] = {"GridRowCount": rows, "GridColCount": columns, "option": {}}
        sides = {"X": (x, columns * self.pixel_size), "Y": (y, rows * self.pixel_size)}
        if is_curved(self):
            raise ValueError("ASTRA has only flat detectors, got detector='arc' or a wedge")
        if isinstance(scan := self._description.scan, ConeScan):
            volume["GridSliceCount"] = scan.n_slices
            sides["Y"] = -y, rows * self.pixel_size
            sides["Z"] = self.image_center[2], scan.n_slices * scan.slice_thickness
            projection = {
                "type": "cone_vec",
                "DetectorRowCount": scan.n_rows,
                "DetectorColCount": self.n_bins,
                "Vectors": self._description.vectors * MIRROR_Y,
            }
        else:
            projection = {"DetectorCount": self.n_bins, **self._astra_projection()}
        for axis, (middle, size) in sides.items():
            volume["option"] |= {
                f"WindowMin{axis}": middle - size / 2,
                f"WindowMax{axis}": middle + size / 2,
            }
        return projection, volume

    def _astra_projection(self) -> dict[str, Any]:
        """Describe the views of a slice in ASTRA's `_vec` form, which serves any flat detector."""
        parts = self._description
        if parts.kind == ARC:
            raise ValueError("ASTRA has only flat detectors, got detector='arc'")
        kind = "parallel_vec" if parts.kind == PARALLEL else "fanflat_vec"
        return {"type": kind, "Vectors": parts.vectors.copy()}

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
    """Return what the library knows of a geometry, whatever its class."""
    return geom._description


def axes_of(geom: Geometry) -> Axes:
    return geom._description.axes


def is_cone(geom: Geometry) -> bool:
    """Say whether a scan needs the cone's method or kernels. For shapes, use `axes_of`."""
    return geom._description.axes.has_rows


def is_curved(geom: Geometry) -> bool:
    """Say whether this is a cone that no vectors can describe: an arc's, or a wedge."""
    return is_cone(geom) and geom._description.kind != FLAT


def check_not_curved(geom: Geometry) -> None:
    if is_curved(geom):
        raise ValueError("vectors describe a flat panel, so a cone with detector='arc' has none")


def is_helix(geom: Geometry) -> bool:
    """Say whether this is a helical scan as it was measured, which FBP first rebins to a wedge."""
    return geom._description.is_helical and geom._description.kind != WEDGE


@Recent
def _recent(spec: str) -> Geometry:
    arguments = json.loads(spec)
    check_version("the geometry", arguments.pop("version"))
    return Geometry._TYPES[arguments.pop("type")](**arguments)


def from_spec(spec: str) -> Geometry:
    """Rebuild a geometry from its text. Pickles name this function, so it must stay here."""
    return _recent(spec)


# `torch.load` calls only listed functions by default. This one parses JSON and checks it.
torch.serialization.add_safe_globals([from_spec])


def check_geometry(geom: Any) -> None:
    if not isinstance(geom, Geometry):
        raise TypeError(
            "geom must be a FanBeam, ParallelBeam, ConeBeam or VectorGeometry, got "
            f"{type(geom).__name__}"
        )
