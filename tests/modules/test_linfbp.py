import copy
import dataclasses
import warnings

import numpy as np
import pytest
import safetensors.torch
import torch

import linfbp_triton as lf

from ..helpers import (
    KERNELS,
    disc_sinogram,
    error,
    fan,
    from_vectors,
    parallel,
    perturbed,
    tiny,
    vectors_of,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*coverage")


def with_subviews(geom):
    torch.manual_seed(0)
    network = lf.CoefficientNetwork(6, hidden=4, kernel_size=(3, 3))
    return perturbed(lf.LInFBP(geom, k=1, subviews=2, network=network))


@pytest.mark.parametrize(
    "basis", ["linear", "fourier", lf.CustomBasis(lambda t: [1 + t, 1 - t])], ids=str
)
def test_untrained_it_is_linear_fbp(basis):
    geom, sinograms = tiny(), torch.randn(2, 1, 3, 6)
    model = lf.LInFBP(geom, basis, filter="hann", backend="reference")
    assert error(model(sinograms), lf.fbp(sinograms, geom, filter="hann")) < 1e-5
    assert model(sinograms[:0]).shape == (0, 1, 7, 5)


def test_the_default_network_is_the_papers_size():
    assert sum(p.numel() for p in lf.LInFBP(fan()).parameters()) == 315


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_the_result_does_not_depend_on_the_length_unit(scale):
    sinogram, model = disc_sinogram(fan()), with_subviews(fan())
    expected = model(sinogram)
    model.geom = fan(
        pixel_size=scale,
        bin_width=2 * scale,
        source_to_origin=100 * scale,
        source_to_detector=200 * scale,
    )
    assert error(model(sinogram) * scale, expected) < 1e-4
    assert error(expected, lf.fbp(sinogram, fan())) > 0.01


def test_slices_are_independent_and_an_empty_one_is_harmless():
    model = with_subviews(fan())
    sinograms = torch.stack(
        [disc_sinogram(fan()), torch.zeros(90, 128), torch.full((90, 128), np.nan)]
    )
    images = model(sinograms)
    assert error(images[0], model(sinograms[0])) < 1e-5
    assert images[1].abs().max() < 1e-15
    model(sinograms[:2]).sum().backward()
    assert all(p.grad.isfinite().all() for p in model.parameters())


def test_the_layer_alone_and_weights_on_another_geometry():
    model, other = perturbed(lf.LInFBP(fan())), parallel(angles=31, n_bins=99)
    layer = lf.LearnedBackprojection(other)
    layer.load_state_dict(model.backprojection.state_dict())
    moved = copy.deepcopy(model)
    moved.geom = other
    sinogram = disc_sinogram(other)
    assert torch.equal(layer(lf.filter_sinogram(sinogram, other)), moved(sinogram))


@pytest.mark.parametrize("backend", KERNELS)
def test_training_steps_match_the_reference(backend):
    sinogram, truth, weights = torch.randn(3, 6), torch.randn(7, 5), []
    for name in (backend, "reference"):
        device = "cuda" if name == "triton" and torch.cuda.is_available() else "cpu"
        torch.manual_seed(0)
        model = lf.LInFBP(tiny(), k=1, filter=torch.nn.Parameter(torch.ones(4)), backend=name).to(
            device
        )
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        for _ in range(2):
            optimizer.zero_grad()
            (model(sinogram.to(device)).cpu() - truth).square().mean().backward()
            optimizer.step()
        weights.append(torch.cat([p.detach().cpu().flatten() for p in model.parameters()]))
    assert error(*weights) < 1e-5
    assert not torch.equal(model.filter, torch.ones(4))


def test_autocast_and_float64():
    model, sinogram = perturbed(lf.LInFBP(tiny())), torch.randn(3, 6)
    with torch.autocast("cpu"):
        mixed = model(sinogram)
    assert mixed.dtype == torch.float32
    assert error(mixed, model(sinogram)) < 0.01
    assert model(sinogram.double()).dtype == torch.float64


@pytest.mark.parametrize("bins", [12, 13])
def test_a_folded_network_keeps_each_bin_in_its_place(bins):
    network = lf.CoefficientNetwork(2, layers=1, kernel_size=(1, 1), fold=3)
    with torch.no_grad():
        network.convolutions[0].weight[..., 0, 0] = torch.cat([torch.eye(3), -torch.eye(3)])
    x = torch.randn(2, 1, 4, bins)
    assert torch.equal(network(x), torch.cat([x, -x], 1))


def test_subviews_ignore_order_and_repeats():
    geom, order = fan(angles=30), np.random.default_rng(0).permutation(31) % 30
    sinogram = disc_sinogram(geom)
    mixed = fan(angles=geom.angles[order] + 2 * np.pi * (order % 2))
    assert error(with_subviews(mixed)(sinogram[order]), with_subviews(geom)(sinogram)) < 1e-4
    assert (
        error(
            with_subviews(from_vectors(geom, vectors_of(geom)))(sinogram),
            with_subviews(geom)(sinogram),
        )
        < 1e-4
    )


def test_a_full_turn_has_no_seam():
    geom = fan(angles=32)
    model, sinogram = with_subviews(geom), torch.randn(32, 128)
    assert error(model(sinogram.roll(8, 0)), model(sinogram).rot90()) < 1e-4


@pytest.mark.parametrize("offset", [0.0, 3.0])
@pytest.mark.parametrize("views", [np.arange(20), np.arange(21)])
def test_a_parallel_half_turn_wraps_with_the_detector_mirrored(offset, views):
    def interpolated(angles):
        geom = parallel(angles=angles * np.pi / 20, detector_offset=offset)
        return lf.LInFBP(geom, k=0, subviews=3, network=lf.CoefficientNetwork(3, layers=1))(
            disc_sinogram(geom)
        )

    assert error(interpolated(views), interpolated(np.arange(40))) < 1e-4


def test_the_ends_of_a_short_scan_do_not_see_each_other():
    geom = parallel(angles=np.radians(np.arange(0, 100, 10)))
    layer = lf.LearnedBackprojection(
        geom, k=0, subviews=3, network=lf.CoefficientNetwork(3, layers=1)
    )
    last = torch.zeros(10, 128)
    last[-1] = torch.randn(128)
    fine = dataclasses.replace(geom, angles=np.radians(np.arange(-1, 29) * 10 / 3))
    shares = torch.tensor([0] * 26 + [1 / 3, 2 / 3, 1, 1])
    assert error(layer(last), lf.backproject(shares[:, None] * last[-1], fine)) < 1e-5


@pytest.mark.parametrize(("views", "subviews"), [(36, 8), (100, 8), (290, 2), (720, 2), (1152, 2)])
@pytest.mark.parametrize("dose", ["normal", "low"])
def test_the_shipped_model_for_each_scan_loads_quietly(views, subviews, dose):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = lf.load_pretrained(lf.standard_geometry(views), dose=dose)
    assert model.backprojection.subviews == subviews
    assert model.geom.n_views == views
    assert not model.training


def test_a_shipped_model_helps_on_a_parallel_beam():
    geom = parallel(image_shape=(256, 256), angles=30, n_bins=368, bin_width=1.13)
    truth = lf.chest_phantom(256)
    sinogram = lf.project(truth, geom)
    assert (
        lf.metrics.psnr(lf.load_pretrained(geom)(sinogram), truth)
        > lf.metrics.psnr(lf.fbp(sinogram, geom), truth) + 4
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"angles": 20}, "from view to view"),
        ({"pixel_size": 0.1}, "a pixel spans"),
        ({"angles": np.linspace(0, 4.4, 200)}, "not a full"),
    ],
)
def test_a_scan_far_from_the_training_scans_warns(changes, message):
    with pytest.warns(UserWarning, match=message):
        lf.load_pretrained(dataclasses.replace(lf.standard_geometry(), **changes))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [('"layers": 2', '"layers": 200000', "claims 200000 layers"), ('"basis"', '"x"', "header")],
)
def test_a_checkpoints_claims_are_checked_before_it_is_built(tmp_path, old, new, message):
    path = tmp_path / "model.safetensors"
    lf.save_checkpoint(lf.LInFBP(tiny()), path)
    with safetensors.safe_open(path, "pt") as file:
        header = file.metadata()["linfbp"].replace(old, new)
    path.write_bytes(safetensors.torch.save(safetensors.torch.load_file(path), {"linfbp": header}))
    with pytest.raises(ValueError, match=message):
        lf.load_checkpoint(path)


