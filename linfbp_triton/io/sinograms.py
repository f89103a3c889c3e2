"""A file of sinograms, read a few slices at a time as line integrals."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._extras import require
from . import dataset
from .arrays import Arrays, LazyArray, choose_array, open_arrays
from .errors import FileError

_COUNTS, _FLATS, _DARKS, _THETA = (
    f"exchange/{n}" for n in ("data", "data_white", "data_dark", "theta")
)


def _bridge_dead_bins(sinograms: NDArray[Any], path: Path) -> None:
    dead = ~np.isfinite(sinograms)
    if dead.any():
        warnings.warn(f"{path} has dead bins, which take their neighbours' values", stacklevel=2)
    bins = np.arange(sinograms.shape[-1])
    for row in zip(*np.nonzero(dead.any(-1)), strict=True):
        alive = ~dead[row]
        if not alive.any():
            warnings.warn(
                f"{path} has views with no usable bin, which count as empty", stacklevel=2
            )
        sinograms[row] = np.interp(bins, bins[alive], sinograms[row][alive]) if alive.any() else 0


@dataclass(frozen=True)
class SinogramFile:
    data: LazyArray
    axes: str  # the order of (s)lices, (v)iews and (b)ins in the file
    flats: LazyArray | None
    darks: LazyArray | None
    geometry: dict[str, Any]  # what the file itself says, as keys of a geometry file

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape[self.axes.index(a)] if a in self.axes else 1 for a in "svb")

    def _block(self, array: LazyArray, slices: slice) -> NDArray[np.float32]:
        axes = self.axes if len(array.shape) == len(self.axes) else self.axes.replace("v", "")
        block = array[tuple(slices if axis == "s" else slice(None) for axis in axes)]
        absent = "".join(axis for axis in "sv" if axis not in axes)
        block = block.reshape((1,) * len(absent) + block.shape)
        return np.array(
            block.transpose([(absent + axes).index(a) for a in "svb"]), np.float32, order="C"
        )

    def read(self, slices: slice) -> NDArray[np.float32]:
        """(slices, views, bins), all finite."""
        sinograms = self._block(self.data, slices)
        if self.flats is not None:
            with np.errstate(all="ignore"):
                dark = (
                    0
                    if self.darks is None
                    else self._block(self.darks, slices).mean(1, keepdims=True)
                )
                beam = self._block(self.flats, slices).mean(1, keepdims=True) - dark
                sinograms = np.log(beam) - np.log(sinograms - dark)
        _bridge_dead_bins(sinograms, self.data.path)
        return sinograms


def _exchange_angles(path: Path, arrays: Arrays) -> dict[str, Any]:
    if _THETA not in arrays:
        return {}
    unit = "degrees"
    if path.suffix.lower() != ".npz":
        with require("h5py", "io").File(path, "r") as file:
            unit = str(file[_THETA].attrs.get("units", unit)).lower()
    return {"angles" if "rad" in unit else "degrees": arrays[_THETA][...].ravel()}


@contextmanager
def open_sinograms(
    path: Path, name: str | None = None, axes: str | None = None
) -> Iterator[SinogramFile]:
    with open_arrays(path) as arrays:
        flats = darks = None
        geometry: dict[str, Any] = {}
        default_axes = "svb"
        if _COUNTS in arrays and (name is None or name.strip("/") == _COUNTS):
            flats, darks = arrays.get(_FLATS), arrays.get(_DARKS)
            if flats is None and name is None:
                raise FileError(
                    f"{path} has no {_FLATS}; if it holds line integrals, pass --dataset {_COUNTS}"
                )
            name, default_axes = _COUNTS, "vsb"
            geometry = _exchange_angles(path, arrays)
        elif dataset.HEADER in arrays and name is None:
            name, geometry = "sinograms", dataset.read_header(path, arrays)["geometry"]
            del geometry["version"]
        data = choose_array(path, arrays, name)
        if len(data.shape) not in (2, 3):
            raise FileError(
                f"{path} must hold a sinogram or a stack of them, got shape {data.shape}"
            )
        wanted = default_axes if len(data.shape) == 3 else "vb"
        axes = (axes or wanted).lower()
        if sorted(axes) != sorted(wanted):
            raise ValueError(
                f"for shape {data.shape}, axes must be an order of {wanted!r}, got {axes!r}"
            )
        frame = tuple(n for axis, n in zip(axes, data.shape, strict=True) if axis != "v")
        for field in (flats, darks):
            if field is not None and frame not in (
                field.shape,
                tuple(n for axis, n in zip(axes, field.shape, strict=False) if axis != "v"),
            ):
                raise FileError(
                    f"{path} needs flat and dark fields of shape {frame}, got {field.shape}"
                )
        if data.dtype.kind != "f" and flats is None:
            warnings.warn(
                f"{path} holds integers, which are read as line integrals, not counts", stacklevel=2
            )
        yield SinogramFile(data, axes, flats, darks, geometry)
