"""What a call of the Triton backend costs in Python, before a GPU could start. It needs no GPU.

The kernels are compiled and then skipped. Time is in units of one plain Triton launch in the same
run, on tiny tensors with a batch of 4.
"""

import argparse
import dataclasses
import json
from collections.abc import Callable
from functools import partial

import torch

import linfbp_triton as lf

from ..tables import markdown
from .emulator import emulator
from .scans import UPRIGHT

Call = Callable[[], object]
BATCH, BASIS = 4, lf.LinearBasis(2)
FAN = lf.standard_geometry(12, 16)
CONE = dataclasses.replace(UPRIGHT[::30], image_shape=8, n_rows=10, n_bins=12)

HELIX = dataclasses.replace(CONE, detector="arc", feed=4.0)
WEDGE = lf.widen(torch.zeros(HELIX.sinogram_shape), HELIX)[1]


def operator_calls(geom: lf.Geometry, batch: int = BATCH) -> dict[str, partial]:
    """The four operators, each with an input that is never read."""
    image, sinogram = (torch.empty(batch, *s) for s in (geom.image_shape, geom.sinogram_shape))
    coeffs = torch.empty(batch, BASIS.n_functions, *geom.sinogram_shape)
    return {
        "backproject": partial(lf.backproject, coeffs, geom, BASIS),
        "backproject_adjoint": partial(lf.backproject_adjoint, image, geom, BASIS),
        "project": partial(lf.project, image, geom),
        "project_adjoint": partial(lf.project_adjoint, sinogram, geom),
    }


def _with_gradient(call: Call, leaf: torch.Tensor) -> Call:
    upstream = torch.empty_like(call())
    return lambda: torch.autograd.grad(call(), leaf, upstream)


def calls() -> dict[str, Call]:
    """Build these in the emulator, as the gradients run their forward call once."""
    plain, cones, vectors = operator_calls(FAN), operator_calls(CONE), FAN.to_vectors()
    coeffs, learned = plain["backproject"].args[0].clone().requires_grad_(), vectors.clone()
    learned.requires_grad_()
    return {
        **plain,
        "backproject, with its backward pass": _with_gradient(
            partial(lf.backproject, coeffs, FAN, BASIS), coeffs
        ),
        "fbp": partial(lf.fbp, torch.zeros(BATCH, *FAN.sinogram_shape), FAN),
        **{f"{name} with vectors": partial(call, vectors=vectors) for name, call in plain.items()},
        **{
            f"{name}, and its gradient for vectors": _with_gradient(
                partial(plain[name], vectors=learned), learned
            )
            for name in ("backproject", "project")
        },
        **{f"cone {name}": call for name, call in cones.items()},
        **{f"helix {name}": operator_calls(HELIX)[name] for name in ("backproject", "project")},
        "wedge backproject": operator_calls(WEDGE)["backproject"],
        **{
            f"cone {name} with vectors": partial(cones[name], vectors=CONE.to_vectors())
            for name in ("backproject", "project")
        },
    }


def rows(rounds: int) -> list[dict[str, object]]:
    with emulator() as ptxsim:
        with ptxsim.emulate(sample=1):
            named = calls()
        costs = {name: ptxsim.host_cost(call, rounds) for name, call in named.items()}
    return [
        {
            "Call": name,
            "µs": round(cost.microseconds),
            "In launches": round(cost.in_launches, 1),
            "Triton launches": cost.triton_launches,
            "PyTorch kernels": cost.torch_kernels,
        }
        for name, cost in costs.items()
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    print((json.dumps if options.json else markdown)(rows(options.rounds)))
