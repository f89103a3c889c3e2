"""What training code hands the operators: channels, complex values, cast buffers and new scans."""

import numpy as np
import pytest
import torch

import linfbp_triton as lf

from ..cones import cone
from ..helpers import error, tiny

GEOM = tiny()


def test_vectors_that_would_cross_the_samples_are_refused():
    images = torch.rand(4, 1, *GEOM.image_shape)
    vectors = GEOM.to_vectors(detector_offset=torch.linspace(-1, 1, 4)[:, None])
    with pytest.raises(ValueError, match=r"vectors\[:, None\]"):
        lf.project(images, GEOM, vectors=vectors)
    own = lf.project(images, GEOM, vectors=vectors[:, None])
    assert torch.equal(own[:, 0], lf.project(images[:, 0], GEOM, vectors=vectors))
    assert lf.project(images, GEOM, vectors=vectors[None]).shape[:2] == (4, 4)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("function", [lf.project_adjoint, lf.backproject, lf.fbp])
def test_a_complex_tensor_is_its_two_parts(function):
    parts = torch.rand(2, 1, *GEOM.sinogram_shape)
    expected = torch.complex(*(function(part, GEOM) for part in parts))
    assert torch.equal(function(torch.complex(*parts), GEOM), expected)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_geometry_in_half_precision_is_refused(dtype):
    angles = torch.tensor(GEOM.angles).to(dtype)
    for call in (
        lambda: lf.project(torch.rand(7, 5), GEOM, vectors=GEOM.to_vectors().to(dtype)),
        lambda: GEOM.to_vectors(angles=angles),
        lambda: tiny(angles=angles),
    ):
        with pytest.raises((TypeError, ValueError), match="float16"):
            call()


def test_a_geometry_may_be_made_inside_a_compiled_function():
    def scan(image):
        return lf.project(image, GEOM[::2]) + lf.project(image, tiny(angles=2))

    image = torch.rand(7, 5)
    assert torch.equal(torch.compile(scan, backend="eager")(image), scan(image))


@pytest.mark.parametrize("basis", [lf.LinearBasis(2), lf.FourierBasis(1)], ids=repr)
def test_the_constant_of_a_basis_gives_linear_interpolation(basis):
    views = torch.rand(1, *GEOM.sinogram_shape, dtype=torch.float64)
    plain = lf.backproject(basis.constant[:, None, None] * views, GEOM, basis)
    assert error(plain, lf.backproject(views, GEOM)) < 1e-9


@pytest.mark.parametrize("function", [lf.project, lf.project_adjoint, lf.backproject])
def test_a_cone_of_one_row_gives_the_cones_own_results(function):
    geom = lf.from_astra(*cone(image_shape=(1, 9, 8), n_rows=1, n_bins=14, angles=5).to_astra())
    x = torch.rand(geom.image_shape if function is lf.project else geom.sinogram_shape).double()
    assert error(function(x, geom), function(x, geom, backend="reference")) < 1e-9


def test_astras_parallel_beam_in_3d_is_a_stack_of_slices(astra):
    """A Gaussian has Gaussian views. In ASTRA's volumes y grows with the row."""
    angles, volume = np.linspace(0, 3, 7), astra.create_vol_geom(28, 28, 2)
    scan = astra.create_proj_geom("parallel3d", 1.0, 1.0, 2, 28, angles)
    x = np.arange(28) - 13.5
    blob = torch.tensor(np.exp(-((x - 2) ** 2 + (x[:, None] + 3) ** 2) / 16)).expand(2, -1, -1)
    u = x - (2 * np.cos(angles) - 3 * np.sin(angles))[:, None]
    exact = np.stack([4 * np.sqrt(np.pi) * np.exp(-(u**2) / 16)] * 2)
    for form in (scan, astra.geom_2vec(scan)):
        assert error(lf.project(blob, lf.from_astra(form, volume)), exact) < 0.01
    with pytest.raises(ValueError, match="3 slices"):
        lf.from_astra(scan, astra.create_vol_geom(28, 28, 3))
