"""Measure a sinogram's signal and noise, so that methods need no unit."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .system import ratio

_LEAST_NOISE = 1e-3  # of the mean: about the error of any projector
_MEDIAN_OF_WHITE_NOISE = 0.6745 * math.sqrt(70)  # in its absolute fourth differences


class Levels(NamedTuple):
    """These positive levels hold behind the object, for each sinogram of a batch."""

    mean: Tensor
    noise: Tensor  # a standard deviation


def _nanmedian(values: Tensor) -> Tensor:
    """Return the last axis's median. A GPU sorts, as deterministic mode refuses its `nanmedian`."""
    if values.is_cpu:
        return values.nanmedian(-1).values
    count = values.isnan().logical_not().sum(-1, keepdim=True)
    return values.sort().values.gather(-1, (count - 1).clamp(min=0) // 2).squeeze(-1)


def measure(sinogram: Tensor, axes: tuple[int, ...]) -> Levels:
    """Estimate the mean line integral, and the noise from fourth differences along the bins.

    `axes` are those of one sinogram. A ray that is NaN is left out.
    """
    size = sinogram.detach().abs().nan_to_num(0, math.inf)
    mean = ratio((size * size).sum(axes, keepdim=True), size.sum(axes, keepdim=True))
    mean = torch.where(mean > 0, mean, 1)
    rough = nn.functional.pad(sinogram.detach(), (2, 2)).diff(n=4).abs()
    behind = torch.where(size > mean / 2, rough, math.nan).flatten(axes[0])
    median = _nanmedian(behind).nan_to_num().reshape(mean.shape)
    return Levels(mean, torch.hypot(median / _MEDIAN_OF_WHITE_NOISE, _LEAST_NOISE * mean))
