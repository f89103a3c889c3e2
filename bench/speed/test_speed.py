"""Speed through the public calls, beside ASTRA and the reference. Run it with `make bench`."""

import ctypes
import dataclasses
import platform
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import astra
import numpy as np
import pytest
import torch

import linfbp_triton as lf
from linfbp_triton.geometry.base import describe

DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available()
K0, K2, K5 = (lf.LinearBasis(k) for k in (0, 2, 5))
STANDARD = lf.standard_geometry()
GEOMETRIES = {
    "standard": STANDARD,
    "quarter-bin offset": dataclasses.replace(STANDARD, detector_offset=STANDARD.bin_width / 4),
    "no symmetry": dataclasses.replace(STANDARD, image_center=(1.0, 2.0)),
    "arc": dataclasses.replace(STANDARD, detector="arc"),
    **{
        f"{size}², {views} views": lf.standard_geometry(views, size)
        for size, views in ((2, 4), (64, 90), (256, 290), (512, 1450), (512, 2902), (1024, 726))
    },
}
TRANSPOSED = ("backproject_adjoint", "project")  # these compete with ASTRA's forward projection


@dataclass(frozen=True)
class Case:
    call: str = "backproject"
    basis: lf.Basis | None = K2
    geometry: str = "standard"
    batch: int = 1
    threads: int | None = None
    backend: str = "auto"

    def __str__(self) -> str:
        parts = [
            self.call,
            repr(self.basis) * bool(self.basis),
            self.geometry * (self.geometry != "standard"),
            f"batch {self.batch}" * (self.batch > 1),
            "one thread" * (self.threads == 1),
            self.backend * (self.backend != "auto"),
        ]
        return ", ".join(filter(None, parts))

    @property
    def peer(self) -> tuple[str, str]:
        # ASTRA has no arc detector, and its cost does not depend on symmetry.
        geometry = self.geometry if "views" in self.geometry else "standard"
        return "forward" if self.call in TRANSPOSED else "back", geometry


CASES = [
    *(Case(basis=basis) for basis in (K0, K2, K5, lf.FourierBasis(1), lf.FourierBasis(3))),
    Case("backproject_adjoint"),
    Case("project", None),
    Case("project_adjoint", None),
    Case("fbp", None),
    Case("forward and backward", K5),
    Case("training step", None),
    *(Case(basis=basis, batch=16) for basis in (K0, K2, K5)),
    Case(basis=K0, threads=1),
    Case(threads=1),
    Case("backproject_adjoint", threads=1),
    *(Case(geometry=name) for name in GEOMETRIES if name != "standard"),
    Case("backproject_adjoint", geometry="no symmetry"),
    Case("project", None, "no symmetry"),
    Case("backproject with vectors"),
    Case("backproject's gradient for vectors"),
    Case("project with vectors", None),
    Case("project's gradient for vectors", None),
    Case(backend="reference"),
]


def _moved_call(case: Case, image: torch.Tensor, sinogram: torch.Tensor) -> Callable[[], object]:
    geom = GEOMETRIES[case.geometry]
    vectors = geom.to_vectors().to(image.device).requires_grad_()
    forward = partial(lf.project, image, geom, vectors=vectors)
    if case.basis is not None:
        coeffs = sinogram[:, None].repeat(1, case.basis.n_functions, 1, 1)
        forward = partial(lf.backproject, coeffs, geom, case.basis, vectors=vectors)
    if case.call.endswith("with vectors"):
        return forward
    result = forward()
    return partial(torch.autograd.grad, result, vectors, result, retain_graph=True)


def _our_call(case: Case, device: str) -> Callable[[], object]:
    geom = GEOMETRIES[case.geometry]
    image = lf.chest_phantom(geom.image_shape[0]).repeat(case.batch, 1, 1).to(device)
    sinogram = lf.project(image, geom)
    options = {"geom": geom, "backend": case.backend}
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
            getattr(lf, case.call), image if case.call == "project" else sinogram, **options
        )
    if case.call == "backproject_adjoint":
        return partial(lf.backproject_adjoint, image, basis=case.basis, **options)
    coeffs = lf.filter_sinogram(sinogram, geom)[:, None].repeat(1, case.basis.n_functions, 1, 1)
    forward = partial(lf.backproject, coeffs, basis=case.basis, **options)
    if case.call == "backproject":
        return forward
    coeffs.requires_grad_()
    return lambda: torch.autograd.grad(forward(), coeffs, image)


def _peak_bytes(call: Callable[[], object], device: str) -> int | None:
    """What one warm call adds to the memory in use, its result included."""
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        call()
        return torch.cuda.max_memory_allocated() - before
    if platform.libc_ver()[0] != "glibc":
        return None

    def high_water() -> int:
        return 1024 * int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0])

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
    before = high_water()
    call()
    return high_water() - before


def _measure(benchmark, call: Callable[[], object], device: str, rounds: int) -> None:
    def synchronised() -> None:
        call()
        if device == "cuda":
            torch.cuda.synchronize()

    benchmark.pedantic(synchronised, rounds=rounds, warmup_rounds=int(rounds > 1))
    benchmark.extra_info["device"] = device


@pytest.fixture
def threads(case: Case) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(case.threads or before)
    yield
    torch.set_num_threads(before)


@pytest.mark.usefixtures("threads")
@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("case", CASES, ids=str)
def test_ours(benchmark, case: Case, device: str) -> None:
    if device == "cuda" and case.threads:
        pytest.skip("threads do not matter on a GPU")
    call, updates = (
        _our_call(case, device),
        case.batch * describe(GEOMETRIES[case.geometry]).scan.updates,
    )
    rounds = 1 if case.backend == "reference" else int(np.clip(3e9 // updates, 5, 500))
    _measure(benchmark, call, device, rounds)
    benchmark.extra_info.update(
        case=str(case),
        peer=str(case.peer),
        batch=case.batch,
        updates=updates,
        threads=torch.get_num_threads(),
        peak_bytes=_peak_bytes(call, device),
    )


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("peer", sorted({case.peer for case in CASES}), ids=str)
def test_astra(benchmark, peer: tuple[str, str], device: str) -> None:
    direction, geom = peer[0], GEOMETRIES[peer[1]]
    image = lf.chest_phantom(geom.image_shape[0]).to(device)
    sinogram = lf.project(image, geom)
    projector = astra.create_projector(
        "cuda" if device == "cuda" else "line_fanflat", *geom.to_astra()
    )
    # The direct calls take tensors through DLPack, so ASTRA neither copies nor allocates.
    if direction == "back":
        result = torch.zeros_like(image)
        call = partial(astra.projector.direct_BP, projector, sinogram, out=result)
    else:
        result = torch.zeros_like(sinogram)
        call = partial(astra.projector.direct_FP, projector, image, out=result)
    rounds = 50 if device == "cuda" else int(np.clip(6e8 // describe(geom).scan.updates, 1, 100))
    _measure(benchmark, call, device, rounds)
    assert result.max() > 0
    benchmark.extra_info.update(peer=str(peer), updates=describe(geom).scan.updates)
    astra.projector.delete(projector)
