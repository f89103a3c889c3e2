"""Run one step of the plan in this process. Its exit status says whether it passed."""

import argparse
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path

import torch

from linfbp_triton.cli.kernel_checks import versions

from . import clinical, comparisons, times
from .comparisons import Comparison


def _comparisons(kind: str, subject: str, options: argparse.Namespace) -> Iterator[Comparison]:
    if kind == "slice" and subject:
        return clinical.emulated(options.slice)
    if kind == "slice":
        return clinical.at_full_size(options.slice, options.device, options.output)
    return comparisons.STEPS[kind](*filter(None, [subject]), options.device)


def _passes(step: str, comparison: Comparison) -> bool:
    try:
        error = comparison.error()
        outcome = f"error {error:.1e} of at most {comparison.tolerance:.0e}"
    except Exception as problem:  # the other comparisons still tell something
        traceback.print_exc()
        error, outcome = float("nan"), repr(problem)[:300]
    passed = error <= comparison.tolerance
    # One write for each line, as other steps share the file.
    sys.stdout.write(f"{step}: {comparison.name}: {outcome}  {'ok' if passed else 'FAILED'}\n")
    return passed


def run(options: argparse.Namespace) -> bool:
    kind, _, subject = options.step.partition(": ")
    if kind == "versions":
        print(versions())
        if options.device == "cuda":
            print(torch.cuda.get_device_name())
        return True
    if kind == "peer":
        return times.try_peer(subject, options.device)
    if kind == "times":
        print(times.report(subject, options.device, options.peers), end="\n\n")
        return True
    torch.backends.cudnn.allow_tf32 = False  # a model must match the CPU's
    outcomes = [_passes(options.step, one) for one in _comparisons(kind, subject, options)]
    return all(outcomes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("step")
    parser.add_argument("--device", required=True)
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--slice", type=Path)
    parser.add_argument("--peers", nargs="*", default=[])
    sys.exit(not run(parser.parse_args()))
