"""How the CPU's kernels gain from a second thread, and how their time grows with the batch."""

import dataclasses
from functools import partial

import torch

import linfbp_triton as lf

from ..tables import markdown
from . import stacks
from .cases import CASES, K2, Case, our_call
from .scans import ROLLED, UPRIGHT
from .timing import Call, median_seconds, milliseconds, on_threads

_OPERATORS = ("backproject", "backproject_adjoint", "project", "project_adjoint")
_BATCHES = (*range(1, 10), 11, 13, 15, 16)


def _kernel_calls() -> dict[str, Call]:
    calls = {
        f"{case.geometry}: {case}": our_call(case, "cpu")
        for case in CASES
        if case.geometry in ("even", "measured")
        and case.basis in (None, K2)
        and case.call not in ("fbp", "training step", "backproject_views")
        and not case.threads
    }
    stack = stacks.geometry(*stacks.SIZES[0])
    sinograms = torch.rand(stacks.SLICES, *stack.sinogram_shape)
    calls["parallel: fbp, sinc"] = partial(lf.fbp, sinograms, stack, interpolation="sinc")
    for name, geom in (("cone", UPRIGHT[::4]), ("rolled cone", ROLLED[::12])):
        volume, projections = torch.rand(geom.image_shape), torch.rand(geom.sinogram_shape)
        calls |= {
            f"{name}: backproject": partial(lf.backproject, projections, geom),
            f"{name}: backproject_adjoint": partial(
                lf.backproject_adjoint, volume, geom, lf.LinearBasis(0)
            ),
            f"{name}: project": partial(lf.project, volume, geom),
            f"{name}: project_adjoint": partial(lf.project_adjoint, projections, geom),
        }
    return calls


def threads_report(device: str, rounds: int) -> str:
    if device != "cpu":
        return ""
    rows = []
    for name, call in _kernel_calls().items():
        seconds = median_seconds({n: partial(on_threads, n, call) for n in (1, 2)}, device, rounds)
        rows.append({"Call": name, "Gain": f"{seconds[1] / seconds[2]:.2f}"})
    return f"From one thread to two, medians of {rounds} rounds\n\n{markdown(rows)}"


def batches_report(device: str, rounds: int) -> str:
    rows = []
    for name in _OPERATORS:
        case = Case(name, K2 if name.startswith("back") else None, "measured")
        calls = {n: our_call(dataclasses.replace(case, batch=n), device) for n in _BATCHES}
        seconds = median_seconds(calls, device, rounds)
        worst = max(seconds[n] / seconds[m] for n in _BATCHES for m in _BATCHES if m > n)
        times = {str(n): milliseconds(seconds[n]) for n in _BATCHES}
        rows.append({"Call": name, **times, "Most, over a larger batch": f"{worst:.2f}"})
    return f"ms for each batch size, {device}, medians of {rounds} rounds\n\n{markdown(rows)}"
