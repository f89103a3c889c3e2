"""What is particular to the CPU backend: symmetry, chunks, memory, workers and other processors."""

import dataclasses
import gc
import platform
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import linfbp_triton as lf
from linfbp_kernels.cpu.beam2d import chunks, joseph
from linfbp_kernels.symmetry import find_symmetry
from linfbp_triton.geometry.base import describe

from ...helpers import error, fan, parallel, python
from ..test_backends import operators

THREADED = fan(image_shape=(150, 150), pixel_size=0.4, angles=200)


@pytest.mark.parametrize(
    ("geom", "copies"),
    [
        (lf.standard_geometry(290), 4),
        (lf.standard_geometry(1152), 8),
        (fan(angles=91), 2),
        (parallel(angles=180), 4),
        (fan(angles=100, detector="arc"), 8),
        (fan(angles=100, detector_offset=0.5), 4),
        (fan(angles=np.arange(721) * np.pi / 360), 8),
        (fan(image_center=(1, 2)), 1),
        (fan(angles=fan().angles + 1e-9 * np.random.default_rng(0).normal(size=90)), 1),
    ],
)
def test_symmetries_are_found_and_hold_each_view_once(geom, copies):
    motions, groups = find_symmetry(describe(geom).scan, mirrors=True, dtype="float64")
    assert len(motions) == copies
    assert sorted(groups[groups >= 0]) == list(range(geom.n_views))


@pytest.mark.parametrize(
    ("views", "batch", "copies"),
    [(24, 1, 1), (36, 1, 2), (100, 1, 4), (1152, 1, 8), (1152, 3, 4), (1152, 16, 1), (36, 0, 2)],
)
def test_the_projector_turns_the_image_only_for_many_views_and_few_slices(views, batch, copies):
    assert joseph._packing(describe(lf.standard_geometry(views)).scan, batch).copies == copies


@pytest.mark.parametrize(("views", "copies"), [(290, 4), (1152, 8)])
def test_float32_angles_are_even_for_float32_data_alone(views, copies):
    angles = torch.linspace(0, 2 * np.pi, views + 1)[:-1]
    geom = dataclasses.replace(lf.standard_geometry(), angles=angles)
    for dtype, expected in (("float32", copies), ("float64", 1)):
        assert len(find_symmetry(describe(geom).scan, True, dtype).motions) == expected
    filtered = lf.filter_sinogram(lf.project(lf.chest_phantom(), geom), geom)
    assert error(lf.backproject(filtered, geom), lf.backproject(filtered.double(), geom)) < 5e-5


def every_operator(x):
    sinogram = lf.project(x, THREADED)
    coeffs = lf.backproject_adjoint(x, THREADED, lf.LinearBasis(2))
    return torch.cat(
        [
            v.flatten()
            for v in (
                sinogram,
                coeffs,
                lf.backproject(coeffs, THREADED),
                lf.project_adjoint(sinogram, THREADED),
            )
        ]
    )


def test_results_do_not_depend_on_threads_or_callers():
    images = torch.randn(6, 150, 150)
    expected = [every_operator(image) for image in images]
    torch.set_num_threads(3)
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(every_operator, images), expected))


@pytest.mark.parametrize("batch", [2, 7, 13, 17])
@pytest.mark.parametrize("offset", [0, 3.3], ids=["symmetric", "uneven"])
def test_lanes_give_what_one_slice_does(batch, offset):
    geom = fan(image_shape=(37, 70), angles=66, n_bins=141, bin_width=1, detector_offset=offset)
    for function, shape in operators(geom).values():
        x = torch.randn(batch, *shape)
        x[0] = torch.nan
        result = function(x)
        assert error(result[1:], torch.stack([function(one) for one in x[1:]])) < 1e-5


