"""The scans and methods of the image-quality study, and the scores of each on the test patients."""

import dataclasses
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

import linfbp_triton as lf
from linfbp_triton._atomic import atomic_path
from linfbp_triton.training import FAST, train

from . import clinical

HEADLINE_VIEWS = (100, 290, 1152)
HEADLINE_STEPS, SWEEP_STEPS = 300, 120
SLICES_A_PATIENT = 4  # of the training patients: 26 slices in all

Reconstruct = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Scan:
    views: int
    low_dose: bool = False
    filter: str = "ramp"
    n_bins: int = 736
    changed: bool = False  # trained on the standard geometry, and tested on another

    @property
    def name(self) -> str:
        parts = [
            f"{self.views} views",
            "low dose" * self.low_dose,
            f"{self.filter} filter" * (self.filter != "ramp"),
            f"{self.n_bins} bins" * (self.n_bins != 736),
            "changed geometry" * self.changed,
        ]
        return ", ".join(filter(None, parts))

    @property
    def geom(self) -> lf.FanBeam:
        geom = lf.standard_geometry(self.views)
        if self.changed:
            return dataclasses.replace(geom, pixel_size=0.7422, bin_width=1.374)
        return dataclasses.replace(
            geom, n_bins=self.n_bins, bin_width=geom.bin_width * (736 / self.n_bins)
        )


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


def trained(scan: Scan, method: Learned) -> lf.LInFBP:
    source = dataclasses.replace(scan, changed=False)
    headline = source == Scan(scan.views) and scan.views in HEADLINE_VIEWS
    steps = method.steps or (HEADLINE_STEPS if headline else SWEEP_STEPS)
    images, patients = clinical.load("train", SLICES_A_PATIENT)
    torch.manual_seed(0)
    network = lf.CoefficientNetwork(2 * method.k + 1, layers=method.layers)
    model = lf.LInFBP(source.geom, method.basis, method.k, filter=scan.filter, network=network)
    train(
        model,
        clinical.astra_sinograms(images, source.geom),
        images,
        patients=patients,
        validation=clinical.VALIDATION_PATIENTS,
        recipe=dataclasses.replace(FAST, steps=steps, gdl_weight=method.gdl_weight),
        photons=clinical.LOW_DOSE_PHOTONS if scan.low_dose else None,
        checkpoint=clinical.OUT / "models" / f"{source.name} {method.name}.safetensors",
        resume=True,
        progress=False,
    )
    model.geom = scan.geom
    return model


def reconstructor(scan: Scan, method: Method) -> Reconstruct:
    if isinstance(method, Learned):
        return trained(scan, method)
    if method == "pretrained":
        return lf.load_pretrained(scan.geom, dose="low" if scan.low_dose else "normal")
    if method == "views":  # an untrained model only interpolates between views
        subviews = 4 if scan.views < 200 else 2
        network = lf.CoefficientNetwork(subviews, layers=1)
        return lf.LInFBP(scan.geom, k=0, filter=scan.filter, subviews=subviews, network=network)
    if method == "hann":
        return partial(lf.fbp, geom=scan.geom, filter="hann")
    return partial(lf.fbp, geom=scan.geom, filter=scan.filter, interpolation=method)


def test_sinograms(scan: Scan) -> Tensor:
    sinograms = clinical.astra_sinograms(clinical.load("test").images, scan.geom)
    return (
        lf.simulate_low_dose(sinograms, clinical.LOW_DOSE_PHOTONS, seed=0)
        if scan.low_dose
        else sinograms
    )


def remembered(name: str, compute: Callable[[], dict[str, list[float]]]) -> dict[str, list[float]]:
    """Results stay in the output folder, so that a stopped study goes on where it was."""
    path = clinical.OUT / "scores" / f"{name}.json"
    if not path.exists():
        result = compute()
        with atomic_path(path) as partial_path:
            partial_path.write_text(json.dumps(result))
        print(f"finished {name}", flush=True)
    return dict(json.loads(path.read_text()))


def scores(
    scan: Scan, method: Method, metrics: tuple[str, ...] = ("psnr",)
) -> dict[str, list[float]]:
    """Each metric for each test slice."""

    def compute() -> dict[str, list[float]]:
        reconstruct, truth = reconstructor(scan, method), clinical.load("test").images
        with torch.no_grad():
            images = torch.cat([reconstruct(pair) for pair in test_sinograms(scan).split(2)])
        return {name: getattr(lf.metrics, name)(images, truth).tolist() for name in metrics}

    label = method.name if isinstance(method, Learned) else method
    return remembered(f"{scan.name} {label} {'-'.join(metrics)}", compute)
