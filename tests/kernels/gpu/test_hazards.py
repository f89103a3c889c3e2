"""What CUDA graphs, deterministic mode and a GPU's latency need. None of these needs a GPU."""

import gc
import weakref

import pytest
import torch

import linfbp_triton as lf
from bench.qualify.settings import deterministic_mode
from linfbp_triton.analytic import fdk
from linfbp_triton.geometry.base import describe
from linfbp_triton.iterative.extent import find_extents
from linfbp_triton.iterative.levels import measure

from ...cones import cone, small
from ...helpers import error, needs_triton, on


@needs_triton
def test_what_a_graph_captured_lives_as_long_as_the_geometry(monkeypatch):
    """A graph keeps only addresses, and a geometry drops its oldest recordings."""
    from linfbp_kernels.gpu import cone, launch

    geom, kept = small(angles=[0.3, 1.9]), []

    def note(function, grid, arguments, options):
        kept.append(weakref.ref(arguments[function.arg_names.index("planes")].untyped_storage()))

    monkeypatch.setattr(launch, "run", note)
    cone.project(torch.zeros(1, *geom.image_shape), describe(geom).scan)
    monkeypatch.setattr(launch, "run", lambda *_: None)
    for batch in range(2, 67):
        cone.project(torch.zeros(batch, *geom.image_shape), describe(geom).scan)
    gc.collect()
    assert kept
    assert all(storage() is not None for storage in kept)


@needs_triton
def test_an_unusable_cone_spoils_only_its_own_sample():
    geom = small()
    vectors, volumes = geom.to_vectors().repeat(3, 1, 1), torch.rand(3, *geom.image_shape)
    vectors[0, 1, 4], vectors[2, 0, :3] = torch.nan, 0
    result = on("triton", lf.project, volumes, geom, vectors=vectors)
    assert result[::2].isnan().all()
    assert error(result[1], lf.project(volumes[1], geom, backend="reference")) < 1e-5


def test_the_noise_needs_no_op_that_deterministic_mode_refuses_on_a_gpu(monkeypatch):
    sinograms = torch.rand(3, 8, 16)
    sinograms[0, 2] = torch.nan
    expected = measure(sinograms, (-2, -1)).noise
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    monkeypatch.setattr(torch.Tensor, "nanmedian", None)
    assert torch.equal(measure(sinograms, (-2, -1)).noise, expected)


def test_a_learned_filter_needs_no_op_that_deterministic_mode_refuses_on_a_gpu():
    geom, gains = lf.standard_geometry(8, 16), torch.ones(4, requires_grad=True)
    with deterministic_mode(), torch.profiler.profile() as profile:
        lf.filter_sinogram(torch.ones(geom.sinogram_shape), geom, filter=gains).sum().backward()
    assert gains.grad.any()
    assert not [event for event in profile.events() if "upsample" in event.name]


@pytest.mark.parametrize("geom", [lf.standard_geometry(8, 16), small()], ids=["fan", "cone"])
def test_a_batch_is_read_back_once_to_find_its_extent(geom, monkeypatch):
    reads, to_host = [], torch.Tensor.cpu
    monkeypatch.setattr(torch.Tensor, "cpu", lambda x: reads.append(x) or to_host(x))
    assert len(find_extents(torch.zeros(8, *geom.sinogram_shape), geom)) == 8
    assert len(reads) == 1


def test_fdk_on_a_gpu_filters_few_rows_twice():
    sizes = {"image_shape": 1024, "angles": 1440, "n_rows": 1536, "n_bins": 1536}
    geom = cone(**sizes, bin_width=1.5, source_to_origin=3072.0, source_to_detector=4608.0)
    slabs = fdk._slabs(geom, False, 4, on_cpu=False)
    assert 1 <= sum(slab.rows.stop - slab.rows.start for slab in slabs) / geom.n_rows < 2
