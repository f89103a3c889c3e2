"""Objects that reach beyond the image, and pixels that are finer than the bins."""

import dataclasses

import numpy as np
import pytest
import torch

import linfbp_triton as lf
from linfbp_triton._util import room
from linfbp_triton.iterative.extent import Extent, find_extents

from ..cones import cone, with_vectors
from ..helpers import error, fan, from_vectors, parallel, vectors_of
from ..objects import Ellipsoid, ball, scan_of, worst_within
from .test_iterate import quietly

pytestmark = pytest.mark.filterwarnings("ignore:this scan is far", "error:the object reaches")
CONE = cone(
    image_shape=(12, 32, 32),
    angles=48,
    n_rows=16,
    n_bins=36,
    bin_width=2,
    source_to_origin=60,
    source_to_detector=120,
)
BEYOND = {
    "wider": (fan(image_shape=32, n_bins=64), 27, 99),
    "a little wider": (fan(image_shape=32, n_bins=64, detector_offset=3), 18, 14),
    "beside a small image": (
        parallel(image_shape=(12, 20), image_center=(8, -5), n_bins=64),
        27,
        99,
    ),
    "wider than the detector": (fan(n_bins=64), 42, 26),
    "longer": (CONE, 12, 9),
    "longer, and every ray meets the volume": (dataclasses.replace(CONE, n_rows=12), 12, 9),
    "longer and wider": (
        with_vectors(dataclasses.replace(CONE, image_shape=(6, 12, 12)), CONE.to_vectors()),
        13,
        99,
    ),
}


@pytest.mark.parametrize("method", ["sirt", "refined"])
@pytest.mark.parametrize("name", BEYOND)
@torch.no_grad()
def test_an_object_beyond_the_image(name, method):
    geom, radius, within = BEYOND[name]
    sinogram = scan_of([Ellipsoid(radius)], geom)
    image = (
        quietly(sinogram, geom, method)
        if method == "sirt"
        else lf.load_pretrained(geom, refine=True)(sinogram)
    )
    assert image.shape == geom.image_shape
    assert worst_within(within, image[1:-1] if "every ray" in name else image) < 0.12


@pytest.mark.parametrize("dose", ["normal", "low"])
@pytest.mark.parametrize("radius", [10, 11, 12, 14, 15])
@torch.no_grad()
def test_the_refinement_is_stable_from_a_poor_start_on_clean_data(radius, dose):
    """FBP leaves the added end slices far too dark, and there is no noise to measure that by."""
    geom = BEYOND["longer and wider"][0]
    image = lf.load_pretrained(geom, dose=dose, refine=True)(scan_of([Ellipsoid(radius)], geom))
    assert worst_within(99, image) < 0.12


@pytest.mark.parametrize(
    "geom",
    [
        lf.standard_geometry(24, 32),
        parallel(image_shape=32, n_bins=32),
        parallel(image_shape=32, n_bins=20),
        fan(image_shape=32, n_bins=24, detector_offset=16),
        CONE,
        dataclasses.replace(CONE, n_rows=12),
    ],
)
def test_an_object_that_the_image_holds_needs_no_room(geom):
    for truth in (lf.chest_phantom(32), 0.02 * torch.rand(32, 32)):
        sinogram = lf.project(truth.expand(geom.image_shape), geom)
        assert find_extents(sinogram[None], geom) == [Extent()]
        assert find_extents(lf.simulate_low_dose(sinogram[None], 1e4, seed=0), geom) == [Extent()]


def test_only_the_end_that_the_object_passes_is_padded():
    ends, *sides = find_extents(scan_of([ball(10, z=7)], CONE)[None], CONE)[0].padding
    assert (ends[0], sides) == (0, [(0, 0), (0, 0)])
    assert ends[1] >= 3


def test_each_slice_of_a_batch_gets_its_own_room_start_and_support():
    geom, inside = fan(image_shape=32, n_bins=64), torch.rand(32, 32) < 0.9
    stack = torch.stack([scan_of([Ellipsoid(radius)], geom) for radius in (27, 10, 40, 26)])
    options = {"iterations": 3, "start": torch.full((32, 32), 0.01), "support": inside}
    images = quietly(stack, geom, "cgls", **options)
    assert not images[:, ~inside].any()
    for image, sinogram in zip(images, stack, strict=True):
        assert error(image, quietly(sinogram, geom, "cgls", **options)) < 1e-4


def test_an_object_that_no_image_can_hold_is_told_of(monkeypatch):
    geom = fan(image_shape=16, n_bins=200, source_to_origin=40, source_to_detector=60)
    with pytest.warns(UserWarning, match="largest image"):
        quietly(scan_of([Ellipsoid(36)], geom), geom, "cgls", iterations=1)
    monkeypatch.setattr(room, "free_memory", lambda: 1000)
    with pytest.raises(MemoryError, match="holds the whole object"):
        quietly(scan_of([Ellipsoid(20)], geom), geom, "cgls")


@pytest.mark.parametrize("method", ["sirt", "cgls", "tv"])
@pytest.mark.parametrize(
    "geom",
    [
        parallel(n_bins=16, bin_width=4),
        from_vectors(fan(n_bins=24), vectors_of(fan(bin_width=5.3))),
        cone(image_shape=(4, 64, 64), angles=40, n_rows=2, n_bins=24, bin_width=5),
    ],
    ids=["parallel", "vectors", "cone"],
)
def test_pixels_finer_than_the_bins(geom, method):
    count = 10 if method == "cgls" else 30  # later on, CGLS rings at the edge
    image = quietly(scan_of([Ellipsoid(26)], geom), geom, method, iterations=count)
    assert worst_within(18, image[1:3] if image.ndim == 3 else image) < 0.12


def test_a_ray_that_is_left_out_stays_out_of_the_interpolated_ones():
    geom, weights = fan(n_bins=24, bin_width=6), np.arange(24) != 8
    sinogram = scan_of([Ellipsoid(26)], geom)
    sinogram[:, 8] = 1e6
    assert worst_within(18, quietly(sinogram, geom, "sirt", ray_weights=weights)) < 0.1
