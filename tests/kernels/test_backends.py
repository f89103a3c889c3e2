"""Both kernel backends against the float64 reference, in both directions."""

from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import linfbp_triton as lf
from linfbp_kernels.cpu.beam2d import joseph
from linfbp_kernels.symmetry import find_symmetry, symmetry_of
from linfbp_kernels.views import Views
from linfbp_triton.bases import kernel_pieces
from linfbp_triton.geometry.base import describe

from ..helpers import (
    BACKENDS,
    KERNELS,
    error,
    fan,
    from_vectors,
    needs_triton,
    on,
    parallel,
    tiny,
    vectors_of,
)

CUSTOM = lf.CustomBasis(lambda tau: [1, tau.abs() ** 3, (tau - 0.5).clamp(min=0)])
STEPS = lf.CustomBasis(lambda tau: [tau < 0.25, tau >= 0.25])
F32, F64 = torch.float32, torch.float64
FLAT, ARC = tiny(), tiny(detector="arc")
PARALLEL = parallel(
    image_shape=(4, 9), angles=[0.3, 2.0], n_bins=5, bin_width=1.2, detector_offset=-0.4
)
# Two bins that each span most of a right angle, with the source beside the image.
WIDE = tiny(n_bins=2, bin_width=60.0, source_to_origin=8.0)
BACKWARDS = from_vectors(FLAT, vectors_of(FLAT) * [1, 1, -np.exp(0.2j)])


def assert_pair(backend, forward, adjoint, x_shape, y_shape, dtype):
    x, y = torch.randn(x_shape, dtype=dtype), torch.randn(y_shape, dtype=dtype)
    ax, aty = on(backend, forward, x), on(backend, adjoint, y)
    assert ax.dtype == aty.dtype == dtype
    tolerance = 1e-12 if dtype == F64 else 5e-5
    assert error(ax, forward(x.double(), backend="reference")) < tolerance
    assert error(aty, adjoint(y.double(), backend="reference")) < tolerance
    if dtype == F64:
        assert abs((ax * y).sum() - (x * aty).sum()) <= 1e-12 * ax.norm() * y.norm()


def assert_backprojection(backend, geom, basis, ensemble, batch, dtype):
    options = {"geom": geom, "basis": basis, "ensemble": ensemble}
    assert_pair(
        backend,
        partial(lf.backproject, **options),
        partial(lf.backproject_adjoint, **options),
        (batch, basis.n_functions, *geom.sinogram_shape),
        (batch, *geom.image_shape),
        dtype,
    )


def assert_projection(backend, geom, batch, dtype):
    check = partial(
        assert_pair,
        backend,
        partial(lf.project, geom=geom),
        partial(lf.project_adjoint, geom=geom),
        (batch, *geom.image_shape),
        (batch, *geom.sinogram_shape),
        dtype,
    )
    check()
    if backend == "cpu":  # which leaves symmetry unused in so few views
        with mock.patch.object(joseph, "_VIEWS_A_COPY", 1):
            check()


def operators(geom, basis=None, ensemble=True):
    """Each as a function of one tensor, with that tensor's shape."""
    options = {"geom": geom, "basis": basis or lf.LinearBasis(2), "ensemble": ensemble}
    coeffs = (options["basis"].n_functions, *geom.sinogram_shape)
    return {
        "backproject": (partial(lf.backproject, **options), coeffs),
        "backproject_adjoint": (partial(lf.backproject_adjoint, **options), geom.image_shape),
        "project": (partial(lf.project, geom=geom), geom.image_shape),
        "project_adjoint": (partial(lf.project_adjoint, geom=geom), geom.sinogram_shape),
    }


def jiggled(geom, *batch):
    return geom.to_vectors() + 0.1 * torch.randn(*batch, geom.n_views, 6, dtype=F64)


