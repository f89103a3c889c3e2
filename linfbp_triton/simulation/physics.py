"""Convert Hounsfield units, and add the noise of a low dose."""

import torch
from torch import Tensor

from .._util import checks
from .._util.registry import is_found

WATER = 0.0192  # attenuation per mm, at about 70 keV


def _as_tensor(values: Tensor | float) -> Tensor:
    """Convert to a tensor, but leave one on its device, which `torch.as_tensor` may not."""
    return values if isinstance(values, Tensor) else torch.as_tensor(values)


def hu_to_attenuation(hu: Tensor, water: float = WATER) -> Tensor:
    """Convert Hounsfield units to attenuation: water · (1 + HU / 1000), clipped at zero.

    Args:
        hu: Values in Hounsfield units, of any shape.
        water: The attenuation of water. The default is per mm, at about 70 keV.
    """
    return (checks.number("water", water, positive=True) * (1 + _as_tensor(hu) / 1000)).clamp(min=0)


def attenuation_to_hu(attenuation: Tensor, water: float = WATER) -> Tensor:
    """Convert attenuation to Hounsfield units, without any clipping.

    Args:
        attenuation: Values in the unit of `water`, of any shape.
        water: The attenuation of water. The default is per mm, at about 70 keV.
    """
    return 1000 * (_as_tensor(attenuation) / checks.number("water", water, positive=True) - 1)


def _photons_of_samples(photons: float | Tensor, like: Tensor) -> float | Tensor:
    """Return a number, or a tensor that broadcasts against a batch from its first axis."""
    if not isinstance(photons, list | tuple) and not getattr(photons, "ndim", 0):
        return checks.number("photons", photons, positive=True)
    return checks.for_each_sample("photons", _as_tensor(photons).detach(), like).to(like)


def simulate_low_dose(
    sinogram: Tensor,
    photons: float | Tensor = 2e5,
    *,
    seed: int | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Return the line integrals as they would be measured with Poisson noise.

    Args:
        sinogram: Exact line integrals of attenuation, of any shape.
        photons: The mean count of a bin in air, or (B,) of them for a batch along the first axis.
            A bin that counts nothing reads as one photon.
        seed: With a seed, the noise is drawn on the CPU, and is the same on every device.
        generator: It draws the noise, on its own device. With neither of the two, torch's global
            generator draws it on the sinogram's device.
    """
    checks.float_tensor("sinogram", sinogram)
    if seed is not None:
        if generator is not None:
            raise ValueError("pass either seed or generator, got both")
        generator = torch.Generator().manual_seed(checks.integer("seed", seed, 0))
    device = sinogram.device if generator is None else generator.device
    exact = sinogram.detach().to("cpu" if device.type == "mps" else device).double()
    photons = _photons_of_samples(photons, exact)
    expected = photons * torch.exp(-exact)
    if is_found(~((expected < 2.0**62) & (photons > 0))):
        raise ValueError(
            "sinogram must hold line integrals of attenuation, without NaN, and photons must be "
            f"finite and above 0; got values down to {float(sinogram.min()):g} at {photons} photons"
        )
    counts = torch.poisson(expected, generator).clamp(min=1)
    return (-torch.log(counts / photons)).to(sinogram)
