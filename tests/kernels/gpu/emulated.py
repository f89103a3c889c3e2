"""Run the compiled Triton kernels in ptxsim, which checks every access to memory.

test_emulated.py starts this in a process without the interpreter, with a function's name.
"""

import dataclasses
import itertools
import math
import random
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import ptxsim
import torch
import triton
from ptxsim import driver

import linfbp_triton as lf
from bench.speed import host
from bench.speed.emulator import emulator
from linfbp_kernels import gpu
from linfbp_kernels.gpu import launch, releases
from linfbp_kernels.gpu.beam2d import lanes
from linfbp_kernels.gpu.cone import sweeper
from linfbp_triton.bases import kernel_pieces
from linfbp_triton.geometry.base import describe
from linfbp_triton.ops import backends

from ...analytic import test_sinc as sinc
from ...cones import small
from ...helices import wedge_of
from ...helpers import error, fan, tiny
from ...projector.test_projector import assert_views
from .. import test_cone as cone
from .. import test_helix as helix
from ..test_backends import (
    ARC,
    BACKWARDS,
    CUSTOM,
    F32,
    F64,
    FLAT,
    PARALLEL,
    WIDE,
    assert_backprojection,
    assert_moved,
    assert_projection,
    assert_symmetric_lanes,
    jiggled,
    operators,
)


def sampled_variants():
    bases = [lf.LinearBasis(0), lf.LinearBasis(3), lf.FourierBasis(1), CUSTOM]
    geometries = [FLAT, ARC, PARALLEL, WIDE, BACKWARDS]
    variants = list(itertools.product(geometries, (True, False), (1, 5), (F32, F32, F64)))
    for basis, (geom, ensemble, batch, dtype) in zip(
        bases, random.Random(0).sample(variants, len(bases)), strict=True
    ):
        assert_backprojection("triton", geom, basis, ensemble, batch, dtype)
    for geom, _, batch, dtype in random.Random(1).sample(variants, 3):
        assert_projection("triton", geom, batch, dtype)
    assert_symmetric_lanes("triton", fan(image_shape=(7, 7), angles=6, n_bins=6), 1)


def every_block_size():
    sizes = {"image_shape": (35, 11), "pixel_size": 0.4, "n_bins": 131, "bin_width": 0.2}
    for choice in range(len(launch.PIXEL_BLOCKS)):
        geom = tiny(angles=[0.4, 2.0 + choice], **sizes)  # a geometry keeps its choice

        def only_one(function, blocks, constants, choice=choice, tuned=launch.autotuned):
            return tuned(function, (blocks[choice % len(blocks)],), constants)

        with mock.patch.multiple(launch, autotuned=only_one, _TUNED_UPDATES=0):
            assert_backprojection("triton", geom, lf.LinearBasis(2), True, 1, F32)
            assert_projection("triton", geom, 1, F32)


def moved_views_and_their_gradients():
    assert_moved("triton", FLAT, jiggled(FLAT, 2), (2,), F32, lf.LinearBasis(2), True)
    assert_moved("triton", ARC, jiggled(ARC), (5,), F32, lf.LinearBasis(2), True)


def _with_wild_views(geom, count):
    wild = torch.tensor([0, 1, -1, 1e-30, 1e11, -1e11, 1e38, torch.inf, -torch.inf, torch.nan])
    scan = describe(geom).scan
    views = torch.from_numpy(scan.views).repeat(count, 1, 1)
    values = wild[torch.randint(len(wild), views.shape)].double()
    return dataclasses.replace(
        scan, moved=torch.where(torch.rand(views.shape) < 0.25, values, views)
    )


def wild_views():
    """The ops replace unusable views. The kernels stay in bounds even if one gets past them."""
    scan, pieces = _with_wild_views(FLAT, 12), kernel_pieces("linear", 5, True, False)
    views = scan.moved
    coeffs, images, sinograms = torch.ones(12, 5, 3, 6), torch.ones(12, 7, 5), torch.ones(12, 3, 6)
    assert gpu.backproject(coeffs, scan, pieces).shape == images.shape
    assert gpu.backproject_adjoint(images, scan, pieces).shape == coeffs.shape
    assert gpu.backproject_gradient(coeffs, images, scan, pieces).shape == views.shape
    assert gpu.project(images, scan).shape == sinograms.shape
    assert gpu.project_adjoint(sinograms, scan).shape == images.shape
    assert gpu.project_gradient(images, sinograms, scan).shape == views.shape


def cone_beam():
    for geom, basis, dtype in (
        (cone.UPRIGHT, cone.K2, F32),
        (cone.STEEP, cone.K0, F32),
        (cone.LYING, cone.K0, F64),
    ):
        assert_backprojection("triton", geom, basis, True, 1, dtype)
        assert_projection("triton", geom, 1, dtype)
    tall = small(
        image_shape=(150, 18, 9),
        slice_thickness=0.1,
        pixel_size=0.3,
        n_rows=140,
        row_height=0.2,
        angles=[0.0],
    )
    assert_backprojection("triton", tall, cone.K2, True, 1, F32)
    assert_projection("triton", tall, 1, F32)
    assert_moved("triton", cone.ROLLED, cone.jiggled(cone.ROLLED), (), F32, cone.K2, True)


def cones_in_chunks():
    with mock.patch.object(sweeper, "_LEAST_BYTES", 1):
        assert_backprojection("triton", cone.UPRIGHT, cone.K2, True, 2, F32)
        assert_projection("triton", cone.UPRIGHT, 2, F32)


