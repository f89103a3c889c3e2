"""What the GPU compilers make of the Triton kernels. It needs no GPU, and is not a timing.

python -m bench.speed.compiled                  the table of docs/performance.md
python -m bench.speed.compiled --variants       compile the whole product of the kernels' constants
"""

import argparse
import dataclasses
import itertools
import json
from collections.abc import Callable, Iterator
from functools import partial

import torch

import linfbp_triton as lf
from linfbp_triton.geometry.base import describe
from linfbp_triton.ops.library import call_gradient_op
from linfbp_triton.ops.operators import BACKPROJECT, PROJECT, Options

from ..tables import markdown
from .offline import (
    ATOMICS,
    FLOAT64,
    LOADS,
    SPECIAL,
    TARGETS,
    Launch,
    compile_launches,
    count,
    read_machine_code,
)
from .scans import UPRIGHT

UNEVEN = dataclasses.replace(lf.standard_geometry(), image_center=(0.3, 0.1))
GEOMETRIES = (
    UNEVEN,
    dataclasses.replace(UNEVEN, detector="arc"),
    lf.ParallelBeam(image_shape=(512, 512), pixel_size=1, angles=290, n_bins=736, bin_width=1),
)
CONE = dataclasses.replace(UPRIGHT[:2], image_shape=8, n_rows=8, n_bins=8)
HELIX = dataclasses.replace(CONE, detector="arc", feed=4.0, angles=3)
CONES = CONE, dataclasses.replace(CONE, detector_roll=0.1), HELIX
WEDGE = lf.widen(torch.zeros(HELIX.sinogram_shape), HELIX)[1]
CUSTOM = lf.CustomBasis(lambda tau: [1, tau, tau.abs() ** 3])
BASES = (lf.LinearBasis(0), lf.LinearBasis(2), lf.FourierBasis(1), CUSTOM)
# An instruction that a kernel's inner loop issues a known number of times at each step, from which
# to tell how far the compiler has unrolled it. The first two hold for a flat fan.
_STEP_MARKS = {
    "backproject": (r"MUFU\.RCP|v_rsq", 1),
    "backproject_adjoint": (r"MUFU\.RCP|v_rsq", 1),
    "project": (r"LDG|(global|buffer)_load", 2),
    "project_adjoint": (r"FMNMX|v_max_f32", 1),
}
OPERATORS = (*_STEP_MARKS, "backproject_gradient", "project_gradient")


def _gradient_call(
    name: str, geom: lf.Geometry, basis: lf.Basis, batch: int, dtype: torch.dtype
) -> Callable[[], object]:
    """The gradient for `vectors` alone, without the forward pass that autograd would need."""
    operator = BACKPROJECT if name == "backproject_gradient" else PROJECT
    spaces = operator.source, operator.target
    x, y = (torch.empty(batch, *space(geom, basis.n_functions), dtype=dtype) for space in spaces)
    options = Options(describe(geom).spec, basis._spec, basis.n_functions, True, "triton")
    return partial(call_gradient_op, operator, x, y, geom.to_vectors()[None], options)


def operator_call(
    name: str,
    geom: lf.Geometry,
    basis: lf.Basis,
    batch: int,
    dtype: torch.dtype = torch.float32,
    ensemble: bool = True,
) -> Callable[[], object]:
    if name.endswith("_gradient"):
        return _gradient_call(name, geom, basis, batch, dtype)
    shape = {
        "backproject": (basis.n_functions, *geom.sinogram_shape),
        "project_adjoint": geom.sinogram_shape,
    }.get(name, geom.image_shape)
    options = {"basis": basis, "ensemble": ensemble} if name.startswith("back") else {}
    return partial(
        getattr(lf, name),
        torch.empty(batch, *shape, dtype=dtype),
        geom,
        backend="triton",
        **options,
    )


def _grid_both_ways(dtype: torch.dtype) -> None:
    geom = dataclasses.replace(GEOMETRIES[2], image_shape=16, angles=8, n_bins=24)
    sinogram = torch.zeros(geom.sinogram_shape, dtype=dtype, requires_grad=True)
    lf.fbp(sinogram, geom, interpolation="sinc", backend="triton").sum().backward()