@pytest.mark.parametrize("basis", ["linear", "fourier"])
def test_a_model_built_on_the_meta_device(basis):
    trained, sinogram = perturbed(lf.LInFBP(tiny(), basis, filter=torch.rand(4))), torch.randn(3, 6)
    with torch.device("meta"):
        model = lf.LInFBP(tiny(), basis, filter=torch.ones(4))
    model.to_empty(device="cpu")
    for buffer in model.buffers():
        buffer.fill_(np.nan)
    model.load_state_dict(trained.state_dict())
    assert torch.equal(model(sinogram), trained(sinogram))


def test_a_half_precision_replica():
    """As `torch.nn.parallel.replicate` builds one, which itself needs a GPU."""

    def replicate(module):
        replica = module._replicate_for_data_parallel()
        replica._former_parameters = {n: p * 1 for n, p in module.named_parameters(recurse=False)}
        vars(replica).update(replica._former_parameters)
        replica._modules.update({name: replicate(child) for name, child in module.named_children()})
        return replica

    model, sinogram = perturbed(lf.LInFBP(tiny())).bfloat16(), torch.randn(3, 6).bfloat16()
    assert not list(replicate(model).parameters())
    assert torch.equal(replicate(model)(sinogram), model(sinogram))


def test_another_default_device_leaves_cpu_work_alone():
    geom, image = fan(angles=33, n_bins=61, detector_offset=11), lf.chest_phantom(64)

    @torch.no_grad()
    def work(geom):
        basis = lf.CustomBasis(lambda tau: tau ** torch.arange(2)[:, None])
        sinogram = lf.simulate_low_dose(lf.project(image, geom, vectors=geom.to_vectors()), seed=0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = lf.load_pretrained(geom)(sinogram, truncated=True)
        return [
            lf.attenuation_to_hu(result),
            lf.backproject_adjoint(image, geom, basis),
            lf.line_integrals(torch.exp(-sinogram), 1),
            lf.metrics.ssim(result, image),
            *lf.metrics.mtf(image, 1),
            *lf.metrics.nps(image, 1),
        ]

    with torch.device("meta"):
        results = work(geom)
    assert all(map(torch.equal, results, work(geom)))
