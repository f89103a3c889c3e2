"""Register the operators as `torch.ops.linfbp.*`. The ops do their work in compute.py.

Exported programs store these schemas. An argument may be added at the end, with a default.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._util.registry import LIBRARY, define
from .compute import batch_shape, compute, compute_gradient, item_shape
from .operators import PAIRS, Operator, Options

_OPTIONS = "str geometry, str basis, SymInt channels, bool ensemble, str backend"


def _split(arguments: Sequence[Any]) -> tuple[Tensor | None, Options]:
    """Split an op's arguments after x into `vectors`, which may be left out, and the options."""
    count = len(Options._fields)
    return arguments[count] if len(arguments) > count else None, Options(*arguments[:count])


def _real(operator: Operator, x: Tensor, *arguments: Any) -> Tensor:
    return compute(operator, x, *_split(arguments))


def _fake(operator: Operator, x: Tensor, *arguments: Any) -> Tensor:
    vectors, options = _split(arguments)
    batch = batch_shape(operator, x, vectors, options)
    return x.new_empty(*batch, *item_shape(operator.target, vectors, options))


def _real_gradient(operator: Operator, x: Tensor, y: Tensor, vectors: Tensor, *rest: Any) -> Tensor:
    return compute_gradient(operator, x, y, vectors, Options(*rest))


def _fake_gradient(x: Tensor, y: Tensor, vectors: Tensor, *_: Any) -> Tensor:
    return vectors.new_empty(vectors.shape)


def call_op(operator: Operator, x: Tensor, vectors: Tensor | None, options: Options) -> Tensor:
    """Call the registered op, which the dispatcher hands to `_real`, and so to `compute`."""
    result: Tensor = _OPS[operator.name](x, *options, vectors)
    return result


def call_gradient_op(
    operator: Operator, x: Tensor, y: Tensor, vectors: Tensor, options: Options
) -> Tensor:
    """Return the gradient of ⟨y, A(vectors) x⟩. One op serves A and its transpose."""
    if operator.is_transpose:
        operator, x, y = operator.transpose, y, x
    result: Tensor = _GRADIENT_OPS[operator.name](x, y, vectors, *options)
    return result


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    vectors, ctx.options = _split(inputs[1:])
    ctx.save_for_backward(
        inputs[0] if vectors is not None and vectors.requires_grad else None, vectors
    )


def _backward(operator: Operator, ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    """Differentiate an op in an exported graph. All other calls go through autograd.py."""
    x, vectors = ctx.saved_tensors
    by_x = (
        call_op(operator.transpose, grad, vectors, ctx.options) if ctx.needs_input_grad[0] else None
    )
    by_vectors = None if x is None else call_gradient_op(operator, x, grad, vectors, ctx.options)
    return (by_x, *[None] * len(ctx.options), by_vectors)[: len(ctx.needs_input_grad)]


def refuse_second_derivative(*_: Any) -> Any:
    raise NotImplementedError(
        "the gradient with respect to vectors cannot be differentiated again; use first-order "
        "methods, or detach it"
    )


def _define_operator(operator: Operator) -> Any:
    schema = f"(Tensor x, {_OPTIONS}, Tensor? vectors=None) -> Tensor"
    op = define(operator.name, schema, partial(_real, operator), partial(_fake, operator))
    torch.library.register_autograd(
        op, partial(_backward, operator), setup_context=_remember, lib=LIBRARY
    )
    return op


def _define_gradient(operator: Operator) -> Any:
    schema = f"(Tensor x, Tensor y, Tensor vectors, {_OPTIONS}) -> Tensor"
    op = define(
        f"{operator.name}_gradient", schema, partial(_real_gradient, operator), _fake_gradient
    )
    torch.library.register_autograd(op, refuse_second_derivative, lib=LIBRARY)
    return op


_OPS = {operator.name: _define_operator(operator) for pair in PAIRS for operator in pair}
_GRADIENT_OPS = {
    operator.name: _define_gradient(operator) for operator, _ in PAIRS if operator.kernel_gradient
}
