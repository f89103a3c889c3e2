"""Solve a batch of symmetric, positive definite systems by conjugate gradients."""

import torch
from torch import Tensor

from .._util import checks
from ..geometry.constants import untraced
from ..ops.autograd import is_differentiated
from ..ops.functional import in_full_precision, result_dtype
from .implicit import Operator, with_derivative
from .system import ratio


def _by_sample(x: Tensor) -> Tensor:
    return x.reshape(x.shape[0], -1)


def _aligned(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *[1] * (like.ndim - 1))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    products = (a.conj() * b).real if a.is_complex() else a * b
    return _aligned(_by_sample(products).sum(1), a)


def _applied(operator: Operator, x: Tensor) -> Tensor:
    result = operator(x)
    if not isinstance(result, Tensor) or result.shape != x.shape:
        got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"operator must keep the shape of b, {tuple(x.shape)}, got {got}")
    return result.to(x.dtype)


def _from_zero(operator: Operator, residual: Tensor, iterations: int) -> Tensor:
    """Take the steps, in units that keep each sample's squares within range."""
    unit = _aligned(_by_sample(residual.abs()).amax(1), residual)
    residual = direction = residual / torch.where(unit > 0, unit, 1)
    x, power = torch.zeros_like(residual), _dot(residual, residual)
    least = torch.finfo(power.dtype).eps ** 2 * power
    for _ in range(iterations):
        change = _applied(operator, direction)
        curvature = _dot(direction, change)
        # A solved sample takes no step, and one whose operator gave NaN keeps that.
        step = ratio(torch.where(power > least, power, 0), curvature) + 0 * curvature
        x, residual, previous = x.addcmul(step, direction), residual.addcmul(-step, change), power
        power = _dot(residual, residual)
        direction = residual.addcmul(
            torch.where(power > least, ratio(power, previous), 0), direction
        )
    return x * unit


def _is_exporting() -> bool:
    """Ask outside Dynamo, where torch 2.11 answers yes for `torch.compile` too."""
    return torch.compiler.is_exporting()


def _solve(operator: Operator, b: Tensor, start: Tensor | None, iterations: int) -> Tensor:
    def take_steps() -> Tensor:
        if start is None:
            return _from_zero(operator, b, iterations)
        return start + _from_zero(operator, b - _applied(operator, start), iterations)

    if untraced(_is_exporting):  # a stored program can hold no backward pass of ours
        return take_steps()
    with torch.no_grad():
        x = take_steps().detach()
    if not torch.is_grad_enabled() and not is_differentiated():
        return x
    # One more application links the result to all that the operator closes over.
    product = _applied(operator, x)
    if not is_differentiated(b, product):
        return x

    def inverse(change: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return _from_zero(operator, change, iterations)
        solved = _solve(operator, change, None, iterations)
        return _first_order_only(solved) if product.requires_grad else solved

    return with_derivative(x, b - product, inverse, inverse)


def _first_order_only(gradient: Tensor) -> Tensor:
    """Refuse a second derivative, which would miss how the solution moves with the operator."""

    def refuse(_: Tensor) -> Tensor:
        raise NotImplementedError(
            "conjugate_gradient has second derivatives only if its operator needs no gradient"
        )

    return (
        with_derivative(gradient.detach(), gradient, refuse, refuse)
        if gradient.requires_grad
        else gradient
    )


def conjugate_gradient(
    operator: Operator, b: Tensor, *, start: Tensor | None = None, iterations: int = 10
) -> Tensor:
    """Solve operator(x) = b, for a linear operator that is symmetric and positive definite.

    Each index of the first axis is a system with its own step sizes. The gradients are implicit:
    the backward pass solves the same system, so memory does not grow with the iterations. They
    reach `b` and any tensor that `operator` closes over, and not `start`. They are those of the
    exact solution, and so differ from those of unrolled steps if the iterations are few.

    Args:
        operator: A function that keeps the shape of `b`, and does not mix its samples.
        b: The right-hand sides, as (B, ...).
        start: The first guess, in the shape of `b`. By default it is zero.
        iterations: The number of steps, each of which calls `operator` once.

    Returns:
        The solutions, in the shape of `b`.

    Example:
        >>> diagonal = torch.tensor([[1.0, 2.0, 4.0]])
        >>> lf.conjugate_gradient(lambda x: diagonal * x, torch.ones(1, 3))
        tensor([[1.0000, 0.5000, 0.2500]])
    """
    if not callable(operator):
        raise TypeError(f"operator must be a function, got {type(operator).__name__}")
    checks.float_tensor("b", checks.real_part(b))
    if b.ndim == 0:
        raise ValueError("b must have a first axis for its samples, got one number")
    exact = in_full_precision(b)
    if start is not None:
        checks.float_tensor("start", checks.real_part(start))
        if start.shape != b.shape:
            raise ValueError(
                f"start must have the shape of b, {tuple(b.shape)}, got {tuple(start.shape)}"
            )
        start = start.detach().to(exact.dtype)
    iterations = checks.integer("iterations", iterations, 0)
    return (_solve(operator, exact, start, iterations) if b.numel() else exact).to(result_dtype(b))
