"""The operators inside training code."""

from functools import partial

import pytest
import torch
from torch.autograd import forward_ad

import linfbp_triton as lf
from linfbp_triton.geometry.base import describe

from ..helpers import KERNELS, error, on, perturbed, tiny

GEOM, BASIS = tiny(), lf.LinearBasis(1)
OPERATORS = {
    "backproject": (partial(lf.backproject, geom=GEOM), (3, 3, 6)),
    "backproject_adjoint": (partial(lf.backproject_adjoint, geom=GEOM, basis=BASIS), (7, 5)),
    "project": (partial(lf.project, geom=GEOM), (7, 5)),
    "project_adjoint": (partial(lf.project_adjoint, geom=GEOM), (3, 6)),
    "fbp": (partial(lf.fbp, geom=GEOM), (3, 6)),
}
each_operator = pytest.mark.parametrize(("function", "shape"), OPERATORS.values(), ids=OPERATORS)


@each_operator
def test_gradcheck_in_every_mode(function, shape):
    x = torch.randn(shape, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(function, x, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(
        lambda x: function(x.sin()), x, check_fwd_over_rev=True, fast_mode=True
    )


@each_operator
def test_function_transforms(function, shape):
    x, tangent = torch.randn(2, *shape, dtype=torch.float64)
    size = x.numel()
    matrix = (
        function(torch.eye(size, dtype=x.dtype).view(size, *shape), backend="reference")
        .flatten(1)
        .T
    )
    expected = matrix @ tangent.flatten()
    assert error(torch.func.jvp(function, (x,), (tangent,))[1].flatten(), expected) < 1e-12
    with forward_ad.dual_level():
        dual = function(forward_ad.make_dual(x, tangent))
        assert error(forward_ad.unpack_dual(dual).tangent.flatten(), expected) < 1e-12
    gradient = torch.func.grad(lambda x: function(x).square().sum() / 2)
    assert error(gradient(x).flatten(), matrix.T @ matrix @ x.flatten()) < 1e-12
    both = torch.stack([x, tangent], -1)
    assert error(torch.vmap(function, -1)(both)[1].flatten(), expected) < 1e-12
    assert error(torch.vmap(gradient, -1)(both)[1].flatten(), matrix.T @ expected) < 1e-12


@pytest.mark.parametrize("name", [*list(OPERATORS)[:4], "backproject_views"])
def test_opcheck(name):
    x = torch.randn(2, *OPERATORS[name.removesuffix("_views")][1], requires_grad=True)
    backend = "reference" if name.endswith("views") else "auto"
    results = torch.library.opcheck(
        getattr(torch.ops.linfbp, name), (x, describe(GEOM).spec, "linear", 3, True, backend)
    )
    assert set(results.values()) == {"SUCCESS"}


@pytest.mark.parametrize("backend", KERNELS)
def test_gradients_run_on_the_same_backend(backend):
    coeffs, weights = torch.randn(3, 3, 6, requires_grad=True), torch.randn(7, 5)
    on(backend, lf.backproject, coeffs, GEOM).mul_(weights).sum().backward()
    assert torch.equal(coeffs.grad, on(backend, lf.backproject_adjoint, weights, GEOM, BASIS))


@each_operator
def test_batch_shapes_strides_and_fresh_results(function, shape):
    x = torch.randn(*shape[::-1], 2, 2, 2).permute(*range(len(shape) + 2, -1, -1))[:, 0]
    result = function(x)
    kept = result.clone()
    assert error(result[1, 0], function(x[1, 0].contiguous())) < 1e-5
    assert error(function(x[0, 0].expand(2, *shape))[1], result[0, 0]) < 1e-5
    assert torch.equal(result, kept)
    empty = torch.empty(2, 0, *shape, requires_grad=True)
    function(empty).sum().backward()
    assert function(empty).shape == (2, 0, *result.shape[2:])
    assert empty.grad.shape == empty.shape
    assert function(x.to("meta")).shape == result.shape


@each_operator
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_summed_in_float32(function, shape, dtype):
    x = torch.randn(shape).to(dtype).requires_grad_()
    assert torch.equal(function(x), function(x.float()).to(dtype))
    with torch.autocast("cpu", dtype):
        result = function(x)
    assert torch.equal(result, function(x.float()))
    result.sum().backward()
    assert x.grad.dtype == dtype


def test_inference_mode_leaves_nothing_that_breaks_training():
    geom, sinogram = tiny(n_bins=7), torch.randn(3, 7)
    with torch.inference_mode():
        expected = lf.fbp(sinogram, geom)
    result = lf.fbp(sinogram.requires_grad_(), geom)
    result.sum().backward()
    assert torch.equal(result, expected)


@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
def test_inductor_compiles_a_whole_training_graph():
    model = perturbed(
        lf.LInFBP(
            GEOM, k=1, subviews=2, network=lf.CoefficientNetwork(6, layers=1, kernel_size=(3, 3))
        )
    )

    def loss(image):
        sinogram = lf.project(image, GEOM)
        return (model(sinogram) - lf.fbp(sinogram, GEOM, interpolation="cubic")).square().sum()

    image = torch.randn(1, 7, 5, requires_grad=True)
    inputs = (image, *model.parameters())
    value, expected = torch.compile(loss, fullgraph=True)(image), loss(image)
    assert error(value, expected) < 1e-4
    for a, b in zip(
        torch.autograd.grad(value, inputs), torch.autograd.grad(expected, inputs), strict=True
    ):
        assert error(a, b) < 1e-4


def test_compiling_dynamic_shapes_and_transforms():
    compile = partial(torch.compile, fullgraph=True, backend="aot_eager")
    function = compile(lambda coeffs: lf.backproject(coeffs, GEOM), dynamic=True)
    for coeffs in (torch.randn(2, 3, 3, 6), torch.randn(3, 5, 3, 6)):
        assert torch.equal(function(coeffs), lf.backproject(coeffs, GEOM))
    x, tangent = torch.randn(2, 7, 5)
    derivative = compile(lambda x, t: torch.func.jvp(lambda x: lf.project(x, GEOM), (x,), (t,))[1])
    assert error(derivative(x, tangent), lf.project(tangent, GEOM)) < 1e-6
