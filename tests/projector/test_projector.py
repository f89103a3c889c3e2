"""The projector against dense matrices, on every kind of scan and every backend."""

import copy
import dataclasses
import io
import math

import numpy as np
import pytest
import torch

import linfbp_triton as lf

from ..cones import small
from ..helpers import BACKENDS, error, fan, parallel, python, skip_if_emulated, tiny
from ..kernels import test_helix as helix

SCANS = {
    "fan": tiny(angles=[0.2, 1.5, 2.6, 3.9, 5.1]),
    "arc": tiny(detector="arc"),
    "parallel": parallel(image_shape=(4, 6), angles=4, n_bins=7),
    "cone": small(),
    "helix": helix.ARC,
}
each_scan = pytest.mark.parametrize("geom", SCANS.values(), ids=SCANS)
FAN = SCANS["fan"]


def matrix(geom):
    """(rays, pixels), from the reference."""
    pixels = torch.eye(math.prod(geom.image_shape), dtype=torch.float64)
    return lf.project(pixels.view(-1, *geom.image_shape), geom, backend="reference").flatten(1).T


def images(geom, *batch):
    return torch.randn(*batch, *geom.image_shape, dtype=torch.float64)


def assert_views(backend, geom, device="cpu"):
    A, x = lf.Projector(geom, backend=backend), images(geom, 2, 1).float()
    views = torch.randint(geom.n_views, (2, 4))
    y = A(x.to(device), views=views)
    back = A.T(y, views=views)
    for k in range(2):
        dense = matrix(geom[views[k]])
        assert error(y[k].flatten(), dense @ x[k].double().flatten()) < 5e-5
        assert error(back[k].flatten(), dense.T @ y[k].cpu().double().flatten()) < 5e-5
    assert error(A(x.to(device), views=views[0])[0], y[0]) < 5e-5


@each_scan
@pytest.mark.parametrize("backend", BACKENDS)
def test_each_sample_has_its_own_views(backend, geom):
    if len(geom.image_shape) == 3:
        skip_if_emulated(backend)
    on_gpu = backend == "triton" and torch.cuda.is_available()
    assert_views(backend, geom, "cuda" if on_gpu else "cpu")


@pytest.mark.parametrize("geom", [FAN, SCANS["cone"]], ids=["fan", "cone"])
def test_vectors_align_with_the_first_axis_and_views_pick_among_them(geom):
    offsets, x = torch.tensor([[-1.0], [0.5]], requires_grad=True), images(geom, 2, 2)
    A, views = lf.Projector(geom, rays_per_bin=2), torch.tensor([[2, 0, 0, 1], [1, 1, 2, 0]])
    y = A(x, vectors=geom.to_vectors(detector_offset=offsets), views=views)
    for k in range(2):
        own = dataclasses.replace(geom, detector_offset=offsets[k].item())[views[k]]
        assert error(y[k], lf.Projector(own, rays_per_bin=2)(x[k])) < 1e-12
    assert torch.autograd.grad(y.square().sum(), offsets)[0].abs().min() > 0


@each_scan
def test_several_rays_a_bin_are_the_mean_of_shifted_detectors(geom):
    A, x = lf.Projector(geom, rays_per_bin=2), images(geom, 2)
    shifts = [{"detector_offset": geom.detector_offset + s * geom.bin_width} for s in (-0.25, 0.25)]
    if len(geom.image_shape) == 3:
        lifts = [geom.row_offset + s * geom.row_height for s in (-0.25, 0.25)]
        shifts = [shift | {"row_offset": lift} for shift in shifts for lift in lifts]
    parts = [lf.project(x, dataclasses.replace(geom, **shift)) for shift in shifts]
    y = torch.randn_like(A(x))
    assert error(A(x), sum(parts) / len(parts)) < 1e-12
    assert error((A(x) * y).sum(), (x * A.T(y)).sum()) < 1e-11


@each_scan
def test_the_norm(geom):
    state, A, unit = torch.get_rng_state(), lf.Projector(geom), lf.Projector(geom, normalize=True)
    whole, parts = torch.linalg.matrix_norm(matrix(geom), 2).item(), [[0, 0], [1, 2]]
    largest = max(torch.linalg.matrix_norm(matrix(geom[views]), 2).item() for views in parts)
    assert A.norm() == pytest.approx(whole, rel=2e-3)
    assert A.norm(views=torch.tensor(parts)) == pytest.approx(largest, rel=2e-3)
    assert unit.norm() == 1
    assert unit.norm(views=torch.tensor(parts)) == pytest.approx(largest / whole, rel=4e-3)
    assert torch.equal(torch.get_rng_state(), state)
    x = images(geom, 1)
    assert error(unit(x, views=[1]) * A.norm(), A(x, views=[1])) < 1e-12


