"""Arrays that follow from a geometry, kept on each device and safe to use under any transform.

Fetching them through an op hides NumPy and the cache from `torch.compile` and `torch.func`, and
means that only a geometry's first call uploads anything.
"""

import json
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from numpy.typing import NDArray
from torch import Tensor

from ..geometry.base import Geometry, from_spec
from .registry import LIBRARY

T = TypeVar("T")
Recipe = Callable[..., NDArray[Any]]
_RECIPES: dict[str, Recipe] = {}


def recipe(function: Recipe) -> Recipe:
    """Let `constant` find function(geom, option) by its name."""
    _RECIPES[function.__name__] = function
    return function


def _array(geom: Geometry, name: str, option: str) -> NDArray[Any]:
    return _RECIPES[name](geom, json.loads(option))


def _compute(
    geometry: str, name: str, option: str, dtype: torch.dtype, device: torch.device
) -> Tensor:
    geom = from_spec(geometry)
    kept = geom._scan.cached(
        (name, option, dtype, device),
        lambda: torch.tensor(_array(geom, name, option), dtype=dtype, device=device),
    )
    return kept.clone(
        memory_format=torch.contiguous_format
    )  # compiled code may reuse an op's output


def _fake(
    geometry: str, name: str, option: str, dtype: torch.dtype, device: torch.device
) -> Tensor:
    return torch.empty(_array(from_spec(geometry), name, option).shape, dtype=dtype, device=device)


LIBRARY.define(
    "constant(str geometry, str name, str option, ScalarType dtype, Device device) -> Tensor",
    tags=(torch.Tag.pt2_compliant_tag,),
)
LIBRARY.impl("constant", _compute, "CompositeExplicitAutograd")
torch.library.register_fake("linfbp::constant", _fake, lib=LIBRARY)


def constant(
    name: str, geom: Geometry, like: Tensor, option: str = "null", dtype: torch.dtype | None = None
) -> Tensor:
    """The recipe's array on the device of `like`. `option` is its second argument, as JSON."""
    result: Tensor = torch.ops.linfbp.constant.default(
        geom._spec, name, option, dtype or like.dtype, like.device
    )
    return result


def derive(function: Callable[..., T], geometry: str, *options: Any) -> T:
    geom = from_spec(geometry)
    return geom._scan.cached((function, options), lambda: function(geom, *options))


def derived(function: Callable[..., T], geom: Geometry, *options: Any) -> T:
    """function(geom, *options), worked out once. To `torch.compile` it is a constant."""
    if torch.compiler.is_compiling():
        from . import tracing  # noqa: F401  (Dynamo runs this import when it traces)
    return derive(function, geom._spec, *options)
