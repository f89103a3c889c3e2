"""Whole reconstructions of one slice: FBP, the shipped models and the iterative methods."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

import linfbp_triton as lf

from .peers import load
from .scans import GEOMETRIES

PEER_ITERATIONS = 20
_SIRT_50 = "sirt, 50 iterations"
_SPARSE = lf.standard_geometry(100)
_MEASURED = GEOMETRIES["measured"]
_SCANS = {
    "100 views": _SPARSE,
    "100 views, measured": dataclasses.replace(
        _MEASURED, angles=np.linspace(*_MEASURED.angles[[0, -1]], 100)
    ),
    "290 views": lf.standard_geometry(290),
    "1152 views": lf.standard_geometry(1152),
}


class Timed(NamedTuple):
    scan: str
    call: str
    peer: str


def _astra_solver(
    method: str, sinogram: torch.Tensor, geom: lf.Geometry
) -> Callable[[], object] | None:
    """None without ASTRA."""
    if (astra := load("astra")) is None:
        return None
    projection, volume = geom.to_astra()
    name = method.upper() + "_CUDA" * sinogram.is_cuda
    kind = "cuda" if sinogram.is_cuda else "line_fanflat"
    settings = astra.astra_dict(name) | {
        "ProjectorId": astra.create_projector(kind, projection, volume),
        "ProjectionDataId": astra.data2d.create("-sino", projection, sinogram.cpu().numpy()),
        "ReconstructionDataId": astra.data2d.create("-vol", volume),
    }

    def solve() -> None:
        astra.data2d.store(settings["ReconstructionDataId"], 0)
        algorithm = astra.algorithm.create(settings)
        astra.algorithm.run(algorithm, PEER_ITERATIONS)
        astra.algorithm.delete(algorithm)

    return solve


def _passes_to_match(solve: Callable, sinogram: torch.Tensor, geom: lf.Geometry) -> int:
    """Return the passes after which SART's misfit is below that of 50 iterations of SIRT."""

    def misfit(method: str, iterations: int) -> torch.Tensor:
        return (lf.project(solve(method, iterations=iterations), geom) - sinogram).norm()

    target = misfit("sirt", 50)
    return next(passes for passes in range(1, 51) if misfit("sart", passes) <= target)


def calls(device: str) -> dict[Timed, Callable[[], object]]:
    """A peer is among them, with no peer of its own."""
    found = {}
    for scan, geom in _SCANS.items():
        sinogram = lf.project(lf.chest_phantom().to(device), geom)
        solve = partial(lf.iterate, sinogram, geom, progress=False)
        found[Timed(scan, "fbp", "")] = partial(lf.fbp, sinogram, geom)
        if "measured" not in scan:
            for name, refine in (("one pass", False), ("refined", True)):
                model = lf.load_pretrained(geom, refine=refine).to(device)
                found[Timed(scan, name, "fbp")] = partial(torch.no_grad()(model), sinogram)
        if geom is _SPARSE:
            found |= {Timed(scan, x, "fbp"): partial(solve, x) for x in ("sirt", "cgls", "tv")}
        for method in ("sirt", "cgls") if geom.n_views == _SPARSE.n_views else ():
            name = f"{method}, {PEER_ITERATIONS} iterations"
            if peer := _astra_solver(method, sinogram, geom):
                found[Timed(scan, f"ASTRA's {name}", "")] = peer
                found[Timed(scan, name, f"ASTRA's {name}")] = partial(
                    solve, method, iterations=PEER_ITERATIONS
                )
    return found


def sart_calls(device: str) -> dict[Timed, Callable[[], object]]:
    """Return 50 iterations of SIRT, and SART for as many passes as reach their misfit."""
    found = {}
    for scan in ("100 views", "100 views, measured", "290 views"):
        geom = _SCANS[scan]
        sinogram = lf.project(lf.chest_phantom().to(device), geom)
        solve = partial(lf.iterate, sinogram, geom, progress=False)
        passes = _passes_to_match(solve, sinogram, geom)
        sart = Timed(scan, f"sart, {passes} passes", _SIRT_50)
        found[Timed(scan, _SIRT_50, "")] = partial(solve, "sirt", iterations=50)
        found[sart] = partial(solve, "sart", iterations=passes)
    return found