def test_the_norm_of_one_diagonal_view_whose_largest_singular_values_crowd():
    geom = parallel(image_shape=40, angles=[np.pi / 4 + 0.01], n_bins=60)
    expected = torch.linalg.matrix_norm(matrix(geom), 2).item()
    assert lf.Projector(geom).norm() == pytest.approx(expected, rel=2e-3)


@each_scan
def test_the_prox_and_its_gradients(geom):
    A, views = lf.Projector(geom, normalize=True), torch.randint(geom.n_views, (2, 3))
    z, weight = images(geom, 2), torch.tensor([0.5, 4.0], dtype=torch.float64)
    y = torch.randn_like(A(z, views=views))
    leaves = [x.requires_grad_() for x in (z, y, weight, torch.rand_like(y))]

    def exact(k):
        dense, rays = matrix(geom[views[k]]) / lf.Projector(geom).norm(), leaves[3][k].flatten()
        weighted = weight[k] * dense.T * rays
        normal = torch.eye(dense.shape[1]) + weighted @ dense
        return torch.linalg.solve(normal, z[k].flatten() + weighted @ y[k].flatten())

    ours = A.prox(z, y, weight, iterations=40, ray_weights=leaves[3], views=views).flatten(1)
    expected, upstream = torch.stack([exact(0), exact(1)]), torch.randn_like(ours)
    assert error(ours, expected) < 1e-10
    gradients = (torch.autograd.grad(x, leaves, upstream) for x in (ours, expected))
    assert max(map(error, *gradients)) < 1e-9


