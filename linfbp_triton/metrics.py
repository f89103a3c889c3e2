"""Score image quality. A score takes (..., H, W) and gives one float64 value for each image."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._util import checks
from ._util.extras import require

__all__ = ["fsim", "mtf", "nmse", "nps", "psnr", "ssim"]

# FSIM's filter bank. It has no weighting by frequency spread, which this cut-off turns off, and its
# noise threshold is the usual two deviations above the mean over 1.7, which this k gives.
_FSIM_FILTERS = {
    "nscale": 4,
    "norient": 4,
    "minWaveLength": 6,
    "mult": 2,
    "sigmaOnf": 0.55,
    "cutOff": -5,
    "k": 0.39,
}


def _images(name: str, images: Tensor) -> Tensor:
    checks.float_tensor(name, images)
    if images.ndim < 2:
        raise ValueError(f"{name} must have shape (..., H, W), got {tuple(images.shape)}")
    return images.detach().cpu().double()


def _pair(
    image: Tensor, truth: Tensor, data_range: float | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Return both on the CPU, and each truth's peak: its maximum, unless a range is given."""
    image, truth = _images("image", image), _images("truth", truth)
    if image.shape != truth.shape:
        raise ValueError(
            f"image and truth need one shape, got {tuple(image.shape)} and {tuple(truth.shape)}"
        )
    peak = truth.amax((-2, -1))
    if data_range is not None:
        peak.fill_(checks.number("data_range", data_range, positive=True))
    elif (peak <= 0).any():
        raise ValueError("truth must be attenuation with a positive maximum, got an image without")
    return image, truth, peak


def _each(score: Callable[[Any, Any], float], image: Tensor, truth: Tensor, peak: Tensor) -> Tensor:
    """Score each pair as NumPy arrays, scaled so that the peak is 1."""
    stacks = (
        (x / peak[..., None, None]).reshape(-1, *x.shape[-2:]).numpy() for x in (image, truth)
    )
    scores = [score(*pair) for pair in zip(*stacks, strict=True)]
    return truth.new_tensor(scores).reshape(truth.shape[:-2])


def psnr(image: Tensor, truth: Tensor, *, data_range: float | None = None) -> Tensor:
    """Compute the peak signal-to-noise ratio in dB.

    Args:
        image: The images to score, as (..., H, W).
        truth: The true images, in the same shape.
        data_range: The width of the values' window, such as 4096 for -1024 to 3072 HU. By default
            it is each truth's maximum, which must be positive.

    Returns:
        One float64 score for each image, on the CPU.
    """
    image, truth, peak = _pair(image, truth, data_range)
    return 10 * torch.log10(peak**2 / (image - truth).square().mean((-2, -1)))


def nmse(image: Tensor, truth: Tensor) -> Tensor:
    """Compute the paper's NMSE, which is not squared: ‖image - truth‖ / ‖truth‖.

    Args:
        image: The images to score, as (..., H, W).
        truth: The true images, in the same shape. Each must have a positive maximum.

    Returns:
        One float64 score for each image, on the CPU.
    """
    image, truth, _ = _pair(image, truth)
    return ((image - truth).square().sum((-2, -1)) / truth.square().sum((-2, -1))).sqrt()


def ssim(image: Tensor, truth: Tensor, *, data_range: float | None = None) -> Tensor:
    """Compute scikit-image's SSIM with Gaussian weights.

    Args:
        image: The images to score, as (..., H, W).
        truth: The true images, in the same shape.
        data_range: The width of the values' window, such as 4096 for -1024 to 3072 HU. By default
            it is each truth's maximum, which must be positive.

    Returns:
        One float64 score for each image, on the CPU.
    """
    similarity = require("skimage.metrics", "metrics").structural_similarity
    options = {"data_range": 1.0, "gaussian_weights": True, "use_sample_covariance": False}
    return _each(lambda a, b: similarity(a, b, **options), *_pair(image, truth, data_range))


def fsim(image: Tensor, truth: Tensor) -> Tensor:
    """Compute the feature similarity of Zhang, Zhang, Mou and Zhang (2011), with phasepack.

    Args:
        image: The images to score, as (..., H, W).
        truth: The true images, in the same shape. Each must have a positive maximum.

    Returns:
        One float64 score for each image, on the CPU.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it recommends an FFT library when imported
        congruency = require("phasepack", "metrics").phasecong
    scharr = require("skimage.filters", "metrics").scharr
    shrink = require("skimage.transform", "metrics").downscale_local_mean

    def features(picture: Any) -> tuple[Any, Any]:
        picture = 255 * shrink(picture, max(1, round(min(picture.shape) / 256)))
        with np.errstate(invalid="ignore", divide="ignore"):
            results = congruency(picture, **_FSIM_FILTERS)
        amplitudes = np.abs(np.array(results[5])).sum(axis=1)
        phase = (np.nan_to_num(results[4]) * amplitudes).sum(axis=0) / (
            amplitudes.sum(axis=0) + 1e-4
        )
        return phase, 2**0.5 * scharr(picture, mode="constant")  # skimage divides by √2

    def score(picture: Any, reference: Any) -> float:
        phases, slopes = zip(features(picture), features(reference), strict=True)
        alike = [
            (2 * a * b + t) / (a**2 + b**2 + t) for (a, b), t in ((phases, 0.85), (slopes, 160))
        ]
        return float(np.average(alike[0] * alike[1], weights=np.maximum(*phases) + 1e-12))

    return _each(score, *_pair(image, truth))


def _radial_mean(spectra: Tensor, pixel_size: float) -> tuple[Tensor, Tensor]:
    """Average all the spectra in rings, from zero to the Nyquist frequency."""
    side = min(spectra.shape[-2:])
    rows, columns = (
        torch.fft.fftfreq(n, dtype=torch.float64, device="cpu") for n in spectra.shape[-2:]
    )
    ring = (torch.hypot(rows[:, None], columns) * side).round().long().flatten()
    means = torch.bincount(ring, spectra.reshape(-1, len(ring)).mean(0)) / torch.bincount(ring)
    frequencies = torch.fft.rfftfreq(side, pixel_size, dtype=torch.float64, device="cpu")
    return frequencies, means[: len(frequencies)]


def mtf(point_responses: Tensor, pixel_size: float) -> tuple[Tensor, Tensor]:
    """Measure the modulation transfer function, averaged over patches and directions.

    Args:
        point_responses: Patches (..., H, W) that each hold the image of one point, with the
            background subtracted.
        pixel_size: The side of a pixel.

    Returns:
        The frequencies in cycles per unit length, and the modulation at each, which is 1 at zero.
    """
    spectra = torch.fft.fft2(_images("point_responses", point_responses)).abs()
    frequencies, values = _radial_mean(spectra, checks.number("pixel_size", pixel_size, True))
    return frequencies, values / values[0]


def nps(noise: Tensor, pixel_size: float) -> tuple[Tensor, Tensor]:
    """Measure the noise power spectrum, averaged over patches and directions.

    Args:
        noise: Patches (..., H, W) of noise. The mean of each is subtracted.
        pixel_size: The side of a pixel.

    Returns:
        The frequencies in cycles per unit length, and the power at each. Over both axes of
        frequency, the power integrates to the variance.
    """
    noise, pixel_size = _images("noise", noise), checks.number("pixel_size", pixel_size, True)
    spectra = torch.fft.fft2(noise - noise.mean((-2, -1), keepdim=True), norm="ortho")
    return _radial_mean((spectra.abs() * pixel_size) ** 2, pixel_size)
