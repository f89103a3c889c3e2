"""The scans and methods of the paper's study, and the PSNR of each on the test patients."""

import dataclasses
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import nn

import linfbp_triton as lf
from linfbp_triton.training import FAST, train

from . import clinical
from .examples import example
from .methods import Reconstruct
from .results import Scores, remembered

HEADLINE_VIEWS = (100, 290, 1152)
HEADLINE_STEPS, SWEEP_STEPS, DSIGNET_STEPS = 300, 120, 600
SLICES_A_PATIENT = 4  # of the training patients: 26 slices in all


@dataclass(frozen=True)
class Scan:
    views: int
    low_dose: bool = False
    filter: str = "ramp"
    n_bins: int = 736
    changed: bool = False  # trained on the standard geometry, and tested on another
    misaligned: bool = False  # reconstructed with the detector half a bin from where it was

    @property
    def name(self) -> str:
        parts = [
            f"{self.views} views",
            "low dose" * self.low_dose,
            f"{self.filter} filter" * (self.filter != "ramp"),
            f"{self.n_bins} bins" * (self.n_bins != 736),
            "changed geometry" * self.changed,
            "misaligned" * self.misaligned,
        ]
        return ", ".join(filter(None, parts))

    @property
    def scanner(self) -> lf.FanBeam:
        geom = lf.standard_geometry(self.views)
        if self.changed:
            return dataclasses.replace(geom, pixel_size=0.7422, bin_width=1.374)
        return dataclasses.replace(
            geom, n_bins=self.n_bins, bin_width=geom.bin_width * (736 / self.n_bins)
        )

    @property
    def geom(self) -> lf.FanBeam:
        """What a method is told of the scanner."""
        offset = self.scanner.bin_width / 2 * self.misaligned
        return dataclasses.replace(self.scanner, detector_offset=offset)


@dataclass(frozen=True)
class Learned:
    basis: str
    k: int
    gdl_weight: float = 0.0
    layers: int = 2
    steps: int | None = None

    @property
    def name(self) -> str:
        return "-".join(map(str, dataclasses.astuple(self)))


FOURIER, LINEAR, LEARNED_FILTER = (
    Learned("fourier", 1),
    Learned("linear", 2),
    Learned("linear", 0, layers=1),
)
Method = Learned | str


def _fit(model: nn.Module, source: Scan, name: str, recipe: lf.training.Recipe) -> None:
    images, patients = clinical.load("paper", SLICES_A_PATIENT)
    train(
        model,
        clinical.astra_sinograms(images, source.scanner),
        images,
        patients=patients,
        validation=clinical.PAPER_VALIDATION,
        recipe=recipe,
        photons=clinical.LOW_DOSE_PHOTONS if source.low_dose else None,
        checkpoint=clinical.OUT / "models" / f"{source.name} {name}.safetensors",
        resume=True,
        progress=False,
    )


def _linfbp(scan: Scan, method: Learned) -> lf.LInFBP:
    source = dataclasses.replace(scan, changed=False)
    headline = scan.misaligned or (source == Scan(scan.views) and scan.views in HEADLINE_VIEWS)
    steps = method.steps or (HEADLINE_STEPS if headline else SWEEP_STEPS)
    torch.manual_seed(0)
    network = lf.CoefficientNetwork(2 * method.k + 1, layers=method.layers)
    model = lf.LInFBP(source.geom, method.basis, method.k, filter=scan.filter, network=network)
    recipe = dataclasses.replace(FAST, steps=steps, gdl_weight=method.gdl_weight)
    _fit(model, source, method.name, recipe)
    model.geom = scan.geom
    return model


def _dsignet(scan: Scan) -> Reconstruct:
    source = dataclasses.replace(scan, changed=False)
    torch.manual_seed(0)
    model = example("dsignet").DSigNet(source.geom, "plain")
    recipe = dataclasses.replace(example("common").RECIPE, steps=DSIGNET_STEPS)
    _fit(model, source, "dsignet", recipe)
    model.move_to(scan.geom)
    return model


def _reconstructor(scan: Scan, method: Method) -> Reconstruct:
    if isinstance(method, Learned):
        return _linfbp(scan, method)
    if method == "dsignet":
        return _dsignet(scan)
    return partial(lf.fbp, geom=scan.geom, filter=scan.filter, interpolation=method)


def psnr(scan: Scan, method: Method) -> np.ndarray:
    """Of each whole test slice."""

    def compute() -> Scores:
        reconstruct, truth = _reconstructor(scan, method), clinical.load("test").images
        sinograms = clinical.scanned(truth, scan.scanner, scan.low_dose)
        with torch.no_grad():
            images = torch.cat([reconstruct(pair) for pair in sinograms.split(2)])
        return {"psnr": lf.metrics.psnr(images, truth).tolist()}

    label = method.name if isinstance(method, Learned) else method
    return np.array(remembered(f"{scan.name} {label}", compute)["psnr"])