def figures(launch: Launch) -> dict[str, object]:
    machine = read_machine_code(launch.compiled)
    row: dict[str, object] = {
        "Kernel": launch.name,
        "Programs": launch.programs,
        "Registers": machine.registers,
        "Spills": machine.spilled_bytes,
        "float64": count(machine.everything, FLOAT64),
        "Atomics": count(machine.everything, ATOMICS),
        "Narrow strides": " ".join(
            name
            for name, kind in launch.compiled.src.signature.items()
            if name.endswith(("stride", "size")) and kind == "i32"
        ),
    }
    mark, a_step = _STEP_MARKS.get(launch.name, ("$", 1))
    updates = count(machine.inner_loop, mark) / a_step * launch.options.get("LANES", 1)
    for column, pattern in (("Instructions", ""), ("Loads", LOADS), ("Special", SPECIAL)):
        row[column] = round(count(machine.inner_loop, pattern) / updates, 2) if updates else ""
    return row


def table_rows(target: str) -> Iterator[dict[str, object]]:
    """Four lanes are a batch, or one slice's symmetric views. One lane is a measured slice."""
    k0, k2 = lf.LinearBasis(0), lf.LinearBasis(2)
    cases = [("backproject", k0), *((name, k2) for name in _STEP_MARKS)]
    for (name, basis), lanes in itertools.product(cases, (1, 4)):
        launches = compile_launches(operator_call(name, UNEVEN, basis, lanes), target)
        label = repr(basis) * name.startswith("back")
        main = next(launch for launch in launches if launch.name == name)
        yield {"Target": target, "Basis": label, "Lanes": lanes} | figures(main)


def variant_rows(target: str, share: int, part: int) -> Iterator[dict[str, object]]:
    """One in `share` of all combinations. A prime share steps through every value of each."""
    settings = list(itertools.product(GEOMETRIES, (1, 4), (torch.float32, torch.float64)))
    backprojections = itertools.product(
        ("backproject", "backproject_adjoint"), settings, BASES, (True, False)
    )
    projections = itertools.product(("project", "project_adjoint"), settings, BASES[:1], (True,))
    chosen = list(backprojections)[part % share :: share]
    chosen += list(projections)[part % share :: min(share, 13)]
    gradients = itertools.product(
        ("backproject_gradient", "project_gradient"), settings, BASES[1:2], (True,)
    )
    chosen += list(gradients)[part % share :: min(share, 23)]
    cones = list(itertools.product(CONES, (1,), (torch.float32, torch.float64)))
    chosen += list(itertools.product(OPERATORS, cones, BASES[:3], (True,)))[
        part * 13 % share :: share
    ]
    wedges = itertools.product((WEDGE,), (1,), (torch.float32, torch.float64))
    pair = "backproject", "backproject_adjoint"
    chosen += list(itertools.product(pair, wedges, BASES[:3], (True,)))[part % 11 :: min(share, 11)]
    calls = [
        (operator_call(name, geom, basis, batch, dtype, ensemble), dtype)
        for name, (geom, batch, dtype), basis, ensemble in chosen
        if geom is not HELIX or not name.endswith("gradient")  # an arc has no vectors
    ]
    calls += [(partial(_grid_both_ways, dtype), dtype) for dtype in (torch.float32, torch.float64)]
    seen = set()
    for call, dtype in calls:
        for launch in compile_launches(call, target):
            if launch.compiled.hash in seen:
                continue
            seen.add(launch.compiled.hash)
            yield {
                "Target": target,
                "dtype": str(dtype),
                "Constants": str(launch.options),
            } | figures(launch)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument(
        "--variants", type=int, nargs="?", const=1, metavar="N", help="or one in N of them"
    )
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    rows = []
    for target in options.targets:
        part = list(TARGETS).index(target)
        rows += (
            variant_rows(target, options.variants, part) if options.variants else table_rows(target)
        )
    print(json.dumps(rows) if options.json else markdown(rows))


if __name__ == "__main__":
    main()
