"""Work out what follows from a geometry alone, once, and safely under any torch transform."""

import json
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from numpy.typing import NDArray
from torch import Tensor

from linfbp_kernels.scan import Scan

from .._util.registry import define, is_watched
from .base import Geometry, describe, from_spec

T = TypeVar("T")


def evaluate(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function`. tracing.py tells Dynamo that the result of this call is a constant."""
    return function(*arguments)


def untraced(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` so that `torch.compile` takes its result as a constant."""
    if torch.compiler.is_compiling():
        from . import tracing  # noqa: F401  (Dynamo runs this import when it traces)
    return evaluate(function, *arguments)


def _kept(scan: Scan, geometry: str, function: Callable[..., T], options: Any) -> T:
    return scan.cached((function, options), lambda: function(from_spec(geometry), *options))


def _derive(function: Callable[..., T], geometry: str, *options: Hashable) -> T:
    return _kept(describe(from_spec(geometry)).scan, geometry, function, options)


def derived(function: Callable[..., T], geom: Geometry, *options: Hashable) -> T:
    """Return function(geom, *options), which is computed once and kept with the geometry."""
    parts = describe(geom)
    if not torch.compiler.is_compiling():
        return _kept(parts.scan, parts.spec, function, options)
    result: T = untraced(_derive, function, parts.spec, *options)
    return result


class Constant:
    """This decorator turns function(geom, option), which makes an array, into a kept tensor.

    That goes through an op, which hides NumPy and the cache from `torch.compile` and `torch.func`.
    Exported programs store the function's name and its option, so both must keep their meaning.
    """

    def __init__(self, array: Callable[[Geometry, Any], NDArray[Any]]) -> None:
        self.array, self.name = array, array.__name__
        known = _BY_NAME.get(self.name, self).array
        if known.__module__ != array.__module__:
            raise TypeError(f"a constant named {self.name} exists already, in {known.__module__}")
        _BY_NAME[self.name] = self

    def __call__(
        self, geom: Geometry, like: Tensor, option: Any = None, dtype: torch.dtype | None = None
    ) -> Tensor:
        """Return the array on the device of `like`, and by default with its dtype."""
        arguments = describe(geom).spec, self.name, untraced(json.dumps, option)
        result: Tensor = _OP(*arguments, dtype or like.dtype, like.device)
        return result

    def borrowed(
        self,
        geom: Geometry,
        like: Tensor,
        option: Hashable = None,
        arrange: Callable[[Tensor], Tensor] = torch.detach,
    ) -> Tensor:
        """Return arrange(the tensor) for reading only. Unless the call is traced, it is no copy."""
        if is_watched(like):
            return arrange(self(geom, like, option))

        def build() -> Tensor:
            return arrange(
                torch.tensor(self.array(from_spec(describe(geom).spec), option), device="cpu")
            )

        return describe(geom).scan.on_device(
            (self, option, arrange), build, like.dtype, like.device
        )


_BY_NAME: dict[str, Constant] = {}


def _array(geometry: str, name: str, option: str) -> NDArray[Any]:
    return _BY_NAME[name].array(from_spec(geometry), json.loads(option))


def _real(
    geometry: str, name: str, option: str, dtype: torch.dtype, device: torch.device
) -> Tensor:
    scan = describe(from_spec(geometry)).scan
    kept = scan.on_device((name, option), lambda: _array(geometry, name, option), dtype, device)
    return kept.clone(memory_format=torch.contiguous_format)  # compiled code may reuse an output


def _fake(
    geometry: str, name: str, option: str, dtype: torch.dtype, device: torch.device
) -> Tensor:
    return torch.empty(_array(geometry, name, option).shape, dtype=dtype, device=device)


_SCHEMA = "(str geometry, str name, str option, ScalarType dtype, Device device) -> Tensor"
_OP = define("constant", _SCHEMA, _real, _fake)
