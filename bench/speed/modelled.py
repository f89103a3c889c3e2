"""Bound the speed of whole calls on a GPU, by ptxsim's cost model. This is not a timing.

Every launch of a call counts. The model knows each pipe's peak rate and no latency, so a real GPU
is slower.
"""

import argparse
import dataclasses
import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

import linfbp_triton as lf

from ..tables import markdown
from .emulator import emulator
from .scans import GEOMETRIES, ROLLED, UPRIGHT

_TABLE_PASSES = ("_to_table", "_from_table")


def _enlarged(geom: lf.ConeBeam, factor: int) -> lf.ConeBeam:
    return dataclasses.replace(
        geom,
        image_shape=factor * geom.image_shape[0],
        n_rows=factor * geom.n_rows,
        n_bins=factor * geom.n_bins,
        source_to_origin=factor * geom.source_to_origin,
        source_to_detector=factor * geom.source_to_detector,
    )


SCANS = {
    "even": (GEOMETRIES["even"], 1),
    "batch": (GEOMETRIES["even"], 4),
    "measured": (GEOMETRIES["measured"], 1),
    "measured batch": (GEOMETRIES["measured"], 16),
    "256": (UPRIGHT, 1),
    "256 rolled": (ROLLED, 1),
    "1024": (_enlarged(UPRIGHT, 4), 1),
}


def _untouched(*shape: int) -> torch.Tensor:
    """Zeros that take no memory, but for the few pages that a sample of programs reads."""
    return torch.from_numpy(np.zeros(shape, np.float32))


def _calls(geom: lf.Geometry, batch: int) -> Iterator[tuple[str, partial]]:
    image = _untouched(batch, *geom.image_shape)
    for k in (0, 2):
        coeffs = _untouched(batch, 2 * k + 1, *geom.sinogram_shape)
        yield f"backproject, k = {k}", partial(lf.backproject, coeffs, geom)
    k = 0 if isinstance(geom, lf.ConeBeam) else 2
    yield (
        f"backproject_adjoint, k = {k}",
        partial(lf.backproject_adjoint, image, geom, lf.LinearBasis(k)),
    )
    yield "project", partial(lf.project, image, geom)
    yield (
        "project_adjoint",
        partial(lf.project_adjoint, _untouched(batch, *geom.sinogram_shape), geom),
    )


def rows(gpu: str, scans: list[str], sample: int) -> Iterator[dict[str, object]]:
    with emulator() as ptxsim:
        for scan in scans:
            geom, batch = SCANS[scan]
            for name, call in _calls(geom, batch):
                with ptxsim.emulate(gpu, measure=True, sample=sample) as costs:
                    call()
                seconds = sum(cost.seconds for cost in costs)
                tables = sum(cost.seconds for cost in costs if cost.name in _TABLE_PASSES)
                updates = batch * geom.n_views * math.prod(geom.image_shape)
                yield {
                    "Scan": scan,
                    "Call": name,
                    "Launches": len(costs),
                    "Billion updates a second": round(updates / seconds / 1e9),
                    "Table passes": f"{tables / seconds:.0%}",
                }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gpu", default="sm_86", choices=("sm_75", "sm_80", "sm_86"))
    parser.add_argument("--scans", nargs="+", choices=SCANS, default=list(SCANS))
    parser.add_argument("--sample", type=int, default=48, help="programs that run in each launch")
    options = parser.parse_args()
    print(markdown(list(rows(options.gpu, options.scans, options.sample))))
