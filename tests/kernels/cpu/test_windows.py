"""The CPU's window kernels, forced onto scans of any size and shape."""

from contextlib import contextmanager
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given

import linfbp_triton as lf
from bench.speed.scans import GEOMETRIES
from linfbp_kernels.cpu.beam2d import backprojection, choice
from linfbp_kernels.cpu.beam2d.batches import Group
from linfbp_kernels.cpu.simd.processor import WIDE, permuted_width
from linfbp_kernels.symmetry import no_symmetry
from linfbp_triton.bases import kernel_pieces
from linfbp_triton.geometry.base import describe

from ...helpers import fan, parallel
from .. import test_backends as backends
from ..test_backends import F32, assert_backprojection, assert_moved, assert_projection

pytestmark = pytest.mark.skipif(not permuted_width(), reason="needs AVX2 or AVX-512")
K2 = lf.LinearBasis(2)
UNEVEN = {"image_shape": (70, 45), "angles": 0.3 + 0.9 * np.arange(7), "detector_offset": 3.3}


@contextmanager
def windows(registers=1):
    size = registers * permuted_width()
    with (
        mock.patch.object(choice, "_window", return_value=size),
        mock.patch.object(backprojection, "strip_window", return_value=size),
    ):
        yield


@pytest.mark.parametrize(
    "geom",
    [
        fan(**UNEVEN),
        fan(**UNEVEN, source_to_origin=55.0, n_bins=400),  # a fan of 127 degrees
        fan(**UNEVEN, n_bins=9, bin_width=30.0),
        fan(**UNEVEN, detector="arc"),
        fan(**UNEVEN, detector="arc", n_bins=300),  # nearly half a circle
        fan(image_shape=(54, 54), angles=14),  # four lanes
        backends.FLAT,
        backends.WIDE,
        backends.BACKWARDS,
    ],
)
def test_windows_and_the_projector_on_awkward_scans(geom):
    assert_projection("cpu", geom, 1, F32)
    with windows():
        assert_backprojection("cpu", geom, K2, True, 1, F32)


@given(backends.geometries())
def test_windows_on_any_geometry(geom):
    plain = no_symmetry(describe(geom).scan)
    with windows(), mock.patch("linfbp_kernels.cpu.beam2d.batches.symmetry_of", return_value=plain):
        assert_backprojection("cpu", geom, K2, True, 1, F32)


def test_windows_of_two_registers_and_their_gradients():
    geom = fan(**UNEVEN)
    with windows(2):
        assert_moved("cpu", geom, backends.jiggled(geom), (), F32, lf.FourierBasis(1), True)


def test_windows_give_a_tie_to_the_upper_bin():
    with windows():
        backends.test_a_position_halfway_between_bins_takes_the_upper_one("cpu")


@pytest.mark.parametrize(
    "geom",
    [
        GEOMETRIES["measured"][::9],
        parallel(image_shape=512, angles=np.pi / 4 * np.array([0, 1, 3, 3.3]), n_bins=736),
    ],
)
def test_strips_take_every_pixel_once(geom):
    """One pixel lost or repeated is a thousandth of its bin, and far above rounding."""
    image = torch.rand(512, 512) + 1
    adjoint = partial(lf.backproject_adjoint, geom=geom, basis=K2)
    with windows():
        sums = adjoint(image).sum(0)
    expected = adjoint(image.double(), backend="reference").sum(0)
    assert (sums - expected).abs().max() < 1e-4 * expected.max()


def test_a_bad_value_reaches_only_what_it_touches():
    geom = fan(**UNEVEN)
    adjoint = partial(lf.backproject_adjoint, basis=K2)
    for function, x in ((adjoint, torch.ones(70, 45)), (lf.project_adjoint, torch.ones(7, 128))):
        x[3, 40] = torch.nan
        with windows():
            spoiled = function(x, geom).isnan()
        expected = function(x, geom, backend="reference").isnan()
        assert spoiled.any()
        assert not (spoiled & ~expected).any()


@pytest.mark.parametrize("name", ["measured", "arc, quarter-bin offset"])
def test_ordinary_scans_choose_windows(name):
    scan = describe(GEOMETRIES[name]).scan
    group = Group(slice(0, 1), scan, scan, no_symmetry(scan), "float32")
    for channels in (1, 5):
        pieces = kernel_pieces("linear", channels, True, False)
        for window in (choice.pixel_window, choice.strip_window):
            expected = window is not choice.strip_window or permuted_width() == WIDE
            assert (window(group, pieces) > 0) == expected
            assert window(group._replace(dtype="float64"), pieces) == 0
