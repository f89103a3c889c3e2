"""Train the shipped models: LINFBP_DATA=... python -m bench.quality.pretrain [stage ...]."""

import dataclasses
import sys
from typing import NamedTuple

import numpy as np
import torch

import linfbp_triton as lf
from linfbp_triton.modules.pretrained import WEIGHTS
from linfbp_triton.training import FAST, train

from . import clinical


class Design(NamedTuple):
    subviews: int
    hidden: int
    layers: int


class Stage(NamedTuple):
    start: Design | str  # a new network, or the stage to continue from
    views: int
    steps: int
    learning_rate: float
    most_a_patient: int | None = None
    size: int = 512


STAGES = {
    "sparse-normal": Stage(Design(4, 24, 4), 100, 700, 1e-2),
    "sparse-low": Stage("sparse-normal", 100, 150, 4e-3),
    "quarter-normal": Stage("sparse-normal", 290, 220, 4e-3),
    "quarter-low": Stage("quarter-normal", 290, 80, 2e-3),
    # Half-size crops in 576 views are sampled like whole slices in 1152, at a quarter of the cost.
    "crops": Stage(Design(2, 16, 3), 576, 500, 6e-3, size=256),
    "full-normal": Stage("crops", 1152, 100, 1.5e-3, most_a_patient=4),
    "full-low": Stage("full-normal", 1152, 70, 3e-3, most_a_patient=4),
}


def _crops(images: torch.Tensor, size: int) -> torch.Tensor:
    """One from each slice. Every other one fades out in a circle, as bodies do."""
    corners = np.random.default_rng(0).integers(64, 512 - size - 64, (len(images), 2))
    crops = torch.stack(
        [x[i : i + size, j : j + size] for x, (i, j) in zip(images, corners, strict=True)]
    )
    axis = torch.arange(size) - (size - 1) / 2
    crops[::2] *= ((size / 2 - torch.hypot(axis, axis[:, None])) / 4).clamp(0, 1)
    return crops


def pretrain(name: str) -> None:
    stage, folder = STAGES[name], clinical.OUT / "pretrain"
    geom = lf.standard_geometry(stage.views, stage.size)
    images, patients = clinical.load("train", stage.most_a_patient)
    if stage.size < 512:
        images = _crops(images, stage.size)
    torch.manual_seed(0)
    if isinstance(stage.start, Design):
        subviews, hidden, layers = stage.start
        network = lf.CoefficientNetwork(
            3 * subviews, hidden=hidden, layers=layers, kernel_size=(3, 5)
        )
        model = lf.LInFBP(geom, k=1, subviews=subviews, network=network)
    else:
        model = lf.load_checkpoint(folder / f"{stage.start}.safetensors", geom)
    train(
        model,
        clinical.astra_sinograms(images, geom),
        images,
        patients=patients,
        validation=clinical.VALIDATION_PATIENTS,
        recipe=dataclasses.replace(FAST, steps=stage.steps, learning_rate=stage.learning_rate),
        photons=clinical.LOW_DOSE_PHOTONS if name.endswith("low") else None,
        checkpoint=folder / f"{name}.safetensors",
        resume=True,
    )
    if stage.size == 512:
        lf.save_checkpoint(model, WEIGHTS / f"{name}.safetensors")


if __name__ == "__main__":
    for chosen in sys.argv[1:] or STAGES:
        pretrain(chosen)
