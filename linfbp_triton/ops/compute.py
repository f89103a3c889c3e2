"""Do the work of the registered ops: flatten the batch, run a backend, and restore the shape.

`vectors` has as many batch dimensions as `x`, each of its size or of size 1. For `project` and its
transpose it may also be integers, as (..., views, 1), which pick views of the geometry.
"""

from dataclasses import replace
from typing import TypeGuard

import torch
from torch import Tensor

from linfbp_kernels.views import WEDGE

from .. import reference
from .._util import checks
from ..geometry.base import check_not_curved, describe, is_cone
from ..geometry.beams.changes import fan_of_one_row
from ..geometry.constants import derived
from . import backends
from .moved import checked_views, for_items, move
from .operators import (
    BACKPROJECT,
    BACKPROJECT_ADJOINT,
    PROJECT,
    PROJECT_ADJOINT,
    Call,
    Operator,
    Options,
    Space,
    sinogram,
)


def _picks_views(vectors: Tensor | None) -> TypeGuard[Tensor]:
    return vectors is not None and not vectors.is_floating_point()


def item_shape(space: Space, vectors: Tensor | None, options: Options) -> tuple[int, ...]:
    """Return the shape of one item of an operator's source or target."""
    shape = space(options.geom, options.channels)
    if space is sinogram and _picks_views(vectors):
        return *shape[:-2], vectors.shape[-2], shape[-1]
    return shape


def batch_shape(
    operator: Operator, x: Tensor, vectors: Tensor | None, options: Options
) -> torch.Size:
    """Return the batch's shape, after checking the other axes, which the kernels trust."""
    source = item_shape(operator.source, vectors, options)
    if x.shape[-len(source) :] != source:
        raise ValueError(
            f"{operator.name} needs a shape that ends in {source}, got {tuple(x.shape)}"
        )
    batch = x.shape[: -len(source)]
    if describe(options.geom).kind == WEDGE and operator not in (BACKPROJECT, BACKPROJECT_ADJOINT):
        raise ValueError(f"a wedge has no {operator.name}; use the helix from before widen")
    if vectors is None:
        return batch
    if _picks_views(vectors) and operator in (PROJECT, PROJECT_ADJOINT):
        one: tuple[int, ...] = (*vectors.shape[-2:-1], 1)
    else:
        checks.float_tensor("vectors", vectors)
        check_not_curved(options.geom)
        one = describe(options.geom).vectors.shape
    fits = vectors.ndim == len(batch) + 2 and vectors.shape[-2:] == one
    if not fits or vectors.device != x.device:
        raise ValueError(
            f"{operator.name} needs vectors on {x.device} that expand to "
            f"{(*batch, *one)}, got {tuple(vectors.shape)} on {vectors.device}"
        )
    return batch


def _items(x: Tensor, batch: torch.Size, dtype: torch.dtype) -> Tensor:
    """Return `x` with one batch dimension. Steps that would do nothing still cost microseconds."""
    x = x.detach() if x.dtype == dtype else x.detach().to(dtype)
    return (x if len(batch) == 1 else x.reshape(-1, *x.shape[len(batch) :])).contiguous()


def _working_dtype(x: Tensor) -> torch.dtype:
    return torch.float64 if x.dtype == torch.float64 else torch.float32


def _call(x: Tensor, vectors: Tensor | None, batch: torch.Size, options: Options) -> Call:
    backend = backends.choose_backend(options.backend, x.device)
    call = Call(options, backend, x.dtype == torch.float64)
    if _picks_views(vectors):
        picks = checked_views(for_items(vectors, batch)[..., 0].long(), options.geom.n_views)
        return call._replace(picks=picks)
    if vectors is None:
        return call
    return call._replace(moved=move(options.geom, vectors, batch, backend))


def _run(operator: Operator, x: Tensor, call: Call) -> Tensor:
    geom = call.options.geom
    if call.backend != "reference":
        if call.moved is None and is_cone(geom) and (fan := derived(fan_of_one_row, geom)):
            return operator.kernel(x.squeeze(-3), call.on(fan)).unsqueeze(-3)
        return operator.kernel(x, call)
    if call.picks is None:
        return operator.reference(x, call.setup)
    parts = zip(x.chunk(len(call.picks)), call.picks, strict=True)
    return torch.cat(
        [operator.reference(own, replace(call.setup, geom=geom[k])) for own, k in parts]
    )


def compute(operator: Operator, x: Tensor, vectors: Tensor | None, options: Options) -> Tensor:
    """Apply an operator to `x`, on the kernels or in the reference."""
    batch = batch_shape(operator, x, vectors, options)
    shape = (*batch, *item_shape(operator.target, vectors, options))
    if x.numel() == 0:
        return x.new_zeros(shape)
    call = _call(x, vectors, batch, options)
    result = _run(operator, _items(x, batch, _working_dtype(x)), call)
    result = result if call.moved is None else call.moved.spoil(result)
    result = result if len(batch) == 1 else result.view(shape)
    # Detached, since autograd forbids writing in place to a view that an op returns.
    return (result if result.dtype == x.dtype else result.to(x.dtype)).detach()


def _differentiate(operator: Operator, x: Tensor, y: Tensor, call: Call) -> Tensor:
    assert call.moved is not None
    if call.backend == "reference" or operator.kernel_gradient is None:
        gradient = reference.vectors_gradient(operator.reference, x, y, call.setup)
    else:
        gradient = call.moved.gradient_for_vectors(operator.kernel_gradient(x, y, call))
    return call.moved.spoil(gradient.contiguous())


def compute_gradient(
    operator: Operator, x: Tensor, y: Tensor, vectors: Tensor, options: Options
) -> Tensor:
    """Return the gradient of ⟨y, A(vectors) x⟩ for `vectors`. A is not a transpose."""
    batch = batch_shape(operator, x, vectors, options)
    if batch_shape(operator.transpose, y, vectors, options) != batch or y.device != x.device:
        raise ValueError(f"x and y need one batch and device, got {x.shape} and {y.shape}")
    if x.numel() == 0:
        return vectors.new_zeros(vectors.shape)
    dtype = _working_dtype(x)
    # An op runs below autograd. This turns it back on, for the way from the kernels' form.
    with torch.inference_mode(False), torch.enable_grad():
        call = _call(x, vectors, batch, options)
        gradient = _differentiate(operator, _items(x, batch, dtype), _items(y, batch, dtype), call)
    if len(gradient) > 1:
        gradient = gradient.view(*batch, *vectors.shape[-2:]).sum_to_size(vectors.shape)
    return gradient.view(vectors.shape).to(vectors.dtype).detach()
