"""The clinical slices under LINFBP_DATA, and their sinograms from ASTRA's `line_fanflat`."""

import dataclasses
import hashlib
import os
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import astra
import numpy as np
import torch
from torch import Tensor

import linfbp_triton as lf
from linfbp_triton._atomic import atomic_path

OUT = Path(os.environ.get("LINFBP_OUT", "out"))
LOW_DOSE_PHOTONS = 2e5
VALIDATION_PATIENTS = ("covid-ny-sbu-A072894",)
# Fewer views are every nth view of these, which spares ASTRA's time.
_PROJECTED_VIEWS = {36: 720, 72: 720, 145: 290, 360: 720}


class Slices(NamedTuple):
    images: Tensor
    patients: list[str]


def data_folder() -> Path:
    if "LINFBP_DATA" not in os.environ:
        raise SystemExit("Set LINFBP_DATA to the data folder that docs/quality.md describes.")
    return Path(os.environ["LINFBP_DATA"])


@cache
def load(split: str, most_a_patient: int | None = None) -> Slices:
    images, patients = [], []
    for folder in sorted((data_folder() / split).iterdir()):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*series")
            slices = lf.hu_to_attenuation(lf.io.read_slices(folder))
        count = min(len(slices), most_a_patient or len(slices))
        images.append(slices[np.linspace(0, len(slices) - 1, count).round().astype(int)])
        patients += [folder.name] * count
    return Slices(torch.cat(images), patients)


def _astra_sinogram(image: Tensor, geom: lf.Geometry) -> Tensor:
    digest = hashlib.sha256(repr(geom).encode() + image.numpy().tobytes()).hexdigest()[:20]
    path = OUT / "sinograms" / f"{digest}.npy"
    if not path.exists():
        projector = astra.create_projector("line_fanflat", *geom.to_astra())
        handle, sinogram = astra.create_sino(image.numpy(), projector)
        astra.data2d.delete(handle)
        astra.projector.delete(projector)
        with atomic_path(path) as partial:
            np.save(partial, sinogram)
    return torch.from_numpy(np.load(path))


def astra_sinograms(images: Tensor, geom: lf.FanBeam) -> Tensor:
    views = _PROJECTED_VIEWS.get(geom.n_views, geom.n_views)
    projected = dataclasses.replace(geom, angles=views)
    return torch.stack(
        [_astra_sinogram(image, projected)[:: views // geom.n_views] for image in images]
    )
