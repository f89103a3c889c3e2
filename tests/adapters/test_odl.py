"""The adapter against ODL itself, on ASTRA's CPU projector. `make test-odl` runs two releases."""

import copy
import importlib
import pickle

import numpy as np
import pytest
import torch

import linfbp_triton as lf
from bench.speed.adapters import PrimalDual, odl_modules
from linfbp_triton.adapters.odl import OperatorModule, fbp_module
from linfbp_triton.adapters.odl.arrays import InOdl, applied

from ..helpers import error

odl = pytest.importorskip("odl", reason="needs ODL: run make test-odl")
tomo = getattr(odl, "tomo", None) or importlib.import_module("odl.applications.tomo")
SPACE = odl.uniform_discr([-1.1, -0.6], [0.9, 1.0], (40, 32), dtype="float32")
HALF_TURN, TURN = (odl.uniform_partition(0, end, 30) for end in (np.pi, 2 * np.pi))
BINS = odl.uniform_partition(-1.7, 1.7, 61)
PARALLEL = {
    "even": tomo.Parallel2dGeometry(HALF_TURN, BINS),
    "uneven": tomo.Parallel2dGeometry(odl.nonuniform_partition([0.1, 0.3, 1.2, 2.9]), BINS),
    "offset": tomo.Parallel2dGeometry(HALF_TURN, odl.uniform_partition(-1.4, 1.9, 48)),
    "with nodes on its ends": tomo.Parallel2dGeometry(
        odl.uniform_partition(0, np.pi, 9, nodes_on_bdry=True), BINS
    ),
}
FANS = {
    "plain": tomo.FanBeamGeometry(TURN, odl.uniform_partition(-2.6, 3, 90), 6, 4),
    "moved": tomo.FanBeamGeometry(
        TURN, odl.uniform_partition(-3, 3, 90), 6, 4, src_to_det_init=(1, 1), translation=(0.2, 0)
    ),
}


def transform(geometry=PARALLEL["even"], space=SPACE):
    return tomo.RayTransform(space, geometry, impl="astra_cpu")


def assert_alike(module, operator, x, tolerance):
    assert error(module(x.expand(2, 1, *x.shape))[1, 0], applied(operator, x.numpy())) < tolerance


@pytest.mark.parametrize("geometry", PARALLEL.values(), ids=PARALLEL)
def test_a_parallel_beam_gives_odls_numbers(geometry):
    ray = transform(geometry)
    for operator in (ray, ray.adjoint, tomo.fbp_op(ray), 0.3 * ray.adjoint * ray * 2.0):
        module = OperatorModule(operator)
        assert_alike(module, operator, torch.randn(operator.domain.shape), 1e-3)
        assert not [step for step in module.modules() if isinstance(step, InOdl)]
        assert (module.operator, module.state_dict()) == (operator, {})
    assert_alike(lf.from_odl(ray), ray, torch.randn(SPACE.shape), 1e-3)


@pytest.mark.parametrize("padding", [True, False])
@pytest.mark.parametrize("scaling", [1.0, 0.641])
@pytest.mark.parametrize("name", ["Ram-Lak", "shepp-logan", "Cosine", "Hamming", "HANN"])
@pytest.mark.parametrize("geometry", ["even", "offset"])
def test_each_filter(geometry, name, scaling, padding):
    ray = transform(PARALLEL[geometry])
    theirs = tomo.fbp_op(ray, filter_type=name, frequency_scaling=scaling, padding=padding)
    assert_alike(
        fbp_module(ray, name, scaling, padding), theirs, torch.randn(ray.range.shape), 1e-3
    )


@pytest.mark.parametrize("geometry", FANS.values(), ids=FANS)
def test_a_fan_differs_only_as_astras_projector_for_it_does(geometry):
    ray = transform(geometry)
    image = torch.exp(
        -(((torch.arange(40)[:, None] - 25) ** 2 + (torch.arange(32) - 12) ** 2) / 40)
    )
    sinogram = OperatorModule(ray)(image)
    assert_alike(OperatorModule(ray), ray, image, 0.01)
    # Its rays are thinner than a pixel, and leave ripples in a backprojection.
    for ours, theirs in (
        (OperatorModule(ray.adjoint), ray.adjoint),
        (fbp_module(ray), tomo.fbp_op(ray)),
    ):
        images = ours(sinogram), torch.tensor(applied(theirs, sinogram.numpy()))
        assert error(*(torch.nn.functional.avg_pool2d(x[None], 4) for x in images)) < 0.02
    assert isinstance(lf.from_odl(ray).geom, lf.FanBeam) == (geometry is FANS["plain"])


