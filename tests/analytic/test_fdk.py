"""FDK and the models on a cone beam."""

import dataclasses
import warnings

import numpy as np
import pytest
import torch

import linfbp_triton as lf
from linfbp_triton.analytic import fdk
from linfbp_triton.analytic.slabs import find_slabs
from linfbp_triton.geometry.base import describe

from ..cones import ball_projections, cone, measure_ball, small, with_vectors
from ..helpers import error, fan, perturbed
from ..objects import ball, scan_of, worst_within

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ASKEW = {"detector_offset": 2.2, "row_offset": -3.1, "detector_roll": 0.05}
SCANS = {
    "plain": cone(),
    "askew": cone(**ASKEW, image_center=(2, -1, 1.5)),
    "strongly rolled": cone(detector_roll=-0.5, row_height=1.1, n_rows=60),
    "short, clockwise": cone(**ASKEW, angles=-np.radians(np.arange(20, 240, 3))),
    "offset detector": cone(**ASKEW | {"detector_offset": -30.0}),
    "thin slices": cone(image_shape=(50, 32, 32), slice_thickness=0.6),
}


@pytest.mark.parametrize("geom", SCANS.values(), ids=SCANS)
def test_an_off_centre_ball_has_its_value_and_place(geom):
    projections = ball_projections(geom)
    volume = lf.fbp(projections, geom)
    value, miss = measure_ball(volume, geom)
    assert value == pytest.approx(1, abs=0.02)
    assert miss < 0.1
    wide, wide_geom = lf.widen(projections, geom)
    assert error(lf.backproject(lf.filter_sinogram(wide, wide_geom), wide_geom), volume) < 1e-6
    assert error(lf.fbp(projections, geom, vectors=geom.to_vectors()), volume) < 2e-5
    assert error(lf.LInFBP(geom)(projections), volume) < 2e-5


@pytest.mark.parametrize("subviews", [1, 2])
def test_astras_form_of_a_scan_gives_the_same_volume(subviews):
    geom = cone(detector_offset=2.2, row_offset=-3.1, image_center=(2, -1, 1.5), angles=24)
    projections, model = ball_projections(geom), perturbed(lf.LInFBP(geom, subviews=subviews))
    expected = model(projections)
    assert error(model(projections, vectors=geom.to_vectors()), expected) < 5e-5
    model.geom = lf.from_astra(*geom.to_astra())
    assert error(model(projections), expected) < 5e-5


@pytest.mark.parametrize("offset", [0, 1.8, -20])
@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_the_central_slice_is_the_fan_beams(offset, interpolation):
    shared = {"angles": 36, "n_bins": 56, "bin_width": 1.4, "detector_offset": offset}
    geom = cone(image_shape=(5, 32, 32), n_rows=7, **shared)
    flat = fan(image_shape=(32, 32), source_to_origin=120, **shared)
    projections, options = (
        torch.rand(2, *geom.sinogram_shape),
        {"interpolation": interpolation, "truncated": True},
    )
    assert (
        error(
            lf.fbp(projections, geom, **options)[:, 2], lf.fbp(projections[:, 3], flat, **options)
        )
        < 2e-5
    )


