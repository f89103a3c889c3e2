"""Give a solver's result the derivatives of the exact solution, and not those of its steps."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


class _Solved(torch.autograd.Function):
    """This returns `solution`, as if `solve(residual)` had been added to it."""

    generate_vmap_rule = True

    @staticmethod
    def forward(solution: Tensor, residual: Tensor, solve: Operator, transposed: Operator) -> Any:
        return solution.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.solve, ctx.transposed = inputs[2:]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return grad, ctx.transposed(grad), None, None


class _SolvedInBothModes(_Solved):
    """This adds forward mode, which Dynamo cannot trace."""

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        return tangents[0] + ctx.solve(tangents[1])


def with_derivative(
    solution: Tensor, residual: Tensor, solve: Operator, transposed: Operator
) -> Tensor:
    """Return `solution`, which changes by `solve` of any change in its equation's `residual`."""
    if torch.compiler.is_compiling():
        result: Tensor = _Solved.apply(solution, residual, solve, transposed)
    else:
        result = _SolvedInBothModes.apply(solution, residual, solve, transposed)
    return result
