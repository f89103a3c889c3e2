"""Derivatives of every order and mode. The operators are linear, so nothing is saved.

The ops' own autograd rule serves exported graphs. It cannot serve `torch.func` or forward mode.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .registry import TRANSPOSE, call_op


class Linear(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, name: str, *arguments: Any) -> Tensor:
        return call_op(name, x, *arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.operator, *ctx.arguments = inputs

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        grad = apply_function(grads[0], TRANSPOSE[ctx.operator], *ctx.arguments)
        return grad, None, *[None] * len(ctx.arguments)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        return apply_function(tangents[0], ctx.operator, *ctx.arguments)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        return apply_function(inputs[0].movedim(in_dims[0], 0), *inputs[1:]), 0


def apply_function(x: Tensor, name: str, *arguments: Any) -> Tensor:
    result: Tensor = Linear.apply(x, name, *arguments)
    return result


def apply(x: Tensor, name: str, *arguments: Any) -> Tensor:
    if torch.compiler.is_compiling():
        from . import tracing  # noqa: F401  (Dynamo runs this import when it traces)

        return apply_function(x, name, *arguments)
    if (
        x.requires_grad
        or forward_ad._current_level >= 0
        or torch._C._are_functorch_transforms_active()
    ):
        return apply_function(x, name, *arguments)
    with torch._C._AutoDispatchBelowAutograd():  # spares small problems two Python layers
        return call_op(name, x, *arguments)