def test_the_prox_of_one_image_leaves_out_rays_of_no_weight():
    A, z = lf.Projector(FAN), images(FAN)
    y, kept = torch.randn_like(A(z)), torch.ones(5, 1)
    kept[2] = 0
    result = A.prox(z, y.masked_fill(kept == 0, torch.nan), 2, ray_weights=kept)
    views = [0, 1, 3, 4]
    assert error(result, A.prox(z[None], y[None, views], 2, views=views)[0]) < 1e-9


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "geom", [fan(image_shape=16, n_bins=24), small(angles=90)], ids=["fan", "cone"]
)
def test_fbp_weights_each_sample_as_its_own_geometry_does(geom):
    A, x = lf.Projector(geom, normalize=True), images(geom, 3, 1).abs()
    views = torch.stack([torch.randperm(90)[:60], torch.arange(60), torch.arange(60) // 2 * 3])
    ours = A.fbp(A(x, views=views), views=views, filter="hann")
    for k, own in enumerate(geom[row] for row in views):
        assert error(ours[k], lf.fbp(lf.project(x[k], own), own, filter="hann")) < 1e-10
    assert error(A.fbp(A(x)), lf.fbp(lf.project(x, geom), geom)) < 1e-10


@pytest.mark.parametrize("geom", [FAN, helix.ARC], ids=["fan", "helix"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_compiled_step_takes_new_views_and_weights_without_compiling_again(geom):
    A, gains = lf.Projector(geom, normalize=True), torch.ones(4, requires_grad=True)

    def step(x, views, weight):
        y = A(x, views=views)
        start = A.T(y, views=views) if geom is helix.ARC else A.fbp(y, views=views, filter=gains)
        return A.prox(start * gains[0], y, weight, iterations=2, views=views).square().sum()

    torch._dynamo.reset()
    compiled = torch.compile(step, fullgraph=True, backend="aot_eager")
    for count in range(2):
        x, weight = images(geom, 2, 1).float().requires_grad_(), torch.rand(2, requires_grad=True)
        views = torch.randint(geom.n_views, (2, 3))
        with torch._dynamo.config.patch(error_on_recompile=count > 0):
            results = [f(x, views, weight) for f in (compiled, step)]
        gradients = (torch.autograd.grad(value, (x, weight, gains)) for value in results)
        assert error(*results) < 1e-5
        assert max(map(error, *gradients)) < 1e-4
    with pytest.raises(IndexError, match="views"):
        compiled(x, views + geom.n_views, weight)


EXPORT = """
import torch, linfbp_triton as lf

class Step(torch.nn.Module):
    def forward(self, x, views):
        return A.prox(x, A(2 * x, views=views), 1.0, iterations=4, views=views)

A, x = lf.Projector(lf.standard_geometry(5, 8), normalize=True), torch.rand(2, 8, 8)
torch.export.save(torch.export.export(Step(), (x, torch.tensor([0, 1]))), "step.pt2")
results = []
for step in Step(), torch.export.load("step.pt2").module():
    image = step(x.requires_grad_(), torch.tensor([2, 4]))
    results.append((image, *torch.autograd.grad(image.square().sum(), x)))
torch.testing.assert_close(*results, rtol=1e-3, atol=1e-3)
"""


def test_a_step_is_exported_before_any_kernel_has_run_and_loads_with_its_gradient(tmp_path):
    python("-c", EXPORT, cwd=tmp_path)


def test_autocast_complex_values_and_vmap():
    A, x, views = lf.Projector(FAN, normalize=True), images(FAN, 2).float(), torch.tensor([4, 1])
    rounded, y = x.bfloat16(), A(x, views=views).bfloat16()
    with torch.autocast("cpu", torch.bfloat16):
        ours = A(rounded), A.T(y, views=views), A.prox(rounded, y, 2.0, views=views)
    x, y = rounded.float(), y.float()
    assert all(map(torch.equal, ours, (A(x), A.T(y, views=views), A.prox(x, y, 2.0, views=views))))
    both = A.prox(torch.complex(*x), torch.complex(*y), 2.0, views=views)
    assert error(torch.view_as_real(both).movedim(-1, 0), ours[2]) < 1e-5
    own = torch.tensor([[0, 3], [2, 2]])
    assert torch.equal(torch.vmap(lambda a, b: A(a, views=b))(x, own), A(x, views=own))


def test_copies_and_casts_keep_the_geometry_exact():
    A, x, stored = lf.Projector(FAN, normalize=True, rays_per_bin=2), images(FAN, 1), io.BytesIO()
    torch.save(A, stored)
    stored.seek(0)
    assert not A.state_dict()
    for other in (copy.deepcopy(A).half(), torch.load(stored, weights_only=False)):
        assert torch.equal(other(x), A(x))


A_FAN, X, Y = lf.Projector(FAN), torch.ones(2, 1, 7, 5), torch.ones(2, 1, 5, 6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: A_FAN(X, views=[0, 5]), "views must be from 0 to 4, got 5"),
        (lambda: A_FAN(X, views=[-1]), "views must be from 0 to 4, got -1"),
        (lambda: A_FAN(X, views=[5], vectors=FAN.to_vectors()), "views must be from 0 to 4"),
        (lambda: A_FAN.fbp(Y, views=[0, 1, 2, 3, 7]), "views must be from 0 to 4"),
        (lambda: A_FAN.norm(views=[9]), "views must be from 0 to 4"),
        (lambda: A_FAN(X, views=torch.ones(2)), "views must be integer"),
        (lambda: A_FAN(X, views=[]), r"views must have shape \(V,\)"),
        (lambda: A_FAN(X, views=[[0], [1], [2]]), r"views for the batch \(3,\)"),
        (lambda: A_FAN(X[0, 0], views=[[0]]), r"views for the batch \(1,\)"),
        (lambda: A_FAN(X, vectors=FAN.to_vectors().expand(3, 5, 6)), "vectors for the batch"),
        (lambda: A_FAN.T(Y, views=[0, 1]), r"y must have shape .* = \(..., 2, 6\)"),
        (lambda: A_FAN.prox(X, Y[:1], 1.0), "y must have the batch of z"),
        (lambda: A_FAN.prox(X, Y, torch.ones(3)), r"weight must .* \(2,\)"),
        (lambda: A_FAN.prox(X, Y, torch.ones(2, 1)), r"weight must .* \(2,\)"),
        (lambda: A_FAN.prox(X, Y, -1), "weight must not be negative"),
        (lambda: A_FAN.prox(X, Y, 1, ray_weights=Y[:, 0]), "ray_weights must broadcast"),
        (lambda: A_FAN.prox(X, Y, 1, ray_weights=-Y), "ray_weights must not be negative"),
        (lambda: lf.Projector(FAN, rays_per_bin=0), "rays_per_bin must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@each_scan
def test_rays_give_the_line_integrals_of_a_blob(geom):
    finer = tuple(4 * side for side in geom.image_shape)
    lengths = {"pixel_size": geom.pixel_size / 4}
    lengths |= {"slice_thickness": geom.slice_thickness / 4} if len(finer) == 3 else {}
    geom, steps = dataclasses.replace(geom, image_shape=finer, **lengths), list(lengths.values())
    steps = [*steps[1:], -steps[0], steps[0]]
    axes = [(torch.arange(n) - (n - 1) / 2) * step for n, step in zip(finer, steps, strict=True)]
    width = min(axis.abs().max() for axis in axes) / 2.5
    blob = torch.exp(-sum(x**2 for x in torch.meshgrid(*axes, indexing="ij")) / width**2)
    points, directions = geom.rays()
    assert points.shape == directions.shape == (*geom.sinogram_shape, len(finer))
    assert torch.allclose(directions.norm(dim=-1), torch.tensor(1.0).double())
    way = torch.tensor(geom.image_center) - points
    squared = way.square().sum(-1) - (way * directions).sum(-1) ** 2
    exact = math.sqrt(math.pi) * width * torch.exp(-squared / width**2)
    assert error(lf.project(blob, geom), exact) < 0.06
    if not isinstance(geom, lf.ParallelBeam):
        assert (points.diff(dim=-2) == 0).all()
        assert ((way * directions).sum(-1) > 0).all()
