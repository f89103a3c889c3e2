"""The operators as `torch.ops.linfbp.*`, so that compilers and exporters can see them.

Geometry and basis travel as text that describes them whole, so a captured graph needs no Python
object to stay alive.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..geometry.base import Geometry, from_spec
from . import backends

LIBRARY = torch.library.Library("linfbp", "DEF")
_SCHEMA = (
    "(Tensor x, str geometry, str basis, SymInt channels, bool ensemble, str backend) -> Tensor"
)

# Each operator's input and output. Its transpose has "_adjoint" after the name.
_SPACES = {
    "backproject": ("coeffs", "image"),
    "backproject_views": ("coeffs", "views"),
    "project": ("image", "sinogram"),
}
TRANSPOSE = {name: name + "_adjoint" for name in _SPACES}
TRANSPOSE |= {adjoint: name for name, adjoint in TRANSPOSE.items()}
_SPACES |= {TRANSPOSE[name]: (target, source) for name, (source, target) in _SPACES.items()}


def _shapes(name: str, x: Tensor, geom: Geometry, channels: int) -> list[tuple[int, ...]]:
    """One item of the input, and the whole output."""
    shapes = {
        "coeffs": (channels, *geom.sinogram_shape),
        "image": geom.image_shape,
        "sinogram": geom.sinogram_shape,
        "views": (geom.n_views, *geom.image_shape),
    }
    source, target = (shapes[space] for space in _SPACES[name])
    if x.shape[-len(source) :] != source:  # the kernels trust shapes, whoever calls the op
        raise ValueError(f"{name} needs a shape that ends in {source}, got {tuple(x.shape)}")
    return [source, (*x.shape[: -len(source)], *target)]


def _compute(
    name: str, x: Tensor, geometry: str, basis: str, channels: int, *options: Any
) -> Tensor:
    geom = from_spec(geometry)
    source, target = _shapes(name, x, geom, channels)
    if x.numel() == 0:
        return x.new_zeros(target)
    items = (x.detach() if x.dtype == torch.float64 else x.detach().float()).contiguous()
    result = backends.run(name, items.view(-1, *source), geom, basis, channels, *options)
    # Detached, since autograd forbids writing in place to a view that an op returns.
    return result.view(target).to(x.dtype).detach()


def _fake(name: str, x: Tensor, geometry: str, basis: str, channels: int, *_: Any) -> Tensor:
    return x.new_empty(_shapes(name, x, from_spec(geometry), channels)[1])


def call_op(name: str, x: Tensor, *arguments: Any) -> Tensor:
    result: Tensor = getattr(torch.ops.linfbp, name).default(x, *arguments)
    return result


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.arguments = inputs[1:]


def _backward(name: str, ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    return call_op(TRANSPOSE[name], grad, *ctx.arguments), *[None] * len(ctx.arguments)


for _name in _SPACES:
    LIBRARY.define(_name + _SCHEMA, tags=(torch.Tag.pt2_compliant_tag,))
    LIBRARY.impl(_name, partial(_compute, _name), "CompositeExplicitAutograd")
    torch.library.register_fake(f"linfbp::{_name}", partial(_fake, _name), lib=LIBRARY)
    torch.library.register_autograd(
        f"linfbp::{_name}", partial(_backward, _name), setup_context=_remember, lib=LIBRARY
    )