def test_gradients_are_exact_also_through_operators_that_run_in_odl():
    space = odl.uniform_discr([-1, -1], [1, 1], (5, 5))
    ray = transform(tomo.parallel_beam_geometry(space, 4), space.astype("float32"))
    for operator in (ray, ray.adjoint, tomo.fbp_op(ray), odl.Gradient(space)):
        x = torch.randn(2, *operator.domain.shape, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(OperatorModule(operator), x)
    mixed = ray.adjoint * ray * odl.PowerOperator(ray.domain, 2)
    assert_alike(OperatorModule(mixed), mixed, torch.rand(5, 5), 1e-3)


def test_a_module_is_copied_cast_and_compiled():
    module, y = fbp_module(transform(), "Hann"), torch.randn(2, 30, 61)
    for other in (pickle.loads(pickle.dumps(module)), copy.deepcopy(module).half()):
        assert torch.equal(other(y), module(y))
    wrapped = OperatorModule(tomo.fbp_op(transform(), filter_type="Hann"))
    assert error(torch.compile(wrapped, fullgraph=True, backend="aot_eager")(y), module(y)) < 1e-5


def test_what_cannot_be_done_is_named():
    cube = odl.uniform_discr([-1] * 3, [1] * 3, (4, 4, 4), dtype="float32")
    curved = tomo.FanBeamGeometry(TURN, odl.uniform_partition(-0.3, 0.3, 9), 6, 4, 10)
    oblong = odl.uniform_discr([-1, -1], [1, 1], (8, 6), dtype="float32")
    for space, geometry, message in (
        (cube, tomo.cone_beam_geometry(cube, 6, 4), "2-D"),
        (SPACE, curved, "curved"),
        (oblong, PARALLEL["even"], "square"),
    ):
        with pytest.raises(ValueError, match=message):
            OperatorModule(transform(geometry, space))
    with pytest.raises(ValueError, match="Hanning"):
        fbp_module(transform(), "Hanning")
    with pytest.raises(ValueError, match=r"\(30, 61\)|30, 61"):
        OperatorModule(transform().adjoint)(torch.ones(2, 40, 32))


def test_the_geometry_of_lodopab_is_the_one_that_odl_makes():
    space = odl.uniform_discr([-0.13] * 2, [0.13] * 2, (362, 362), dtype="float32")
    theirs = lf.from_odl(transform(tomo.parallel_beam_geometry(space, 1000), space)).geom
    ours = lf.lodopab_geometry()
    assert (ours.image_shape, ours.sinogram_shape) == (theirs.image_shape, theirs.sinogram_shape)
    assert ours.pixel_size == pytest.approx(theirs.pixel_size)
    assert error(ours.to_vectors(), theirs.to_vectors()) < 1e-12


def test_a_network_that_was_trained_through_odl_keeps_its_score():
    theirs, ours = odl_modules(32, 16)
    images = 50 * torch.stack([lf.chest_phantom(32, seed=seed) for seed in range(6)])[:, None]
    sinograms, model = theirs[0](images), PrimalDual(*theirs)
    before, optimizer = model(sinograms[4:]), torch.optim.Adam(model.parameters(), 3e-3)
    for step in range(60):
        optimizer.zero_grad()
        (model(sinograms[[step % 4]]) - images[step % 4]).square().mean().backward()
        optimizer.step()
    ported = PrimalDual(*ours)
    ported.load_state_dict(model.state_dict())
    first, trained, here = (
        lf.metrics.psnr(x.detach(), images[4:]).mean()
        for x in (before, model(sinograms[4:]), ported(sinograms[4:]))
    )
    assert trained > first + 1
    assert abs(here - trained) < 0.05
