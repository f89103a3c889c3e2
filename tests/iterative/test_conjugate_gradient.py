"""Conjugate gradients, and the gradients of CGLS, against dense solutions."""

import math

import pytest
import torch

import linfbp_triton as lf

from ..helpers import error, parallel


def systems(count, size=6):
    roots = torch.randn(count, size, size, dtype=torch.float64)
    return roots @ roots.mT + torch.eye(size), torch.randn(count, size, dtype=torch.float64)


def times(matrices):
    return lambda x: (matrices @ x[..., None])[..., 0]


def test_samples_of_any_scale_are_solved_each_by_itself():
    matrices, b = (x.float() for x in systems(5))
    b = b * torch.tensor([1, 1e-25, 1e25, 0, math.nan])[:, None]
    x = lf.conjugate_gradient(times(matrices), b, iterations=200)
    assert max(map(error, x[:3], torch.linalg.solve(matrices, b)[:3])) < 1e-5
    assert not x[3].any()
    assert x[4].isnan().all()
    alone = lf.conjugate_gradient(times(matrices[:1]), b[:1], iterations=2)
    assert error(lf.conjugate_gradient(times(matrices), b, iterations=2)[:1], alone) < 1e-6


def test_a_solved_start_stays_and_still_has_gradients():
    b = torch.randn(2, 4, requires_grad=True)
    x = lf.conjugate_gradient(lambda x: 2 * x, b, start=b / 2)
    assert torch.equal(x, b / 2)
    assert error(torch.autograd.grad(x.sum(), b)[0], torch.full((2, 4), 0.5)) < 1e-6


def test_gradients_reach_what_the_operator_closes_over():
    matrices, b = (x.requires_grad_() for x in systems(2, 4))

    def solve(matrices, b):
        return lf.conjugate_gradient(times(matrices + matrices.mT), b, iterations=20)

    assert torch.autograd.gradcheck(solve, (matrices, b), check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda b: solve(matrices.detach(), b), (b,))
    jacobian = torch.func.jacrev(lambda b: solve(matrices.detach(), b))(b.detach())
    assert error(jacobian[0, :, 0], torch.linalg.inv(matrices + matrices.mT)[0]) < 1e-10
    (gradient,) = torch.autograd.grad(solve(matrices, b).square().sum(), b, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        gradient.sum().backward()


def test_what_autograd_keeps_does_not_grow_with_the_iterations():
    matrices, b = (x.requires_grad_() for x in systems(2))

    def saved(iterations):
        kept = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x) or x, lambda x: x):
            lf.conjugate_gradient(times(matrices), b, iterations=iterations)
        return len(kept)

    assert saved(2) == saved(30) > 0


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="operator must keep the shape of b"):
        lf.conjugate_gradient(lambda x: x[:, :1], torch.ones(2, 3))
    with pytest.raises(ValueError, match="start must have the shape of b"):
        lf.conjugate_gradient(lambda x: x, torch.ones(2, 3), start=torch.ones(3))


@pytest.mark.parametrize("scale", [1, 0], ids=["noisy", "zero"])
@pytest.mark.parametrize("views", [16, 2], ids=["too many rays", "too few"])
def test_converged_cgls_has_the_gradients_of_the_solution(scale, views):
    geom = parallel(image_shape=5, angles=views, n_bins=5)
    dense = lf.project(torch.eye(25).view(25, 5, 5).double(), geom).flatten(1).T
    data = scale * (lf.project(torch.rand(5, 5), geom) + 0.02 * torch.randn(views, 5))
    leaves = [
        x.requires_grad_() for x in (data, scale * torch.rand(5, 5), 1 + torch.rand(views, 5))
    ]
    _, start, weights = leaves
    options = {"start": start, "ray_weights": weights, "iterations": 150, "progress": False}
    ours, roots = (
        lf.iterate(data, geom, "cgls", **options).flatten(),
        weights.double().flatten().sqrt(),
    )
    misfit = data.flatten() - dense @ start.double().flatten()
    exact = start.flatten() + torch.linalg.pinv(roots[:, None] * dense, rtol=1e-9) @ (
        roots * misfit
    )
    upstream = torch.randn(25)
    gradients = (torch.autograd.grad(x, leaves, upstream.to(x)) for x in (ours, exact))
    for gradient, expected in zip(*gradients, strict=True):
        assert (gradient - expected).norm() < 2e-3 * upstream.norm()


def test_cgls_of_a_few_steps_has_the_gradient_of_those_steps():
    geom = parallel(image_shape=5, angles=6, n_bins=7)
    data = lf.project(torch.rand(5, 5).double(), geom).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: lf.iterate(x, geom, "cgls", iterations=3, progress=False), (data,), fast_mode=True
    )
