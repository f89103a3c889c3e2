"""The Fourier projector against exact line integrals, and against the reference's sinc sums."""

import dataclasses

import numpy as np
import pytest
import torch

import linfbp_triton as lf

from ..cones import small
from ..helpers import KERNELS, disc_sinogram, error, fan, parallel, pixel_places, tiny

SCANS = {
    "parallel": parallel(angles=60),
    "narrow bins": parallel(angles=[0.0, 0.3, 2.0], bin_width=0.4, detector_offset=5.0),
    "wide bins": parallel(angles=20, n_bins=40, bin_width=2.3, image_center=(9.0, 3.0)),
    "fan": fan(angles=200),
    "few views, backwards": fan(angles=1 - np.arange(9) * 2 * np.pi / 9, detector_offset=7.0),
    "arc with a repeated end": fan(angles=np.linspace(0, 2 * np.pi, 31), detector="arc"),
}
DISCS = (15.0, 8.0, 8.0), (-5.0, -9.0, 14.0), (2.0, 20.0, 2.5)


def sinc(geom, **options):
    return lf.Projector(geom, interpolation="sinc", **options)


def discs(geom):
    away = (np.abs(pixel_places(geom) - complex(x, y)) - radius for x, y, radius in DISCS)
    image = sum(np.clip(0.5 - distance / geom.pixel_size, 0, 1) for distance in away)
    return torch.tensor(image).float(), sum(disc_sinogram(geom, disc) for disc in DISCS)


@pytest.mark.parametrize("geom", SCANS.values(), ids=SCANS)
def test_it_is_about_as_near_to_exact_integrals_as_josephs_method(geom):
    image, exact = discs(geom)
    assert error(sinc(geom)(image), exact) < 1.25 * error(lf.project(image, geom), exact)


@pytest.mark.parametrize("geom", SCANS.values(), ids=SCANS)
def test_the_transpose_is_exact_with_views_and_several_rays(geom):
    A, x = sinc(geom, rays_per_bin=2), torch.randn(5, 1, *geom.image_shape, dtype=torch.float64)
    views = torch.randint(geom.n_views, (5, 7))
    y = A(x, views=views)
    assert error(y[3], A(x)[3, :, views[3]]) < 1e-12
    other = torch.randn_like(y)
    miss = (y * other).sum() - (x * A.T(other, views=views)).sum()
    assert abs(miss) < 1e-10 * y.norm() * other.norm()


@pytest.mark.parametrize("backend", KERNELS)
def test_the_kernels_match_the_reference(backend):
    device = "cuda" if backend == "triton" and torch.cuda.is_available() else "cpu"
    geom = tiny(angles=3, image_shape=(4, 5))
    x, y = torch.randn(2, 4, 5), torch.randn(2, 3, 6)
    ours, plain = sinc(geom, backend=backend), sinc(geom, backend="reference")
    assert error(ours(x.to(device)), plain(x)) < 3e-3
    assert error(ours.T(y.to(device)), plain.T(y)) < 3e-3


def test_its_norm_gradient_and_compilation():
    A, x = sinc(tiny(angles=4), normalize=True), torch.randn(2, 7, 5, dtype=torch.float64)
    matrix = A(torch.eye(35, dtype=torch.float64).view(35, 7, 5)).flatten(1)
    assert torch.linalg.matrix_norm(matrix, 2) == pytest.approx(1, abs=2e-3)

    def normal(x, views):
        return A.T(A(x, views=views), views=views)

    views = torch.tensor([[0, 3], [1, 1]])
    assert torch.autograd.gradcheck(lambda x: normal(x, views), x.requires_grad_(), fast_mode=True)
    compiled = torch.compile(normal, fullgraph=True, backend="aot_eager")
    assert error(compiled(x, views), normal(x, views)) < 1e-12


@pytest.mark.parametrize("method", ["sirt", "sart", "cgls", "tv"])
@pytest.mark.parametrize("name", ["parallel", "fan"])
def test_the_solvers_take_it(method, name):
    geom = SCANS[name]
    image = torch.nn.functional.avg_pool2d(discs(geom)[0][None], 5, 1, 2)[0]
    options = {"iterations": {"sart": 5, "cgls": 10}.get(method, 100), "progress": False}
    linear, ours = (
        lf.iterate(lf.project(image, geom), geom, method, interpolation=kind, **options)
        for kind in ("linear", "sinc")
    )
    assert not torch.equal(ours, linear)
    assert error(ours, image) < 0.05


def test_other_scans_and_vectors_are_refused():
    short = dataclasses.replace(SCANS["fan"], angles=np.linspace(0, 4, 50))
    for geom, message in (short, "full turn"), (small(), "ConeBeam"):
        with pytest.raises(ValueError, match=message):
            sinc(geom)
        with pytest.raises(ValueError, match=message):
            lf.iterate(torch.ones(geom.sinogram_shape), geom, "cgls", interpolation="sinc")
    with pytest.raises(ValueError, match="vectors"):
        sinc(SCANS["fan"])(torch.ones(64, 64), vectors=SCANS["fan"].to_vectors())
