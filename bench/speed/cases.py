"""The public calls that `make bench` times, and the peers that each is set against."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch

import linfbp_triton as lf
from linfbp_triton.geometry.base import axes_of

from .peers import Peer, astra_call, torchtomo_call
from .scans import STAND_INS, geometry
from .timing import on_threads

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
K0, K2, K5 = (lf.LinearBasis(k) for k in (0, 2, 5))
PEERS = {
    "ASTRA": astra_call,
    "torchtomo": torchtomo_call,
    "torchtomo, approximate": partial(torchtomo_call, approximate=True),
}


@dataclass(frozen=True)
class Case:
    call: str = "backproject"
    basis: lf.Basis | None = K2
    geometry: str = "even"
    batch: int = 1
    threads: int | None = None
    half: bool = False
    shrink: int = 1  # a rehearsal's scans are this many times coarser

    def __str__(self) -> str:
        parts = [
            self.call,
            repr(self.basis) * bool(self.basis),
            f"batch {self.batch}" * (self.batch > 1),
            "float16" * self.half,
            "one thread" * (self.threads == 1),
        ]
        return ", ".join(filter(None, parts))

    @property
    def peer(self) -> Peer:
        forward = self.call in ("backproject_adjoint", "project", "project with vectors")
        weighted = not forward and not self.call.startswith("project")
        scan = STAND_INS.get(self.geometry, self.geometry)
        return Peer(forward, scan, self.batch, weighted, self.shrink)


def _operators(geometry: str) -> list[Case]:
    return [
        Case(basis=K0, geometry=geometry),
        Case(geometry=geometry),
        Case("backproject_adjoint", geometry=geometry),
        *(Case(name, None, geometry) for name in ("project", "project_adjoint", "fbp")),
    ]


CASES = [
    *_operators("even"),
    *(Case(basis=basis) for basis in (K5, lf.FourierBasis(1))),
    Case("training step", None),
    Case("backproject_views"),
    Case(batch=16),
    Case(threads=1),
    *_operators("measured"),
    Case("training step", None, "measured"),
    Case(geometry="measured", batch=16),
    Case("backproject with vectors", geometry="measured"),
    Case("backproject's gradient for vectors", geometry="measured"),
    Case("project with vectors", None, "measured"),
    Case("project's gradient for vectors", None, "measured"),
    *(
        Case(geometry=name)
        for name in ("even, float32 angles", "arc, quarter-bin offset", "64², 90 views")
    ),
]


def _coefficients(sinogram: torch.Tensor, geom: lf.Geometry, basis: lf.Basis) -> torch.Tensor:
    return torch.stack([sinogram] * basis.n_functions, axes_of(geom).channel)


def _moved_call(case: Case, image: torch.Tensor, sinogram: torch.Tensor) -> Callable[[], object]:
    geom = geometry(case.geometry, case.shrink)
    vectors = geom.to_vectors().to(image.device).requires_grad_()
    forward = partial(lf.project, image, geom, vectors=vectors)
    if case.basis is not None:
        coeffs = _coefficients(sinogram, geom, case.basis)
        forward = partial(lf.backproject, coeffs, geom, case.basis, vectors=vectors)
    if case.call.endswith("with vectors"):
        return forward
    result = forward()
    return partial(torch.autograd.grad, result, vectors, result, retain_graph=True)


def our_call(case: Case, device: str) -> Callable[[], object]:
    call = _public_call(case, device)
    return partial(on_threads, case.threads, call) if case.threads else call


def _public_call(case: Case, device: str) -> Callable[[], object]:
    geom = geometry(case.geometry, case.shrink)
    phantom = lf.chest_phantom(geom.image_shape[-1]).to(device, torch.half if case.half else None)
    image = phantom.expand(case.batch, *geom.image_shape).contiguous()
    sinogram = lf.project(image, geom)
    if case.call == "training step":
        model = lf.LInFBP(geom).to(device)
        optimizer = torch.optim.Adam(model.parameters())

        def step() -> None:
            optimizer.zero_grad()
            (model(sinogram) - image).square().mean().backward()
            optimizer.step()

        return step
    if case.call.endswith("vectors"):
        return _moved_call(case, image, sinogram)
    if case.basis is None:
        return partial(
            getattr(lf, case.call), image if case.call == "project" else sinogram, geom=geom
        )
    if case.call == "backproject_adjoint":
        return partial(lf.backproject_adjoint, image, basis=case.basis, geom=geom)
    coeffs = _coefficients(sinogram, geom, case.basis)
    return partial(getattr(lf, case.call), coeffs, geom, case.basis)
