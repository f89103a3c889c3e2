"""Implement `linfbp simulate`, which makes a data set from CT slices."""

import dataclasses
import math
from itertools import groupby
from pathlib import Path
from typing import Annotated

import torch
from torch import Tensor
from typer import Argument, Option

from .._util.distributed import local_device
from .._util.room import check_disk, check_memory
from ..geometry.base import Geometry
from ..geometry.standard import standard_geometry
from ..io.dataset import Dataset, write_dataset
from ..io.geometry import read_geometry
from ..io.slices import read_patients
from ..ops.functional import project
from ..simulation import hu_to_attenuation, simulate_low_dose
from .options import Device, GeometryFile, KeepIds, Overwrite, Seed, check_output, progress_bar


def _as_images(slices: Tensor, patients: list[str], geom: Geometry) -> tuple[Tensor, list[str]]:
    """Group each patient's slices into the geometry's images, which are volumes for a cone beam."""
    depth = math.prod(geom.image_shape[:-2])
    for patient, run in groupby(patients):
        if (count := len(list(run))) % depth:
            raise ValueError(
                f"the geometry's volume has {depth} slices, so each patient needs a multiple of "
                f"that; {patient!r} has {count}"
            )
    return slices.unflatten(0, (-1, *geom.image_shape[:-2])), patients[::depth]


def simulate(
    slices: Annotated[
        Path, Argument(help="CT slices in HU: DICOM, .npy or TIFF, a file or a folder.")
    ],
    output: Annotated[Path, Argument(help="The data set to write, an .npz file.")],
    geometry: GeometryFile = None,
    views: Annotated[
        int | None, Option(help="Views of the standard scanner.  [default: 290]")
    ] = None,
    photons: Annotated[
        float | None, Option(help="Add the noise of this many photons a bin.")
    ] = None,
    seed: Seed = 0,
    keep_ids: KeepIds = False,
    device: Device = "auto",
    overwrite: Overwrite = False,
) -> None:
    """Scan slices into a data set for train and evaluate. Lengths are in millimetres."""
    check_output(output, overwrite, [".npz"])
    if geometry and views is not None:
        raise ValueError("give --geometry or --views, not both")
    geom: Geometry | None = read_geometry(geometry) if geometry else None
    hu, patients = read_patients(slices)
    images, place = hu_to_attenuation(hu), local_device(device)
    if geom is None:
        scanner = standard_geometry(290 if views is None else views, max(images.shape[1:]))
        geom = dataclasses.replace(scanner, image_shape=(images.shape[1], images.shape[2]))
    images, patients = _as_images(images, patients, geom)
    shape = (len(images), *geom.sinogram_shape)
    what = f"the data set, with sinograms of {' x '.join(map(str, shape))},"
    n_bytes = 4 * (math.prod(shape) + images.numel())
    check_disk(what, n_bytes, output)
    check_memory(what, n_bytes, copies=2 if photons is None else 8)  # noise is drawn in float64
    sinograms = torch.stack(
        [project(image.to(place), geom).cpu() for image in progress_bar(images)]
    )
    if photons is not None:
        sinograms = simulate_low_dose(sinograms, photons, seed=seed)
    dataset = Dataset(sinograms, images, patients, geom, photons, keep_ids)
    write_dataset(output, dataset if keep_ids else dataset.with_numbered_patients())
    noun = "volumes" if images.ndim == 4 else "slices"
    print(f"Wrote {output}: {len(images)} {noun} of {len(set(patients))} patients")