def arcs_and_helices():
    for geom, dtype in ((helix.ARC, F32), (helix.ARC, F64), (helix.STEEP, F32), (helix.TALL, F32)):
        assert_backprojection("triton", geom, cone.K0, True, 1, dtype)
        assert_projection("triton", geom, 1, dtype)


def wedges():
    assert_backprojection("triton", wedge_of(helix.ARC), cone.K2, True, 1, F32)
    assert_backprojection("triton", wedge_of(helix.FLAT), cone.K0, False, 1, F64)
    with mock.patch.object(sweeper, "_LEAST_BYTES", 1):
        assert_backprojection("triton", wedge_of(helix.TALL), cone.K0, True, 1, F32)


def picked_views():
    for geom in (FLAT, cone.UPRIGHT, helix.ARC):
        assert_views("triton", geom)


def stacks_of_lanes():
    """Three groups leave the last of a stack of four empty, and five views fill two bundles."""
    geom = fan(image_shape=(19, 25), angles=[0.1, 0.8, 1.2, 2.5, 4], n_bins=41, detector_offset=1)
    with mock.patch.object(lanes, "_LEAST_THREADS", 0):
        assert_backprojection("triton", geom, lf.LinearBasis(2), True, 11, F32)
        assert_projection("triton", geom, 11, F32)


def gridding():
    sinc.assert_gridding("triton", sinc.ODD, 5)
    sinc.assert_gridding("triton", dataclasses.replace(sinc.ODD, pixel_size=2.3), 1, F64)


def _launches_plainly(call):
    with mock.patch.object(launch, "run", wraps=launch.run) as run:
        call()
    return run.called


def replays():
    """Later calls skip Triton's own launch, and must be right for any tensor and on any thread."""
    for geom, moved in ((FLAT, {}), (FLAT, {"vectors": jiggled(FLAT)}), (cone.UPRIGHT, {})):
        for function, shape in operators(geom).values():
            call, size = partial(function, backend="triton", **moved), math.prod(shape)
            inputs = [torch.randn(size + skip)[skip:].view(shape) for skip in (0, 0, 1, 1)]
            results = [call(inputs[0])]
            with ThreadPoolExecutor(3) as pool, mock.patch.object(driver, "_run", _one_at_a_time):
                results += pool.map(call, inputs[1:])
            for x, result in zip(inputs, results, strict=True):
                assert error(result, function(x.double(), backend="reference", **moved)) < 5e-5
            assert _launches_plainly(partial(call, inputs[0])) != releases.RELAUNCHES


def _one_at_a_time(*arguments, run=driver._run, lock=threading.Lock()):  # noqa: B008
    with lock:  # the emulator is not made for threads
        run(*arguments)


def plain_launches():
    """A profiler's hook, another device and an untested Triton all get Triton's own launch."""
    call = partial(lf.project, torch.randn(7, 5), FLAT, backend="triton")
    call()
    with mock.patch.object(triton.knobs.runtime, "launch_enter_hook", print):
        assert _launches_plainly(call)
    with ptxsim.emulate("sm_80"):
        assert _launches_plainly(call)
    with mock.patch.object(launch, "RELAUNCHES", False):
        untested = partial(lf.project, torch.randn(7, 5), ARC, backend="triton")
        assert torch.equal(untested(), untested())
        assert _launches_plainly(untested)


def launch_counts():
    """These are Triton's launches and PyTorch's kernels. A cone launches for each of four items."""
    expected = {
        "backproject": (2, 0),
        "backproject_adjoint": (3, 0),
        "project": (2, 0),
        "project_adjoint": (2, 0),
        "backproject, with its backward pass": (5, 0),
        "fbp": (2, 6),
        "backproject with vectors": (5, 0),
        "backproject_adjoint with vectors": (6, 0),
        "project with vectors": (6, 0),
        "project_adjoint with vectors": (6, 0),
        "backproject, and its gradient for vectors": (13, 0),
        "project, and its gradient for vectors": (15, 0),
        "cone backproject": (8, 1),
        "cone backproject_adjoint": (24, 1),
        "cone project": (16, 1),
        "cone project_adjoint": (24, 1),
        "helix backproject": (8, 1),
        "helix project": (16, 1),
        "wedge backproject": (8, 1),
        "cone backproject with vectors": (12, 1),
        "cone project with vectors": (32, 1),
    }
    with emulator(), mock.patch.object(driver, "_run"):
        calls = host.calls()
        costs = {name: ptxsim.host_cost(calls[name], rounds=1) for name in expected}
    assert {name: (c.triton_launches, c.torch_kernels) for name, c in costs.items()} == expected


def wild_cones():
    scan, pieces = (
        _with_wild_views(cone.ROLLED[[0, 1, 2] * 4], 1),
        kernel_pieces("linear", 5, True, False),
    )
    kernels, volumes = backends.kernels("triton", cone=True), torch.ones(1, 5, 4, 3)
    coeffs, projections = (
        kernels.backproject_adjoint(volumes, scan, pieces),
        kernels.project(volumes, scan),
    )
    assert kernels.backproject(coeffs, scan, pieces).shape == volumes.shape
    assert kernels.project_adjoint(projections, scan).shape == volumes.shape
    assert kernels.backproject_gradient(coeffs, volumes, scan, pieces).shape == (1, 12, 12)


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_num_threads(1)
    torch.cuda.is_available = lambda: False
    backends.choose_backend = lambda backend, device: backend  # Triton, on CPU tensors
    with ptxsim.emulate("sm_86"):
        globals()[sys.argv[1]]()
