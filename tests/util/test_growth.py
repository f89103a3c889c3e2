"""Backward passes and caches grow no faster than the job."""

import gc
import weakref

import numpy as np
import pytest
import torch

import linfbp_triton as lf
from linfbp_triton._util import in_parts, recent
from linfbp_triton.analytic import rebinning
from linfbp_triton.geometry.base import describe

from ..cones import cone
from ..helpers import error, parallel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SMALL = {"image_shape": 4, "n_bins": 24}


def gradient_and_bytes(geom, *batch):
    torch.manual_seed(0)
    sinogram = torch.rand(*batch, *geom.sinogram_shape, requires_grad=True)
    total = lf.fbp(sinogram, geom).square().sum()
    with torch.profiler.profile(profile_memory=True) as profile:
        total.backward()
    return sinogram.grad, sum(max(event.self_cpu_memory_usage, 0) for event in profile.events())


@pytest.mark.parametrize(
    "scan",
    [
        lambda n: (parallel(**SMALL, angles=64), 2 * n),
        lambda n: (cone(**SMALL, angles=24, n_rows=8 * n),),
        lambda n: (cone(**SMALL, angles=24, n_rows=8 * n, detector_roll=0.02),),
        lambda n: (cone(**SMALL, angles=np.arange(-40 * n, 40 * n) * 0.2, n_rows=6, feed=3.0),),
    ],
    ids=["batch", "rows", "rolled rows", "helix"],
)
def test_the_backward_pass_of_fbp_fills_memory_in_proportion(scan, monkeypatch):
    whole = gradient_and_bytes(*scan(2))[0]
    for module in (in_parts, rebinning):
        monkeypatch.setattr(module, "_CACHED_VALUES", 1500)
    (parted, few), (_, many) = gradient_and_bytes(*scan(2)), gradient_and_bytes(*scan(8))
    assert error(parted, whole) < 1e-5
    assert many < 5.5 * few


def test_dropped_geometries_are_kept_within_a_bound_in_bytes(monkeypatch):
    monkeypatch.setattr(recent, "_MOST_BYTES", 10 << 20)
    scans = []
    for seed in range(12):
        geom = parallel(image_shape=4, n_bins=4, angles=np.random.default_rng(seed).random(3))
        lf.project(torch.ones(4, 4), geom)
        describe(geom).scan.cached("a large plan", lambda: {"nested": [np.zeros(1 << 18)]})
        scans.append(weakref.ref(describe(geom).scan))
    gc.collect()
    assert [scan() is not None for scan in scans] == [False] * 7 + [True] * 5