def assert_moved(backend, geom, vectors, batch, dtype, basis, ensemble):
    """Every operator with these vectors, and its gradient for them."""
    vectors, tolerance = vectors.clone().requires_grad_(), 1e-10 if dtype == F64 else 5e-5
    for function, shape in operators(geom, basis, ensemble).values():
        x = torch.randn(*batch, *shape, dtype=dtype)
        result = on(backend, function, x, vectors=vectors)
        expected, y = (
            function(x.double(), vectors=vectors, backend="reference"),
            torch.randn_like(result),
        )
        assert error(result, expected) < tolerance
        ours, theirs = (torch.autograd.grad(z, vectors, y.to(z))[0] for z in (result, expected))
        assert error(ours, theirs) < tolerance


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("geom", "basis", "ensemble", "batch", "dtype"),
    [
        (FLAT, lf.LinearBasis(0), True, 1, F32),
        (FLAT, lf.LinearBasis(0), False, 1, F32),
        (FLAT, lf.LinearBasis(2), True, 5, F32),
        (FLAT, lf.LinearBasis(7), True, 2, F64),
        (FLAT, lf.LinearBasis(3), False, 1, F32),
        (FLAT, lf.FourierBasis(1), True, 4, F32),
        (FLAT, CUSTOM, True, 1, F32),
        (FLAT, STEPS, True, 1, F64),
        (ARC, lf.LinearBasis(1), True, 1, F32),
        (ARC, lf.FourierBasis(3), True, 1, F64),
        (PARALLEL, lf.FourierBasis(2), False, 1, F32),
        (PARALLEL, lf.LinearBasis(2), False, 1, F64),
        (WIDE, lf.LinearBasis(2), True, 1, F32),
        (BACKWARDS, lf.LinearBasis(5), True, 1, F32),
        (
            tiny(image_shape=(1, 1), n_bins=1, angles=1, bin_width=9.0),
            lf.LinearBasis(2),
            True,
            1,
            F32,
        ),
    ],
)
def test_backprojection(backend, geom, basis, ensemble, batch, dtype):
    assert_backprojection(backend, geom, basis, ensemble, batch, dtype)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("geom", "batch", "dtype"),
    [
        (FLAT, 5, F32),
        (ARC, 1, F64),
        (PARALLEL, 1, F64),
        (WIDE, 1, F32),
        (BACKWARDS, 1, F32),
        (tiny(n_bins=40, bin_width=0.3), 1, F64),
    ],
)
def test_projection(backend, geom, batch, dtype):
    assert_projection(backend, geom, batch, dtype)


@pytest.mark.parametrize("backend", KERNELS)
def test_a_position_halfway_between_bins_takes_the_upper_one(backend):
    geom = parallel(image_shape=(4, 4), angles=2, n_bins=5)
    sinogram = torch.tensor([[0.0, 1, 2, 3, 4], [0, 10, 20, 30, 40]])
    expected = np.pi / 2 * (torch.tensor([1.0, 2, 3, 4]) + torch.tensor([[40.0], [30], [20], [10]]))
    assert error(on(backend, lf.backproject, sinogram, geom, ensemble=False), expected) < 1e-6
    counts = on(
        backend, lf.backproject_adjoint, torch.ones(4, 4), geom, lf.LinearBasis(0), ensemble=False
    )
    assert error(counts[0], np.pi / 2 * torch.tensor([[0.0, 4, 4, 4, 4]] * 2)) < 1e-6


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("poison", [float("nan"), float("inf")])
def test_bad_values_stay_in_their_slice(backend, poison):
    geom = tiny(angles=[0.2])
    adjoint = partial(lf.backproject_adjoint, basis=lf.LinearBasis(2))
    for function, shape in (
        (lf.backproject, (5, 1, 6)),
        (adjoint, (7, 5)),
        (lf.project, (7, 5)),
        (lf.project_adjoint, (1, 6)),
    ):
        x = torch.randn(4, *shape)
        expected = function(x, geom, backend="reference")
        x[1] = poison
        result = on(backend, function, x, geom)
        assert error(result[[0, 2, 3]], expected[[0, 2, 3]]) < 1e-5
        assert not result[1].isfinite().all()


