"""Choose the cases of the benchmark that are timed, each at batches of 1 and 16."""

from collections.abc import Sequence
from dataclasses import replace

import linfbp_triton as lf

from ..speed import operators
from ..speed.cases import K0, K2, PEERS, Case

_ROUNDS = {"cuda": 7, "cpu": 1}
_SHRINK = {"cuda": 1, "cpu": 8}


def _pairs(scan: str, *bases: lf.Basis) -> list[Case]:
    names = "backproject", "backproject_adjoint"
    of_bases = [Case(name, basis, scan) for basis in bases for name in names]
    return [*of_bases, Case("project", None, scan), Case("project_adjoint", None, scan)]


def _moved(scan: str, basis: lf.Basis) -> list[Case]:
    return [
        Case("backproject with vectors", basis, scan),
        Case("backproject's gradient for vectors", basis, scan),
        Case("project with vectors", None, scan),
        Case("project's gradient for vectors", None, scan),
    ]


def _at_both_batches(*cases: Case) -> list[Case]:
    return [replace(case, batch=batch) for case in cases for batch in (1, 16)]


_TABLES = {
    "standard": _at_both_batches(
        *_pairs("even", K0, K2),
        *_pairs("measured", K0, K2),
        Case("fbp", None),
        Case("training step", None),
    ),
    "other slices": _at_both_batches(
        *_pairs("measured", lf.FourierBasis(1))[:2],
        Case(geometry="measured", half=True),
        Case("backproject_views", geometry="128², 120 views"),
        *_moved("measured", K2),
        *_pairs("arc, quarter-bin offset", K0),
        *_pairs("parallel", K0),
        *_pairs("128², 120 views", K0),
    ),
    "cones": [
        *_pairs("cone of 256³", K0),
        Case("fbp", None, "cone of 256³"),
        *_at_both_batches(
            *_pairs("cone of 128³", K0),
            *_moved("cone of 128³", K0)[::2],
            *_pairs("rolled cone of 128³", K0),
            *_pairs("helix of 128³", K0),
        ),
    ],
}


def report(table: str, device: str, libraries: Sequence[str]) -> str:
    cases = [replace(case, shrink=_SHRINK[device]) for case in _TABLES[table]]
    peers = [name for name in PEERS if name.startswith(tuple(libraries))]
    absent = [f"{name} is not timed; see checks.log." for name in PEERS if name not in peers]
    text = operators.report(cases, device, _ROUNDS[device], peers)
    size = " This is a rehearsal on coarser scans." * (_SHRINK[device] > 1)
    return "\n\n".join([f"## {table.capitalize()}\n\n{text}{size}", *absent])


def try_peer(library: str, device: str) -> bool:
    """Say whether a peer gives any right image, and print what is wrong with it."""
    scans = "even", "cone of 256³"
    cases = [replace(case, shrink=8) for scan in scans for case in _pairs(scan)]
    calls, reasons = operators.peer_calls(cases, device, [library])
    for line in reasons or [f"{library} loads, and its images agree with ours  ok"]:
        print(f"peer: {line}")
    return bool(calls)
