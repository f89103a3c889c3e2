"""Geometry as a tensor: values, gradients, batches and transforms."""

import dataclasses
from functools import partial

import numpy as np
import pytest
import torch

import linfbp_triton as lf
from linfbp_triton.geometry.base import describe

from ..helpers import (
    KERNELS,
    error,
    fan,
    from_vectors,
    needs_triton,
    on,
    parallel,
    perturbed,
    skip_if_emulated,
    tiny,
    vectors_of,
)
from ..kernels.test_backends import ARC, F32, F64, FLAT, PARALLEL, assert_moved, jiggled, operators

pytestmark = pytest.mark.filterwarnings("ignore:.*coverage")
KINDS = {"flat": FLAT, "arc": ARC, "parallel": PARALLEL}
each_kind = pytest.mark.parametrize("geom", KINDS.values(), ids=KINDS)
each_operator = pytest.mark.parametrize("name", operators(FLAT))


@pytest.mark.parametrize("geom", [FLAT, PARALLEL], ids=repr)
def test_vectors_are_astras(geom):
    assert error(geom.to_vectors(), vectors_of(geom).view(float)) < 1e-15
    free = from_vectors(geom, vectors_of(geom) * [1, 1, -np.exp(0.2j)])
    assert np.array_equal(free.to_vectors(), free.vectors)


@each_kind
@each_operator
def test_moved_views_are_those_of_the_changed_geometry(geom, name):
    changes = {"angles": geom.angles + 0.3, "bin_width": 1.7, "detector_offset": -0.2}
    if isinstance(geom, lf.FanBeam):
        changes |= {"source_to_origin": 25.0, "source_to_detector": 31.0}
    (function, shape), changed = operators(geom)[name], dataclasses.replace(geom, **changes)
    x = torch.randn(shape, dtype=F64)
    moved = function(x, vectors=geom.to_vectors(**changes), backend="reference")
    assert error(moved, operators(changed)[name][0](x, backend="reference")) < 1e-12


@each_kind
@each_operator
def test_gradcheck_of_the_reference(geom, name):
    function, shape = operators(geom)[name]
    inputs = torch.randn(2, *shape, dtype=F64, requires_grad=True), jiggled(geom).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x, v: function(x, vectors=v, backend="reference"), inputs, fast_mode=True
    )


@pytest.mark.parametrize("backend", KERNELS)
@pytest.mark.parametrize(
    ("geom", "basis", "ensemble", "batch", "geometries", "dtype"),
    [
        (FLAT, lf.LinearBasis(2), True, (3,), (3,), F32),
        (FLAT, lf.LinearBasis(0), False, (4,), (), F32),
        (ARC, lf.FourierBasis(1), True, (), (), F64),
        (PARALLEL, lf.LinearBasis(2), False, (), (2,), F64),
    ],
)
def test_the_kernels_match_the_reference(backend, geom, basis, ensemble, batch, geometries, dtype):
    if geom is FLAT and ensemble:
        skip_if_emulated(backend)
    assert_moved(backend, geom, jiggled(geom, *geometries), batch, dtype, basis, ensemble)


def test_several_tiles_threads_and_chunks_on_the_cpu(monkeypatch):
    geom = fan(image_shape=(53, 61), angles=17, n_bins=170, bin_width=1.1)
    monkeypatch.setattr("linfbp_kernels.cpu.beam2d.chunks._TABLE_BYTES", 50_000)
    monkeypatch.setattr("linfbp_kernels.cpu.beam2d.batches._UPDATES_PER_THREAD", 1000)
    torch.set_num_threads(3)
    assert_moved("cpu", geom, jiggled(geom), (), F64, lf.LinearBasis(2), True)


