"""Run an operator in ODL itself, through NumPy and one sample at a time."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn


def _array(element: Any) -> NDArray[Any]:
    return np.asarray(element.asarray() if hasattr(element, "asarray") else element)


def applied(operator: Any, values: NDArray[Any]) -> NDArray[Any]:
    return _array(operator(operator.domain.element(values)))


def shape_of(space: Any) -> tuple[int, ...]:
    return tuple(getattr(space, "shape", ()))  # a functional's range is a field


def weight_of(space: Any) -> float:
    """Return the factor between a space's inner product and the plain one."""
    own = float(getattr(getattr(space, "weighting", None), "const", 1.0))
    return own * weight_of(space.spaces[0]) if hasattr(space, "spaces") else own


class _InOdl(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, operator: Any) -> Tensor:
        ctx.operator = operator
        ctx.save_for_backward(x)
        results = [applied(operator, sample) for sample in x.numpy(force=True).copy()]
        return torch.as_tensor(np.stack(results), device=x.device)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Any:
        operator, (x,) = ctx.operator, ctx.saved_tensors
        pairs = zip(x.numpy(force=True).copy(), grad.numpy(force=True).copy(), strict=True)
        results = [applied(operator.derivative(sample).adjoint, own) for sample, own in pairs]
        scale = weight_of(operator.domain) / weight_of(operator.range)
        return scale * torch.as_tensor(np.stack(results)).to(x), None


class InOdl(nn.Module):
    """This takes the operators that we have no kernel for."""

    def __init__(self, operator: Any) -> None:
        super().__init__()
        self.operator = operator

    def forward(self, x: Tensor) -> Tensor:
        source = shape_of(self.operator.domain)
        result: Tensor = _InOdl.apply(x.reshape(-1, *source), self.operator)
        return result.view(x.shape[: x.ndim - len(source)] + shape_of(self.operator.range))
