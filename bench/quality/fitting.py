"""The loop that trains the shipped models."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import trange

from .optimizer import Soap
from .samples import Sample

_WARM_UP_STEPS, _DECAYING_SHARE = 20, 0.7

# It draws a sample for this share of the run, and reconstructs it.
Attempt = Callable[[np.random.Generator, float], tuple[Tensor, Sample]]


def fit(
    name: str, model: nn.Module, attempt: Attempt, steps: int, learning_rate: float, air: float
) -> None:
    """The loss is the logarithm of the squared error, where air counts `air` times the body."""
    rng, optimizer = np.random.default_rng(0), Soap(model.parameters())
    for step in trange(steps, desc=name, mininterval=30):
        image, sample = attempt(rng, step / steps)
        errors = (image - sample.truth).square() * torch.where(sample.body, 1, air)
        errors.mean().log().backward()
        left = (steps - step) / (_DECAYING_SHARE * steps)
        optimizer.step(learning_rate * min((step + 1) / _WARM_UP_STEPS, 1, left))