@pytest.mark.parametrize("backend", KERNELS)
def test_a_diagonal_ray_has_one_of_its_one_sided_gradients(backend):
    geom = parallel(image_shape=(6, 6), angles=[np.pi / 4], n_bins=5, detector_offset=0.13)
    image, weights = torch.randn(6, 6), torch.randn(1, 5)

    def gradient(turn, backend):
        vectors = geom.to_vectors(angles=geom.angles + turn).requires_grad_()
        result = on(backend, lf.project, image, geom, vectors=vectors)
        return torch.autograd.grad(result, vectors, weights)[0]

    sides = [gradient(turn, "reference") for turn in (-1e-9, 1e-9)]
    for turn in (0, 1e-9, -1e-9):
        assert min(error(gradient(turn, backend), side) for side in sides) < 1e-4


def test_gradcheck_through_to_vectors_fbp_and_backproject_views():
    sinogram = torch.randn(3, 6, dtype=F64)

    def images(offset, angles, radius):
        vectors = FLAT.to_vectors(detector_offset=offset, angles=angles, source_to_origin=radius)
        by_view = lf.backproject_views(sinogram, FLAT, vectors=vectors)
        options = {"interpolation": "cubic", "view_weights": "uniform"}  # others have no gradient
        return lf.fbp(sinogram, FLAT, vectors=vectors, **options) + by_view[:, 0]

    values = [[0.3], [-0.4]], [0.1, 1.6, 4.0], 21.0
    inputs = [torch.tensor(v, dtype=F64, requires_grad=True) for v in values]
    assert torch.autograd.gradcheck(images, inputs, fast_mode=True)


@pytest.mark.parametrize("subviews", [1, 3])
@pytest.mark.parametrize("make", [fan, parallel])
def test_models_and_fbp_follow_their_vectors(make, subviews):
    geom = make(image_shape=(20, 20), angles=12, n_bins=19, detector_offset=0.3)
    changed = dataclasses.replace(geom, angles=geom.angles + 0.1)
    vectors = torch.stack([geom.to_vectors(), changed.to_vectors()]).requires_grad_()
    model, sinogram = perturbed(lf.LInFBP(geom, k=1, subviews=subviews)), torch.randn(12, 19)
    images, plain = model(sinogram, vectors=vectors), lf.fbp(sinogram, geom, vectors=vectors)
    for k, expected in enumerate((geom, changed)):
        model.geom = expected
        assert error(images[k], model(sinogram)) < 1e-4
        assert error(plain[k], lf.fbp(sinogram, expected)) < 1e-4
    model.geom = geom
    # The first vector also decides each view's weight, which has no gradient.
    first, detector = jiggled(geom).split([2, 4], -1)
    assert torch.autograd.gradcheck(
        lambda v: model.double()(sinogram.double(), vectors=torch.cat([first, v], -1)),
        detector.clone().requires_grad_(),
        fast_mode=True,
    )


@each_operator
def test_function_transforms(name):
    function, shape = operators(FLAT)[name]
    x, vectors = torch.randn(2, *shape), jiggled(FLAT, 2)

    def loss(x, vectors):
        return function(x, vectors=vectors).square().sum()

    leaf = vectors.clone().requires_grad_()
    expected = torch.autograd.grad(loss(x, leaf), leaf)[0]
    gradient = torch.func.grad(loss, 1)
    assert error(torch.vmap(gradient)(x, vectors), expected) < 1e-5
    assert error(torch.vmap(gradient, (None, 0))(x[1], vectors)[1], expected[1]) < 1e-5
    assert error(torch.vmap(gradient, (0, None))(x, vectors[0])[0], expected[0]) < 1e-5
    tangent = torch.func.jvp(partial(function, vectors=vectors), (x,), (x,))[1]
    assert error(tangent, function(x, vectors=vectors)) < 1e-6


def test_other_derivatives_of_vectors_are_errors():
    image, vectors = torch.randn(7, 5), jiggled(FLAT).requires_grad_()

    def loss(vectors):
        return lf.project(image, FLAT, vectors=vectors).sum()

    with pytest.raises(NotImplementedError, match="differentiated again"):
        torch.autograd.grad(loss(vectors), vectors, create_graph=True)[0].sum().backward()
    with pytest.raises(NotImplementedError, match="differentiated again"):
        torch.func.jacrev(torch.func.grad(loss))(vectors)
    with pytest.raises(NotImplementedError, match="forward mode"):
        torch.func.jvp(loss, (vectors,), (vectors,))


