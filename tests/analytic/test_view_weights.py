"""The weights of views: from the angles of `vectors`, in sparse random scans, and uniform ones."""

import dataclasses

import numpy as np
import pytest
import torch

import linfbp_triton as lf
from linfbp_triton.geometry.base import describe

from ..cones import cone
from ..helpers import error, fan, parallel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SIZES = {"image_shape": 24, "angles": 40, "n_bins": 48}
SCANS = {
    "parallel": parallel(**SIZES),
    "fan": fan(**SIZES),
    "cone": cone(**SIZES | {"image_shape": (4, 24, 24), "n_rows": 8}),
}


@pytest.mark.parametrize("geom", SCANS.values(), ids=SCANS)
def test_fbp_with_vectors_is_that_of_a_geometry_with_their_angles(geom):
    random = np.random.default_rng(0)
    full, short = random.uniform(0, 2 * np.pi, 40), 1 + np.linspace(0, 4, 40)
    angles = np.stack([full, short, random.permutation(short), full[:20].repeat(2)])
    sinograms = torch.rand(4, *geom.sinogram_shape, dtype=torch.float64)
    images = lf.fbp(sinograms, geom, vectors=geom.to_vectors(angles=torch.tensor(angles)))
    for image, sinogram, own in zip(images, sinograms, angles, strict=True):
        assert error(image, lf.fbp(sinogram, dataclasses.replace(geom, angles=own))) < 1e-6


@pytest.mark.parametrize("count", [4, 8, 20])
def test_random_views_all_round_the_circle_leave_no_hole(count):
    random, whole = np.random.default_rng(count), fan(angles=360)
    for _ in range(100):
        views = np.sort(random.choice(360, count, replace=False))
        if np.diff(views, append=views[0] + 360).max() < 120:
            assert describe(whole[views]).scan.view_weights.sum() == pytest.approx(2 * np.pi)


def test_a_sparse_short_scan_keeps_its_hole():
    weights = describe(fan(angles=np.radians(20 * np.arange(11)))).scan.view_weights
    assert weights == pytest.approx(np.radians(20))


@pytest.mark.parametrize("build", [parallel, fan])
def test_uniform_weights_make_fbp_the_mean_of_its_views(build):
    geom = build(**SIZES | {"angles": [0.1, 0.2, 0.9, 1.3]})
    sinogram = torch.rand(4, 48, dtype=torch.float64)
    alone = [lf.fbp(sinogram[[k]], geom[k], view_weights="uniform") for k in range(4)]
    inside = slice(6, 18), slice(6, 18)
    assert (
        error(lf.fbp(sinogram, geom, view_weights="uniform")[inside], sum(alone)[inside] / 4) < 1e-9
    )
    even, sinogram = build(**SIZES), torch.rand(40, 48)
    assert error(lf.fbp(sinogram, even, view_weights="uniform"), lf.fbp(sinogram, even)) < 1e-6


@pytest.mark.parametrize(("written", "ours"), [("Ram-Lak", "ramp"), ("HANN", "hann")])
def test_filters_as_other_libraries_spell_them(written, ours):
    geom, sinogram = SCANS["fan"], torch.rand(40, 48)
    assert torch.equal(lf.fbp(sinogram, geom, filter=written), lf.fbp(sinogram, geom, filter=ours))
