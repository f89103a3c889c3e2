"""Check the weights of the projector's prox, without waiting for a GPU."""

import math

from torch import Tensor

from .._util import checks
from .._util.registry import is_watched


def checked_weights(
    weight: float | Tensor, ray_weights: Tensor | None, y: Tensor, like: Tensor
) -> float | Tensor:
    """Return the product of both weights. Only values on the host are checked for their sign."""
    dtype = checks.real_part(like).dtype
    if isinstance(weight, Tensor):
        weight = checks.for_each_sample("weight", _not_negative("weight", weight), y)
        weight = weight.to(like.device, dtype, non_blocking=like.is_cuda)
    elif not isinstance(weight, float | int) or not 0 <= weight < math.inf:
        weight = checks.number("weight", weight)
        if weight < 0:
            raise ValueError(f"weight must not be negative, got {weight}")
    if ray_weights is None:
        return weight
    if not isinstance(ray_weights, Tensor):
        raise TypeError(f"ray_weights must be a torch.Tensor, got {type(ray_weights).__name__}")
    checks.broadcasts_to("ray_weights", ray_weights, y.shape)
    return weight * _not_negative("ray_weights", ray_weights).to(dtype)


def _not_negative(name: str, values: Tensor) -> Tensor:
    if values.is_cpu and not is_watched(values) and (values < 0).any():
        raise ValueError(f"{name} must not be negative, got {float(values.detach().min()):g}")
    return values
