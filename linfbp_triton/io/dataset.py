"""Store the data sets of `linfbp simulate`, as an .npz of sinograms, images and a JSON header."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._util.atomic import atomic_path
from .._util.formats import FORMAT_VERSION, check_version
from ..geometry.base import Geometry, from_spec
from .files.arrays import choose_array, open_arrays
from .files.errors import FileError, reading
from .files.lazy import Arrays

HEADER = "linfbp_header"


class Dataset(NamedTuple):
    sinograms: Tensor
    images: Tensor
    patients: list[str]
    geom: Geometry
    photons: float | None
    keep_ids: bool = False  # whether its maker asked for the patients' identifiers

    def with_numbered_patients(self) -> "Dataset":
        """Replace each identifier by a number, in the order in which they first come."""
        numbers = {name: str(k) for k, name in enumerate(dict.fromkeys(self.patients), 1)}
        return self._replace(patients=[numbers[name] for name in self.patients])


def write_dataset(path: Path, data: Dataset) -> None:
    header = {
        "version": FORMAT_VERSION,
        "geometry": data.geom._to_dict(),
        "patients": data.patients,
        "photons": data.photons,
        "keep_ids": data.keep_ids,
    }
    arrays: dict[str, Any] = {
        "sinograms": data.sinograms.numpy(),
        "images": data.images.numpy(),
        HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8),
    }
    with atomic_path(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)


def read_header(path: Path, arrays: Arrays) -> dict[str, Any]:
    with reading(path):
        header = dict(json.loads(arrays[HEADER][...].tobytes()))
    check_version(path, header["version"])
    return header


def read_dataset(path: Path) -> Dataset:
    wrong = FileError(f"{path} is not a data set; make one from slices with 'linfbp simulate'")
    if path.suffix.lower() != ".npz":
        raise wrong
    with open_arrays(path) as arrays:
        if HEADER not in arrays:
            raise wrong
        header = read_header(path, arrays)
        sinograms, images = (
            torch.from_numpy(choose_array(path, arrays, name)[...])
            for name in ("sinograms", "images")
        )
    geom = from_spec(json.dumps(header["geometry"]))
    keep_ids = header.get("keep_ids", False)
    return Dataset(sinograms, images, header["patients"], geom, header["photons"], keep_ids)