def test_a_model_treats_the_central_row_as_a_sinogram():
    geom, flat = (
        cone(image_shape=(3, 32, 32), n_rows=5),
        fan(image_shape=32, angles=72, n_bins=56, bin_width=1.4, source_to_origin=120),
    )
    projections = torch.rand(geom.sinogram_shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        volume, image = (
            lf.load_pretrained(geom)(projections),
            lf.load_pretrained(flat)(projections[2]),
        )
    assert error(volume[1], image) < 5e-5


@pytest.mark.parametrize(
    "geom",
    [
        SCANS["askew"],
        SCANS["offset detector"],
        with_vectors(cone(), SCANS["askew"].to_vectors()),
        with_vectors(cone(), SCANS["offset detector"].to_vectors()),
    ],
)
def test_slabs_equal_the_whole(geom, monkeypatch):
    warnings.filterwarnings("ignore", "this geometry is too far")  # with a quarter of its views
    geom = geom[::4]
    projections, model = (
        torch.rand(geom.sinogram_shape),
        perturbed(lf.LInFBP(geom, k=0, subviews=2)),
    )
    with torch.no_grad():
        whole, learned = lf.fbp(projections, geom), model(projections)
        slabs = find_slabs(geom, range(geom.image_shape[0]), 30, 10)
        assert len(slabs) >= 3
        for slab in slabs:
            model.geom = slab.geom
            assert slab.geom.n_rows <= 30
            assert error(model(projections[slab.rows]), learned[slab.slices]) < 1e-4
    monkeypatch.setattr(fdk, "_WORKING_BYTES", 140_000)
    monkeypatch.setattr(fdk, "_LEAST_VIEWS", 1)
    assert len(fdk._slabs(geom, False, 4)) > 1
    again = dataclasses.replace(geom, pixel_size=geom.pixel_size + 1e-12)  # with no slabs kept
    assert error(lf.fbp(projections, again), whole) < 5e-5


@pytest.mark.parametrize(
    "options", [{}, {"interpolation": "cubic", "truncated": True}, {"view_weights": "uniform"}]
)
def test_runs_of_views_keep_the_weights_of_an_uneven_short_scan(options, monkeypatch):
    angles = np.random.default_rng(0).permutation(np.linspace(0, 1, 30) ** 1.2 * 4.4)
    geom, projections = cone(angles=angles, detector_roll=0.02), torch.rand(2, 44, 30, 56)
    whole = lf.fbp(projections, geom, **options)
    monkeypatch.setattr(describe(geom).scan, "_kept", {})
    monkeypatch.setattr(fdk, "_WORKING_BYTES", 100_000)
    monkeypatch.setattr(fdk, "_LEAST_VIEWS", 7)
    assert error(lf.fbp(projections, geom, **options), whole) < 5e-5


def test_rows_in_parts_equal_all_at_once():
    geom = cone(**ASKEW, image_shape=4, n_rows=150, angles=90)
    x = torch.rand(geom.sinogram_shape)
    whole = torch.compile(
        lambda x: lf.filter_sinogram(*lf.widen(x, geom)), backend="eager", fullgraph=True
    )(x)
    for projections in (x, x.clone().requires_grad_()):
        assert error(lf.filter_sinogram(*lf.widen(projections, geom)), whole) < 1e-6


@pytest.mark.parametrize("change", ["helix", "rows upright"])
def test_fdk_warns_of_an_orbit_that_is_not_a_level_circle(change):
    geom = small(angles=12)
    vectors = geom.to_vectors().view(12, 4, 3)
    if change == "helix":
        vectors[:, :2, 2] += torch.linspace(-3, 3, 12)[:, None]
    else:
        vectors = vectors[:, [0, 1, 3, 2]]
    with pytest.warns(UserWarning, match="circle"):
        volume = lf.fbp(torch.ones(geom.sinogram_shape), with_vectors(geom, vectors.flatten(1)))
    assert volume.isfinite().all()


def test_fdk_is_right_on_a_circle_round_another_axis():
    geom = cone(image_shape=32)
    lying = with_vectors(geom, geom.to_vectors().view(-1, 4, 3).roll(1, -1).flatten(1))
    assert worst_within(7, lf.fbp(scan_of([ball(12)], lying), lying)[12:20]) < 0.015


def test_torchs_transforms():
    geom = small(angles=6, detector_roll=0.1)
    model, x = (
        perturbed(lf.LInFBP(geom, subviews=2)).double(),
        torch.rand(2, *geom.image_shape, dtype=torch.float64),
    )

    def there_and_back(volume, vectors=None):
        return lf.fbp(lf.project(volume, geom, vectors=vectors), geom, vectors=vectors)

    def learned(volume):
        return model(lf.project(volume, geom))

    assert error(torch.vmap(learned)(x), learned(x)) < 1e-12
    assert error(torch.func.jvp(there_and_back, (x[0],), (x[1],))[1], there_and_back(x[1])) < 1e-12
    assert torch.autograd.gradgradcheck(
        there_and_back, x[:1].clone().requires_grad_(), fast_mode=True
    )
    assert error(torch.compile(learned, backend="aot_eager", fullgraph=True)(x), learned(x)) < 1e-12
    projections = lf.project(x, geom)
    assert (
        error(torch.export.export(model, (projections,)).module()(projections), learned(x)) < 1e-12
    )

    def by_roll(roll):
        return there_and_back(x[0], geom.to_vectors(detector_roll=roll)).square().sum()

    rolls = torch.tensor([0.07, -0.2], dtype=torch.float64)
    expected = torch.stack([(by_roll(roll + 1e-7) - by_roll(roll - 1e-7)) / 2e-7 for roll in rolls])
    assert error(torch.vmap(torch.func.grad(by_roll))(rolls), expected) < 1e-5


def test_an_unusable_view_spoils_only_its_volume():
    geom = small()
    vectors = geom.to_vectors().repeat(4, 1, 1)
    vectors[1, 0, 9:], vectors[2, 1, :3], vectors[3, 2, 4] = 0, 0.1, torch.nan
    spoiled = lf.project(torch.ones(geom.image_shape), geom, vectors=vectors).isnan().flatten(1)
    assert spoiled.all(1).tolist() == spoiled.any(1).tolist() == [False, True, True, True]


def test_training_improves_on_fdk_and_its_checkpoint_opens(tmp_path):
    geom = cone(**ASKEW, image_shape=(6, 32, 32), n_rows=20, angles=16)
    volumes = torch.stack([lf.chest_phantom(32, seed=seed).repeat(6, 1, 1) for seed in range(3)])
    volumes[:, 0] = 0  # a slice of air
    projections, model = lf.project(volumes, geom), lf.LInFBP(geom, k=1, subviews=2)
    recipe = dataclasses.replace(lf.training.FAST, steps=120)
    path = tmp_path / "model.safetensors"
    reports = lf.training.train(
        model, projections, volumes, patients="abc", recipe=recipe, checkpoint=path, progress=False
    )
    assert np.isfinite(reports[-1].validation_psnr)
    learned = lf.load_checkpoint(path)(projections)
    assert error(learned, volumes) < 0.8 * error(lf.fbp(projections, geom), volumes)


def test_the_axis_is_found_on_a_rolled_detector():
    geom = cone(**ASKEW)
    found = lf.find_axis(ball_projections(geom), dataclasses.replace(geom, detector_offset=0))
    assert found.detector_offset == pytest.approx(geom.detector_offset, abs=0.1 * geom.bin_width)
