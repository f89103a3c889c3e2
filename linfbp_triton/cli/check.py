"""Implement `linfbp check`, which tests the kernels on the user's machine."""

import os
from collections.abc import Iterator
from functools import partial
from typing import Annotated

import torch
from typer import Option

from linfbp_kernels.views import ARC

from .._util import checks
from ..bases import FourierBasis, LinearBasis
from ..geometry.base import Geometry, describe
from ..geometry.standard import standard_geometry
from ..ops.backends import BackendName
from .kernel_checks import (
    Check,
    cone_scans,
    gradient_checks,
    operator_checks,
    relative_error,
    sinc_check,
    slice_scans,
    versions,
)
from .timing import Times, timed


def _why_no_gpu() -> str:
    if torch.version.cuda is None and torch.version.hip is None:
        return "this is a CPU build of torch"
    try:
        torch.cuda.init()
    except (RuntimeError, AssertionError) as error:
        built_for = (
            f"CUDA {torch.version.cuda}" if torch.version.cuda else f"ROCm {torch.version.hip}"
        )
        return f"torch, built for {built_for}, says: {' '.join(str(error).split())}"
    return "torch sees none"


def _setups(device: str = "all") -> Iterator[tuple[BackendName, str, Geometry]]:
    """Yield each backend and device, with geometries whose reference takes only seconds."""
    if device != "cuda":
        yield "cpu", "cpu", standard_geometry(74, 128)
    if device == "cpu":
        return
    if os.environ.get("TRITON_INTERPRET") == "1":
        yield "triton", "cpu", standard_geometry(3, 8)
    elif torch.cuda.is_available():  # without Triton, its checks fail and say so
        for index in range(torch.cuda.device_count()):
            print(f"cuda:{index} is {torch.cuda.get_device_name(index)}")
            for geom in (slice_scans(290, 512) | cone_scans(30, 48)).values():
                yield "triton", f"cuda:{index}", geom
    elif device == "cuda":
        raise ValueError(f"there is no GPU to check: {_why_no_gpu()}")
    else:
        print(f"\ntriton: not checked, as there is no GPU: {_why_no_gpu()}")
        print("With Triton installed, TRITON_INTERPRET=1 runs it slowly on the CPU")


def _checks(geom: Geometry, device: str, batch: int, is_first: bool) -> Iterator[Check]:
    """Yield a scan's checks. Those that depend little on the scan run on a device's first."""
    bases = [LinearBasis(2), FourierBasis(1)] if is_first else [LinearBasis(2)]
    yield from operator_checks(geom, device, batch, bases)
    yield from gradient_checks(geom, device, batch)
    if is_first:
        yield sinc_check(geom, device, batch)


def _heading(geom: Geometry) -> str:
    arguments = geom._arguments()
    traits = [name for name in ("detector_offset", "detector_roll", "feed") if arguments.get(name)]
    arc = ["an arc"] * (describe(geom).kind == ARC)
    sizes = f"{type(geom).__name__} of {geom.image_shape}", f"{geom.n_views} views"
    return ", ".join([*sizes, *arc, *traits])


def _split(times: Times) -> str:
    """On a CPU the host runs the kernels too, so there is no time on a device."""
    device = f"{'none':>10}" if times.device is None else f"{times.device:7.3f} ms"
    return f"host {times.host:8.3f} ms  device {device}"


def _passes(one: Check, backend: BackendName, repeats: int) -> bool:
    try:
        result, times = timed(partial(one.call, one.values, backend=backend), repeats)
        error = relative_error(result, one.expected())
        outcome = f"error {error:.1e}  {_split(times)}"
    except Exception as problem:  # a report must go on to the other kernels
        error, outcome = float("nan"), repr(problem)
    print(f"  {one.name:<37}{outcome}  {'ok' if error <= one.tolerance else 'FAILED'}", flush=True)
    return error <= one.tolerance


def check(device: Annotated[str, Option(help="cpu, cuda for every GPU, or all.")] = "all") -> None:
    """Compare each backend with the reference, and time it. Paste this into a bug report."""
    checks.choice("--device", device, ("all", "cpu", "cuda"))
    print(versions())
    failures, seen = 0, set()
    for backend, place, geom in _setups(device):
        repeats = 0 if (backend, place) == ("triton", "cpu") else 3  # the interpreter is slow
        for batch in (1,) if place == "cpu" else (1, 16):
            print(f"\n{backend} on {place}: batch {batch}, {_heading(geom)}")
            for one in _checks(geom, place, batch, (backend, place) not in seen):
                failures += not _passes(one, backend, repeats)
        seen.add((backend, place))
    if failures:
        raise SystemExit(f"error: {failures} checks failed")
