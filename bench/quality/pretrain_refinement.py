"""Train the stages of `refine=True`: python -m bench.quality.pretrain_refinement [run ...]."""

import sys
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import linfbp_triton as lf
from linfbp_triton.iterative.system import System
from linfbp_triton.modules.pretrained import DOSES, WEIGHTS
from linfbp_triton.modules.refinement import RefinedLInFBP, Refinement

from . import clinical, samples
from .fitting import fit

_STAGES, _HIDDEN = 12, 32
_AIR_WEIGHT = 0.05
_LOW_DOSE_SHARE = 0.4
_CROPS = {128: 960, 256: 720}
FEW, SPARSE, DENSE = (30, 72), (64, 250), (240, 1300)


class Kind(NamedTuple):
    share: float
    views: tuple[int, int]
    size: int  # of a crop, or 512 for a whole slice


class Run(NamedTuple):
    start: str | None  # the run to continue; a first run's images start from interpolated views
    steps: int
    learning_rate: float
    kinds: list[Kind]


RUNS = {
    "small": Run(
        None, 3000, 4e-3, [Kind(0.8, SPARSE, 128), Kind(0.1, FEW, 128), Kind(0.1, DENSE, 128)]
    ),
    "refine": Run(
        "small",
        850,
        1.3e-3,
        [
            Kind(0.12, (64, 192), 512),
            Kind(0.43, SPARSE, 256),
            Kind(0.13, FEW, 256),
            Kind(0.32, DENSE, 128),
        ],
    ),
}


@cache
def _one_pass(geom: lf.Geometry, dose: str) -> lf.LInFBP:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "this scan is far")
        return lf.load_pretrained(geom, dose=dose)


def _path(name: str) -> Path:
    return (WEIGHTS if name == "refine" else clinical.OUT / "pretrain") / f"{name}.safetensors"


def train_refinement(name: str, run: Run) -> None:
    geom, untrained = lf.standard_geometry(), lf.CoefficientNetwork(4, layers=1)
    interpolated = lf.LInFBP(geom, k=0, subviews=4, network=untrained)
    stages = lf.load_checkpoint(_path(run.start)).refinement if run.start else None
    stages = stages or Refinement(_STAGES, _HIDDEN)

    def attempt(rng: np.random.Generator, _: float) -> tuple[Tensor, samples.Sample]:
        kind = run.kinds[rng.choice(len(run.kinds), p=[kind.share for kind in run.kinds])]
        if kind.size in _CROPS:
            sample = samples.crop(int(rng.integers(_CROPS[kind.size])), kind.size, kind.views)
        else:
            sample = samples.whole(rng, kind.views)
        stages.low_dose, interpolated.geom = rng.random() < _LOW_DOSE_SHARE, sample.geom
        dose = DOSES[stages.low_dose]
        first = _one_pass(sample.geom, dose) if run.start else interpolated
        sinogram = samples.at_dose(sample, dose, rng)[None]
        with torch.no_grad():
            image = first(sinogram)
        return stages(image, sinogram, System(sample.geom))[0], sample

    fit(name, stages, attempt, run.steps, run.learning_rate, _AIR_WEIGHT)
    stages.low_dose = False
    # `load_pretrained` replaces this first pass.
    model = RefinedLInFBP(geom, k=0, subviews=4, network=untrained, refinement=stages)
    lf.save_checkpoint(model, _path(name))


if __name__ == "__main__":
    for chosen in sys.argv[1:] or RUNS:
        torch.manual_seed(0)
        train_refinement(chosen, RUNS[chosen])
