"""Reconstruct each sample by FBP in the geometry of its own views.

Those geometries depend on the values of the indices, so compilers see the whole as one op.
"""

import json
from typing import Any

import torch
from torch import Tensor

from .._util.registry import LIBRARY, define
from ..analytic.fbp import silent_fbp
from ..geometry.base import Geometry, describe, from_spec
from ..geometry.constants import untraced
from ..ops.functional import result_dtype
from ..ops.moved import checked_views

_ARGUMENTS = "Tensor y, Tensor? vectors, Tensor? gains, Tensor views, str geometry, str options"
_OPTIONS = "filter", "interpolation", "truncated", "view_weights", "backend"


def _by_sample(
    y: Tensor,
    vectors: Tensor | None,
    gains: Tensor | None,
    views: Tensor,
    geometry: str,
    options: str,
) -> Tensor:
    geom, chosen = (
        from_spec(geometry),
        json.loads(options) | ({} if gains is None else {"filter": gains}),
    )
    picks = checked_views(views.cpu(), geom.n_views).reshape(-1, views.shape[-1])
    if not y.numel():
        return _fake(y, geometry, options)
    if len(picks) == 1:
        return silent_fbp(y, geom[picks[0]], vectors=vectors, **chosen)
    moved = [None] * len(y) if vectors is None else vectors
    samples = zip(y, picks, moved, strict=True)
    return torch.stack([silent_fbp(x, geom[k], vectors=own, **chosen) for x, k, own in samples])


def _fake(y: Tensor, *arguments: Any) -> Tensor:
    shape = from_spec(arguments[-2]).image_shape
    return y.new_empty(*y.shape[: -len(shape)], *shape)


def _gradient(grad: Tensor, wanted: int, *arguments: Any) -> Tensor:
    """Run the samples again under autograd, which an op must turn back on, for one argument."""
    with torch.inference_mode(False), torch.enable_grad():
        inputs: list[Any] = [x.detach().clone() if isinstance(x, Tensor) else x for x in arguments]
        leaf = inputs[wanted].requires_grad_()
        return torch.autograd.grad(_by_sample(*inputs), leaf, grad)[0].contiguous()


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:4])
    ctx.texts = inputs[4:]


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    return tuple(
        _GRADIENT_OP(grad, k, *ctx.saved_tensors, *ctx.texts) if needed else None
        for k, needed in enumerate(ctx.needs_input_grad)
    )


_OP = define(
    "fbp_of_views", f"({_ARGUMENTS}) -> Tensor", lambda *x: _by_sample(*x).contiguous(), _fake
)
_GRADIENT_OP = define(
    "fbp_of_views_gradient",
    f"(Tensor grad, int wanted, {_ARGUMENTS}) -> Tensor",
    _gradient,
    lambda _, wanted, *arguments: arguments[wanted].new_empty(arguments[wanted].shape),
)
torch.library.register_autograd(_OP, _backward, setup_context=_remember, lib=LIBRARY)


def fbp_of_views(
    y: Tensor, geom: Geometry, views: Tensor, vectors: Tensor | None, **options: Any
) -> Tensor:
    """Take `views` and `vectors` as a `Selection` has them, and the options of `fbp`."""
    for name in options:
        if name not in _OPTIONS:
            raise TypeError(f"fbp takes the options {', '.join(_OPTIONS)}, got {name}")
    gains = options.pop("filter") if isinstance(options.get("filter"), Tensor) else None
    arguments = y.to(result_dtype(y)), vectors, gains, views, describe(geom).spec
    result: Tensor = (_OP if torch.compiler.is_compiling() else _by_sample)(
        *arguments, untraced(json.dumps, options)
    )
    return result
