"""Time the public calls beside their peers', in interleaved rounds, and write out/speed.md."""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import torch

from ..tables import markdown
from . import adapters, cone, everything, helix, methods, operators, projector, scaling, stacks
from .cases import CASES
from .timing import median_seconds, milliseconds, peak_bytes

_FIRST_CALL = """
import time, torch, linfbp_triton as lf
geom = lf.standard_geometry()
coeffs = torch.ones(5, *geom.sinogram_shape, device="{}")
start = time.perf_counter()
lf.backproject(coeffs, geom).sum().item()
print(time.perf_counter() - start)
"""


def first_calls(device: str) -> list[float]:
    """Seconds in a new process: with empty caches, and then with what that left on disk."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "TRITON_CACHE_DIR": cache}
        command = [sys.executable, "-c", _FIRST_CALL.format(device)]
        return [float(subprocess.check_output(command, env=environment)) for _ in range(2)]


def _slices_report(device: str, rounds: int) -> str:
    cases = [case for case in CASES if device == "cpu" or not case.threads]
    table, (cold, cached) = operators.report(cases, device, rounds), first_calls(device)
    return f"{table}\n\nFirst call: {cold:.1f} s, or {cached:.1f} s with cached kernels"


def _cone_report(device: str, rounds: int) -> str:
    ours, peers = cone.our_calls(device), cone.rtk_calls() if device == "cpu" else {}
    everything = ours | peers
    medians = median_seconds(
        {name: timed.call for name, timed in everything.items()}, device, rounds
    )
    rates, rows = {name: everything[name].updates / medians[name] / 1e9 for name in medians}, []
    for name, timed in ours.items():
        peak = peak_bytes(timed.call, device)
        rows.append(
            {
                "Call": name,
                "Seconds": f"{medians[name]:.3g}",
                "Billion updates a second": f"{rates[name]:.3g}",
                "Share of the first": f"{rates[name] / rates[next(iter(ours))]:.2f}",
                "Peak MB": "" if peak is None else f"{peak / 1e6:.0f}",
                "Times RTK": f"{rates[name] / rates[timed.peer]:.1f}"
                if timed.peer in peers
                else "",
            }
        )
    of_peers = [f"RTK {name}: {rates[name]:.3g} billion updates a second" for name in peers]
    return "\n\n".join(
        [f"Cone beam, {device}, medians of {rounds} rounds", markdown(rows), *of_peers]
    )


def _methods_report(calls: Callable[[str], dict], device: str, rounds: int) -> str:
    medians, rows = median_seconds(calls(device), device, rounds), []
    for (scan, call, peer), seconds in medians.items():
        ratio = peer and seconds / medians[methods.Timed(scan, peer, "")]
        against = (
            f"{ratio:.1f} times {peer}"
            if peer == "fbp"
            else peer and f"1/{1 / ratio:.1f} of {peer}"
        )
        rows.append({"Scan": scan, "Call": call, "ms": milliseconds(seconds), "Time": against})
    return f"Whole methods, {device}, medians of {rounds} rounds\n\n{markdown(rows)}"


# Each report, and how many times fewer rounds it takes.
_REPORTS = {
    "everything": (everything.report, 3),
    "slices": (_slices_report, 1),
    "projector": (projector.report, 1),
    "adapters": (adapters.report, 3),
    "methods": (partial(_methods_report, methods.calls), 2),
    "sart": (partial(_methods_report, methods.sart_calls), 3),
    "cone": (_cone_report, 3),
    "helix": (helix.report, 5),
    "stacks": (stacks.report, 3),
    "command": (stacks.command_report, 5),
    "threads": (scaling.threads_report, 3),
    "batches": (scaling.batches_report, 2),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--only", nargs="+", choices=_REPORTS)
    parser.add_argument("--device", choices=("cpu", "cuda"), help="by default both, a GPU first")
    options = parser.parse_args()
    devices = [options.device] if options.device else ["cuda"] * torch.cuda.is_available() + ["cpu"]
    chosen = [_REPORTS[name] for name in options.only or _REPORTS]
    Path("out").mkdir(exist_ok=True)
    with Path("out/speed.md").open("w", encoding="utf-8") as file:
        for device, (report, fewer) in product(devices, chosen):
            text = report(device, max(options.rounds // fewer, 1))
            for target in (file, sys.stdout):
                print(text, end="\n\n", file=target, flush=True)
