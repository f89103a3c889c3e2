import math

import pytest
import torch

import linfbp_triton as lf


def test_hounsfield_units():
    assert lf.hu_to_attenuation(torch.tensor([-3024, -1000, 0, 1000])).tolist() == pytest.approx(
        [0, 0, 0.0192, 0.0384]
    )
    assert lf.attenuation_to_hu(torch.tensor(0.0096)) == pytest.approx(-500)


def test_low_dose_is_seeded_poisson_noise():
    sinogram, state = torch.full((200, 200), 2.0), torch.get_rng_state()
    noisy = lf.simulate_low_dose(sinogram, 1e4, seed=1)
    assert torch.equal(noisy, lf.simulate_low_dose(sinogram, 1e4, seed=1))
    assert not torch.equal(noisy, lf.simulate_low_dose(sinogram, 1e4, seed=2))
    assert torch.equal(state, torch.get_rng_state())
    assert noisy.mean() == pytest.approx(2, abs=1e-3)
    assert noisy.var() == pytest.approx(math.exp(2) / 1e4, rel=0.03)
    assert lf.simulate_low_dose(50 * sinogram, 1e4).max() == pytest.approx(math.log(1e4))


def test_each_sample_has_its_own_dose_from_a_generator():
    air, photons = torch.zeros(2, 1, 100, 100), torch.tensor([1e3, 1e5])
    first, again = (
        lf.simulate_low_dose(air, photons, generator=torch.Generator().manual_seed(1))
        for _ in range(2)
    )
    assert torch.equal(first, again)
    assert first.std((1, 2, 3)) == pytest.approx(photons**-0.5, rel=0.03)
    with pytest.raises(ValueError, match="photons"):
        lf.simulate_low_dose(air, torch.ones(3))
