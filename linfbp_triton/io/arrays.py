"""Open an array in a file without loading it, where the format allows."""

import logging
import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._extras import require
from .errors import FileError, existing, reading

TIFF_SUFFIXES = (".tif", ".tiff")
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".nxs")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


@dataclass(frozen=True)
class LazyArray:
    """Indexing reads from the file. Use `...`, or one slice for each axis."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Any], Any]

    def __getitem__(self, index: Any) -> NDArray[Any]:
        with reading(self.path):
            return np.asarray(
                self.read((slice(None),) * len(self.shape) if index is ... else index)
            )


Arrays = dict[str, LazyArray]


def _lazy(path: Path, array: Any) -> LazyArray:
    return LazyArray(path, tuple(array.shape), array.dtype, array.__getitem__)


def _mapped(path: Path, start: int = 0) -> LazyArray:
    """The .npy data that begins at this byte. Each read maps it anew, so pages do not pile up."""
    with path.open("rb") as file:
        file.seek(start)
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        (shape, fortran, dtype), offset = header(file), file.tell()

    def mapping() -> NDArray[Any]:
        return np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")

    if not dtype.hasobject and 0 not in shape:
        mapping()  # fails now if the file is too short
    return LazyArray(path, shape, dtype, lambda index: np.array(mapping()[index]))


def _unzipped(
    path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo, stack: ExitStack
) -> LazyArray:
    if member.compress_type != zipfile.ZIP_STORED:
        unpacked = Path(archive.extract(member, stack.enter_context(TemporaryDirectory())))
        return _mapped(unpacked)
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)  # the lengths of the name and the extra field
        return _mapped(path, member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4))))


def _npz(path: Path, stack: ExitStack) -> Arrays:
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    return {member.filename[:-4]: _unzipped(path, archive, member, stack) for member in members}


class _RaiseDamage(logging.Handler):
    """tifffile only logs a broken chain of pages, and goes on with the pages before it."""

    def emit(self, record: logging.LogRecord) -> None:
        raise ValueError(record.getMessage())


def _tiff(path: Path, stack: ExitStack) -> Arrays:
    tifffile = require("tifffile", "io")
    logger, handler = logging.getLogger("tifffile"), _RaiseDamage(logging.ERROR)
    logger.addHandler(handler)
    stack.callback(logger.removeHandler, handler)
    file = stack.enter_context(tifffile.TiffFile(path))
    first, count = file.pages[0], len(file.pages)
    if first.samplesperpixel > 1 and (first.planarconfig == 1 or count > 1):
        raise FileError(f"{path} must be a grey-scale TIFF, got {first.samplesperpixel} channels")
    if count == 1:
        series = file.series[0]  # a large ImageJ stack has one page for all its planes
        whole = series.asarray() if series.dataoffset is None else tifffile.memmap(path, mode="r")
        return {"": _lazy(path, whole)}
    if len(shapes := {page.shape for page in file.pages}) > 1:
        raise FileError(f"the pages of {path} must have one size, got {sorted(shapes)}")
    if len(shape := file.series[0].shape) > 3 and sum(side > 1 for side in shape) > 3:
        raise FileError(f"{path} must have 2 or 3 axes, got shape {shape}")

    def read(index: tuple[slice, ...]) -> NDArray[Any]:
        return np.stack([file.pages[k].asarray()[index[1:]].copy() for k in range(count)[index[0]]])

    return {"": LazyArray(path, (count, *first.shape), first.dtype, read)}


def _hdf5(path: Path, stack: ExitStack, matlab: bool = False) -> Arrays:
    h5py = require("h5py", "io")
    file = stack.enter_context(h5py.File(path, "r"))
    arrays = {}

    def add(name: str, _: Any) -> None:
        item = file.get(name)
        if not isinstance(item, h5py.Dataset) or not item.shape:
            return
        if matlab:  # which stores the axes in reverse
            shape, name = item.shape[::-1], name.replace("/", ".")
            arrays[name] = LazyArray(path, shape, item.dtype, lambda index: item[index[::-1]].T)
        else:
            arrays[name] = _lazy(path, item)

    file.visititems_links(add)
    return arrays


def _matlab(path: Path, stack: ExitStack) -> Arrays:
    with path.open("rb") as file:
        if file.read(520)[512:] == _HDF5_SIGNATURE:
            return _hdf5(path, stack, matlab=True)

    def fields(prefix: str, value: Any) -> Iterator[tuple[str, LazyArray]]:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for name in value.dtype.names:
                yield from fields(f"{prefix}.{name}", value[name].item())
        elif isinstance(value, np.ndarray):
            yield prefix, _lazy(path, value)

    variables = require("scipy.io", "io").loadmat(path)
    return dict(field for name, value in variables.items() for field in fields(name, value))


_OPENERS: dict[str, Callable[[Path, ExitStack], Arrays]] = {
    ".npy": lambda path, _: {"": _mapped(path)},
    ".npz": _npz,
    ".mat": _matlab,
    **dict.fromkeys(TIFF_SUFFIXES, _tiff),
    **dict.fromkeys(HDF5_SUFFIXES, _hdf5),
}


@contextmanager
def open_arrays(path: Path) -> Iterator[Arrays]:
    """All the file's arrays by name. The only array of a .npy or TIFF file has the name ""."""
    opener = _OPENERS.get(existing(path).suffix.lower())
    if opener is None:
        raise FileError(f"{path} must be a file that ends in one of {', '.join(_OPENERS)}")
    with ExitStack() as stack:
        with reading(path):
            arrays = opener(path, stack)
        yield arrays


def choose_array(path: Path, arrays: Mapping[str, LazyArray], name: str | None) -> LazyArray:
    """The named array, or else the only one that could be an image or a stack."""
    planes = [key for key, array in arrays.items() if sum(side > 1 for side in array.shape) >= 2]
    listing = (
        ", ".join(f"{key} {arrays[key].shape}" for key in planes if key)
        or "no named 2-D or 3-D array"
    )
    if name is None:
        if len(arrays) != 1 and len(planes) != 1:
            raise FileError(f"{path} holds {listing}; choose the data set with --dataset")
        name = (planes or list(arrays))[0]
    if name.strip("/") not in arrays:
        raise FileError(f"{path} has no data set {name!r}; it holds {listing}")
    array = arrays[name.strip("/")]
    if array.dtype.kind not in "iuf" or 0 in array.shape:
        raise FileError(f"{path} must hold real numbers, got {array.dtype} of shape {array.shape}")
    return array


@contextmanager
def open_array(path: Path) -> Iterator[LazyArray]:
    with open_arrays(path) as arrays:
        yield choose_array(path, arrays, None)