@st.composite
def geometries(draw):
    """Half are even scans of centred images, whose views the CPU groups by symmetry."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    rows, columns, views, bins = (int(n) for n in random.integers(1, [75, 75, 25, 70]))
    options = {
        "image_shape": (rows, draw(st.sampled_from([rows, columns]))),
        "angles": views,
        "n_bins": bins,
        "bin_width": random.uniform(0.3, 3),
    }
    if draw(st.booleans()):
        options |= {
            "angles": random.uniform(-7, 7, views),
            "detector_offset": random.normal(0, 9),
            "image_center": random.normal(0, 3, 2),
        }
    return draw(st.sampled_from([fan, parallel]))(**options)


@given(geometries(), st.integers(1, 3), st.integers(1, 9))
def test_any_geometry_on_the_cpu(geom, k, batch):
    assert_backprojection("cpu", geom, lf.LinearBasis(k), True, batch, F32)
    assert_projection("cpu", geom, batch, F32)


@pytest.mark.parametrize("basis", [lf.FourierBasis(1), lf.LinearBasis(3)], ids=repr)
@pytest.mark.parametrize("ensemble", [True, False])
def test_symmetric_views_are_exact_in_float64(basis, ensemble):
    geom = fan(image_shape=(54, 54), angles=40, n_bins=61, bin_width=1.93)
    assert_backprojection("cpu", geom, basis, ensemble, 1, F64)


@pytest.mark.parametrize("offset", [0.25, -0.25, 0.5])
def test_a_quarter_bin_offset_keeps_its_mirrored_views(offset):
    geom = fan(image_shape=(30, 30), angles=14, n_bins=21, detector_offset=2 * offset)
    pieces = kernel_pieces("linear", 5, True, True)
    symmetry = symmetry_of(describe(geom).scan, pieces, "float64", shifts=True)
    assert len(symmetry.motions) == (2 if offset == 0.5 else 4)
    assert_backprojection("cpu", geom, lf.LinearBasis(2), True, 1, F64)


@pytest.mark.parametrize("backend", KERNELS)
@pytest.mark.parametrize("geometries", [None, (), (2,)])
def test_each_view_by_itself(backend, geometries):
    x = torch.randn(2, 5, 3, 6, requires_grad=True)
    vectors = None if geometries is None else jiggled(FLAT, *geometries).requires_grad_()
    views, y = partial(lf.backproject_views, geom=FLAT, vectors=vectors), torch.randn(2, 3, 7, 5)
    inputs = [x] if vectors is None else [x, vectors]
    ours, expected = (
        (z, *torch.autograd.grad(z, inputs, y.to(z)))
        for z in (on(backend, views, x), views(x.double(), backend="reference"))
    )
    assert max(map(error, ours, expected)) < 5e-5


def assert_symmetric_lanes(backend, geom, batch):
    pieces = kernel_pieces("linear", 5, True, False)
    assert len(symmetry_of(describe(geom).scan, pieces, "float32", 4).motions) > 1
    assert_backprojection(backend, geom, lf.LinearBasis(2), True, batch, F32)
    assert_projection(backend, geom, batch, F32)


@needs_triton
@pytest.mark.parametrize(
    ("shape", "views", "batch"), [((7, 7), 8, 1), ((7, 5), 6, 2), ((4, 6), 3, 3)]
)
def test_symmetric_views_fill_the_lanes_of_triton(shape, views, batch):
    assert_symmetric_lanes("triton", fan(image_shape=shape, angles=views, n_bins=6), batch)


@st.composite
def nearly_symmetric_scans(draw):
    """One length or the angles are off by anything from a rounding to most of a bin."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    slight, distance = 10 ** random.uniform(-7, 0), 10 ** random.uniform(1.3, 7)
    change = draw(
        st.sampled_from(
            [
                {"image_center": (slight, 0)},
                {"detector_offset": slight},
                {"angles": fan(angles=8).angles + slight / 10 * random.normal(size=8)},
            ]
        )
    )
    lengths = {"source_to_origin": distance, "source_to_detector": distance, "bin_width": 1}
    sizes = {"image_shape": 16, "angles": 8, "n_bins": 24}
    return fan(**sizes | lengths | change, detector=draw(st.sampled_from(["flat", "arc"])))


@settings(max_examples=150)
@given(nearly_symmetric_scans())
def test_views_that_share_positions_agree_to_a_few_roundings(geom):
    """Both backends take their groups from this search."""
    scan, (i, j) = describe(geom).scan, np.indices((16, 16)).reshape(2, -1, 1) - 7.5
    motions, groups = find_symmetry(scan, mirrors=True, dtype="float32")

    def positions(views):
        view = Views.of(views)
        ratio = view.across(i, j) / view.along(i, j)
        return view.origin + (view.scale * np.arctan(ratio) if geom.detector == "arc" else ratio)

    for motion, views in zip(motions, groups.T, strict=True):
        borrowed = motion.move(scan.views[groups[views >= 0, 0]], geom.n_bins)
        assert np.abs(positions(borrowed) - positions(scan.views[views[views >= 0]])).max() < 1e-4


@pytest.mark.parametrize("backend", KERNELS)
@pytest.mark.parametrize(("distance", "shift"), [(1e6, 0.2), (1300, 3e-4)])
def test_a_distant_arc_and_an_image_just_off_centre(backend, distance, shift):
    lengths = {"source_to_origin": distance, "source_to_detector": distance, "bin_width": 1}
    geom = fan(
        image_shape=8, angles=8, n_bins=12, image_center=(shift, 0), detector="arc", **lengths
    )
    sinogram = torch.randn(8, 12)
    expected = lf.backproject(sinogram.double(), geom, backend="reference")
    assert error(on(backend, lf.backproject, sinogram, geom), expected) < 1e-5
