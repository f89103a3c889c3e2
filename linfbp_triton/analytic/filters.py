"""Apply the ramp filter of FBP, and the weights that come before it."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from linfbp_kernels.views import ARC, Floats

from .._util import checks
from .._util.in_parts import by_rows
from ..geometry.base import Geometry, describe, is_cone
from ..geometry.constants import Constant
from ..ops import backends
from .weights.redundancy import one_row_if_alike, ray_weights

FilterName = Literal["ramp", "shepp-logan", "cosine", "hamming", "hann"]
FILTERS: tuple[FilterName, ...] = get_args(FilterName)
# Each filter multiplies the ramp by a function of the frequency, which is 1 at Nyquist's.
APODIZATIONS: dict[FilterName, Callable[[Floats], Any]] = {
    "ramp": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}


def padded_length(geom: Geometry) -> int:
    """Return the shortest quick FFT length at which the convolution does not wrap round."""
    power = 2
    while power < 2 * geom.n_bins:
        power *= 2
    # Shorter lengths, in 32nds of that power of two. Exported programs hold the length, so a 2-D
    # scan must keep its fewer choices.
    shares = (18, 20, 24, 25, 27, 30) if is_cone(geom) and power >= 64 else (24,) * (power >= 4)
    return min([power] + [power * n // 32 for n in shares if power * n // 32 >= 2 * geom.n_bins])


@Constant
def filter_weights(geom: Geometry, _: None) -> Floats:
    """Return the weight of each ray of a fan or parallel beam, as (1 or views, bins)."""
    return one_row_if_alike(ray_weights(geom))


def ramp_response(length: int, name: FilterName, by_lag: Callable = np.ones_like) -> Floats:
    """Return a filter's gains for views of this padded length. `by_lag` scales its kernel."""
    # The band-limited ramp's spatial kernel. Sampling |f| itself would shift the image's mean.
    lag = np.minimum(np.arange(length), length - np.arange(length))
    kernel = -(lag % 2) / (np.pi * np.maximum(lag, 1)) ** 2
    kernel[0] = 0.25
    window = APODIZATIONS[name](np.linspace(0, 1, length // 2 + 1))
    return np.asarray(np.fft.rfft(kernel * by_lag(lag)).real * window)


@Constant
def filter_response(geom: Geometry, name: FilterName) -> Floats:
    """Return the named filter's gain at each frequency of the padded views."""
    parts = describe(geom)
    if parts.kind != ARC:
        return ramp_response(padded_length(geom), name)
    step = parts.frames.bin_width[0] / parts.frames.source_to_detector[0]

    def on_arc(lag: Floats) -> Floats:
        return np.sinc(np.minimum(lag, geom.n_bins - 1) * step / np.pi) ** -2

    return ramp_response(padded_length(geom), name, on_arc)


def filter_name(name: str) -> FilterName:
    """Return our own spelling of a filter's name."""
    plain = name.lower() if isinstance(name, str) else name
    plain = "ramp" if plain == "ram-lak" else plain
    return checks.choice("filter", plain if plain in FILTERS else name, FILTERS)


def check_filter(filter: FilterName | Tensor) -> None:
    if not isinstance(filter, Tensor):
        filter_name(filter)
        return
    checks.float_tensor("filter", filter)
    if filter.ndim != 1 or len(filter) < 2:
        raise ValueError(
            "a filter tensor must be 1-D, with at least 2 gains from zero to the Nyquist "
            f"frequency, got shape {tuple(filter.shape)}"
        )


def for_both_parts(response: Tensor) -> Tensor:
    """Repeat each gain for the real and the imaginary part, as a broadcast over two is slow."""
    return torch.stack([response, response], -1)


def convolve(padded: Tensor, gains: Tensor) -> Tensor:
    """Filter the last axis, which has an even length and wraps round, with gains for both parts."""
    if padded.numel() == 0:  # the FFT libraries refuse an empty batch
        return padded * gains[0, 0]
    spectrum = torch.view_as_real(torch.fft.rfft(padded)) * gains
    result: Tensor = torch.fft.irfft(torch.view_as_complex(spectrum))
    return result


def convolve_padded(views: Tensor, gains: Tensor) -> Tensor:
    """Filter the last axis among as many zeros as the gains are made for."""
    count = views.shape[-1]

    def of_views(part: Tensor, _: slice) -> Tensor:
        return convolve(pad(part, (0, 2 * len(gains) - 2 - count)), gains)[..., :count]

    return by_rows(of_views, views, axis=-2).contiguous()


def _stretched(gains: Tensor, count: int) -> Tensor:
    """Interpolate `count` gains, with a gradient that a GPU's deterministic mode allows."""
    places = torch.arange(count, device=gains.device) * (len(gains) - 1)
    before = (places // (count - 1)).clamp(max=len(gains) - 2)
    share = (places - before * (count - 1)).to(gains.dtype) / (count - 1)
    return gains[before].lerp(gains[before + 1], share)


def _gains(geom: Geometry, like: Tensor, filter: FilterName | Tensor) -> Tensor:
    check_filter(filter)
    if not isinstance(filter, Tensor):
        return filter_response.borrowed(geom, like, filter_name(filter), for_both_parts)
    ramp = filter_response.borrowed(geom, like, "ramp")
    return for_both_parts(ramp * _stretched(filter.to(like), len(ramp)))


def weigh_and_filter(
    sinogram: Tensor, weights: Tensor, geom: Geometry, filter: FilterName | Tensor, first: int = 0
) -> Tensor:
    """Multiply each ray by its weight, and then apply the filter along the bins.

    The sinogram may have fewer bins than `geom`. They start at bin `first`, among zeros.
    """
    gains, end = _gains(geom, sinogram, filter), first + sinogram.shape[-1]
    padded = pad(sinogram * weights[..., first:end], (first, padded_length(geom) - end))
    return convolve(padded, gains)[..., : geom.n_bins]


def filter_on_cpu(
    sinogram: Tensor, weights: Tensor, geom: Geometry, filter: FilterName | Tensor, first: int
) -> Tensor:
    """Do as `weigh_and_filter` does for (slices, views, bins), sooner and with no gradient."""
    own, gains = weights[:, first : first + sinogram.shape[-1]], _gains(geom, sinogram, filter)
    rays, own, gains = (x.detach().contiguous() for x in (sinogram, own, gains[:, 0]))
    return backends.cpu_fourier().filter_views(rays, own, gains, first, geom.n_bins)