@each_operator
def test_vectors_broadcast_against_the_batch(name):
    function, shape = operators(FLAT)[name]
    x, vectors = torch.randn(3, *shape), jiggled(FLAT, 2, 1).requires_grad_()
    results = (
        function(x, vectors=vectors),
        torch.stack([function(x, vectors=v[0]) for v in vectors]),
    )
    assert error(*results) < 1e-5
    assert error(*(torch.autograd.grad(z.square().sum(), vectors)[0] for z in results)) < 1e-5


@pytest.mark.parametrize(
    ("backend", "name"),
    [
        *(("cpu", name) for name in operators(FLAT)),
        pytest.param("triton", "project", marks=needs_triton),
        ("reference", "backproject"),
    ],
)
def test_unusable_vectors_give_nan_in_their_sample_alone(backend, name):
    function, shape = operators(FLAT)[name]
    x, vectors = torch.randn(shape), jiggled(FLAT, 5)
    vectors[1, 0, 2], vectors[2, 1, 0] = np.nan, np.inf
    vectors[3, 2, 4:] = 0
    vectors[4, 0, :2] = 0.5  # a source inside the image
    result = on(backend, function, x, vectors=vectors.requires_grad_())
    assert error(result[0], function(x, vectors=vectors[0], backend="reference")) < 1e-5
    assert result[1:].isnan().all()
    gradient = torch.autograd.grad(result.sum(), vectors)[0]
    assert gradient.isnan().all(-1).all(-1).tolist() == [False] + [True] * 4


def test_new_values_compile_nothing_new():
    model = perturbed(lf.LInFBP(FLAT, k=1, subviews=2, network=lf.CoefficientNetwork(6, layers=1)))

    def loss(image, offsets):
        vectors = FLAT.to_vectors(detector_offset=offsets[:, None])
        return model(lf.project(image, FLAT, vectors=vectors), vectors=vectors).square().sum()

    compiled, image = torch.compile(loss, fullgraph=True, backend="aot_eager"), torch.randn(7, 5)
    with torch._dynamo.config.patch(error_on_recompile=True):
        for _ in range(10):
            offsets = torch.randn(2, requires_grad=True)
            ours, eager = (
                torch.autograd.grad(f(image, offsets), offsets)[0] for f in (compiled, loss)
            )
            assert error(ours, eager) < 1e-4


def test_opcheck_and_the_ops_own_gradient():
    image, vectors = torch.randn(2, 7, 5, requires_grad=True), jiggled(FLAT, 1).requires_grad_()
    arguments = image, describe(FLAT).spec, "", 1, True, "auto", vectors
    assert set(torch.library.opcheck(torch.ops.linfbp.project, arguments).values()) == {"SUCCESS"}
    results = torch.ops.linfbp.project(*arguments), lf.project(image, FLAT, vectors=vectors)
    assert torch.equal(*(torch.autograd.grad(result.sum(), vectors)[0] for result in results))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lf.project(torch.ones(7, 5), FLAT, vectors=torch.ones(4, 6)), r"3, 6\), got \(4"),
        (lambda: lf.fbp(torch.ones(3, 6), FLAT, vectors=np.ones((3, 6))), "Tensor, got ndarray"),
        (lambda: lf.project(torch.ones(3, 7, 5), FLAT, vectors=jiggled(FLAT, 2)), "must broadcast"),
        (lambda: FLAT.to_vectors(detector_offset=torch.ones(2)), r"needs \[:, None\]"),
        (lambda: FLAT.to_vectors(pixel_size=2), "takes angles, .*got pixel_size"),
        (lambda: PARALLEL.to_vectors(source_to_origin=2), "got source_to_origin"),
        (lambda: tiny().to_vectors(angles=3), "got the count 3"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
