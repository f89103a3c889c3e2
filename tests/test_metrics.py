import math

import pytest
import torch

import linfbp_triton as lf
from linfbp_triton import metrics

TRUTH = lf.chest_phantom(96)


def test_psnr_and_nmse():
    truth = torch.tensor([[[0.0, 4.0], [3.0, 0.0]], [[0.0, 8.0], [6.0, 0.0]]])
    assert metrics.psnr(truth + 0.5, truth).tolist() == pytest.approx(
        [20 * math.log10(r) for r in (8, 16)]
    )
    assert metrics.nmse(truth + 0.5, truth).tolist() == pytest.approx([0.2, 0.1])
    with pytest.raises(ValueError, match="one shape"):
        metrics.psnr(truth[0], truth)


@pytest.mark.parametrize("score", [metrics.ssim, metrics.fsim])
def test_similarities_fall_with_noise_in_any_unit(score):
    noisy = TRUTH + torch.tensor([0, 5e-4, 3e-3])[:, None, None] * torch.randn(96, 96)
    values = score(noisy, TRUTH.expand(3, -1, -1))
    assert values[0] == pytest.approx(1)
    assert 1 > values[1] > values[2] > 0
    assert score(100 * noisy[1], 100 * TRUTH) == pytest.approx(float(values[1]), abs=1e-5)


def test_fsim_matches_another_implementation():
    blurred = torch.nn.functional.avg_pool2d(TRUTH[None], 3, 1, 1)[0]
    assert metrics.fsim(blurred, TRUTH) == pytest.approx(0.9263, abs=5e-4)  # from piq 0.8.0


def test_the_mtf_of_a_gaussian():
    x = (torch.arange(64.0) - 30) * 0.5
    frequencies, values = metrics.mtf(torch.exp(-(x**2 + x[:, None] ** 2) / (2 * 0.8**2)), 0.5)
    assert frequencies[-1] == 1
    assert (values - torch.exp(-2 * (math.pi * 0.8 * frequencies) ** 2)).abs().max() < 0.015


def test_the_nps_of_white_noise():
    _, power = metrics.nps(3 * torch.randn(400, 32, 32) + 7, 0.5)
    assert power[1:].tolist() == pytest.approx([9 * 0.25] * 16, rel=0.08)


def test_scores_over_a_stated_range():
    truth = lf.attenuation_to_hu(TRUTH).clamp(-160, 240).double()
    image = truth + 4 * torch.randn_like(truth).sign()
    assert metrics.psnr(image, truth, data_range=400) == pytest.approx(40)
    in_units = metrics.ssim(image / 400, truth / 400, data_range=1)
    assert metrics.ssim(image, truth, data_range=400) == pytest.approx(in_units)
    assert metrics.ssim(image, truth, data_range=4000) > in_units