def test_a_table_in_several_chunks(monkeypatch):
    image = torch.randn(150, 150)
    expected = every_operator(image)
    monkeypatch.setattr(chunks, "_TABLE_BYTES", 50_000)
    monkeypatch.setattr(describe(THREADED).scan, "_kept", {})
    assert error(every_operator(image), expected) < 1e-6


def _in_worker(batch):
    torch.set_num_threads(2)
    return lf.project(batch[0], THREADED)


@pytest.mark.skipif(platform.system() == "Windows", reason="needs fork")
def test_forked_loader_workers_after_the_parent():
    torch.set_num_threads(2)
    images = torch.randn(2, 150, 150)
    expected = [lf.project(image, THREADED) for image in images]
    loader = torch.utils.data.DataLoader(
        images, num_workers=2, collate_fn=_in_worker, multiprocessing_context="fork", timeout=120
    )
    assert [torch.equal(a, b) for a, b in zip(loader, expected, strict=True)] == [True, True]


def test_memory_is_flat_over_a_thousand_geometries():
    sinogram = torch.randn(24, 128)

    def held_after(calls):
        for call in calls:
            lf.backproject(sinogram, fan(angles=24, detector_offset=0.1 + call / 1000))
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    held_after(range(850))
    tracemalloc.start()
    try:
        held = [held_after(range(850, 950))]  # which replace all that the caches hold
        held += [held_after(range(first, first + 150)) for first in (950, 1100)]
    finally:
        tracemalloc.stop()
    # A leak shows in both spans, but one of the process's own tables may grow in either.
    assert np.diff(held).min() < 150 * 500  # a geometry with its plan holds over 20,000 bytes


def test_a_training_step_adds_under_100_mb():
    geom = lf.standard_geometry()
    coeffs = torch.randn(11, *geom.sinogram_shape, requires_grad=True)
    lf.backproject(coeffs, geom).sum().backward()
    tracemalloc.start()  # it sees NumPy, which allocates all that this backend does
    try:
        lf.backproject(coeffs, geom).sum().backward()
        assert 9e6 < tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


CHECK = """
import torch, linfbp_triton as lf
from linfbp_kernels.cpu.beam2d import choice

choice._LEAST_UPDATES = 0
geom, image, basis = lf.standard_geometry(31, 48), torch.randn(48, 48), lf.LinearBasis(2)
for function, x, options in (
    (lf.backproject, torch.randn(5, *geom.sinogram_shape), {}),
    (lf.backproject_adjoint, image, {"basis": basis}),
    (lf.project, image, {}),
    (lf.project_adjoint, torch.randn(geom.sinogram_shape), {}),
):
    expected = function(x.double(), geom, backend="reference", **options)
    assert (function(x, geom, **options) - expected).norm() < 2e-5 * expected.norm()
"""


@pytest.mark.parametrize(("name", "features"), [("generic", ""), ("haswell", "+avx,+avx2,+fma")])
def test_code_for_other_processors(name, features):
    if features and not torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        pytest.skip("needs a processor with AVX2")
    python("-c", CHECK, NUMBA_CPU_NAME=name, NUMBA_CPU_FEATURES=features)


@pytest.mark.parametrize("batch", [3, 5, 7, 11])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_batch_with_empty_lanes_gives_each_slice_its_own_result(batch, dtype):
    geom = dataclasses.replace(THREADED, image_center=(1, 2))  # which leaves no symmetry
    images = torch.randn(batch, *geom.image_shape, dtype=dtype)
    sinograms = torch.randn(batch, *geom.sinogram_shape, dtype=dtype)
    for operator, x in (
        (lf.project, images),
        (lf.project_adjoint, sinograms),
        (lambda x, geom: lf.backproject(x.unsqueeze(-3), geom), sinograms),
        (lambda x, geom: lf.backproject_adjoint(x, geom, lf.LinearBasis(2)), images),
    ):
        result = operator(x, geom)
        assert result.untyped_storage().nbytes() == result.nbytes
        assert error(result, torch.stack([operator(one, geom) for one in x])) < 1e-4
