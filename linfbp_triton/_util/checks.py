"""Check arguments, with errors that say what was expected and what came."""

import math
import sys
from collections.abc import Collection, Sized
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np
import torch
from numpy.typing import NDArray

Choice = TypeVar("Choice", bound=str)

FLOAT_DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)


def _plain(name: str, value: Any) -> Any:
    """Turn tensors, tuples and 0-D arrays into Python's own numbers and lists."""
    if isinstance(value, list | tuple):
        return [_plain(name, item) for item in value]
    if isinstance(value, torch.Tensor):
        if value.requires_grad:
            raise ValueError(
                f"{name} must be a constant, got a tensor that requires grad; "
                "there are no gradients with respect to it, so detach it"
            )
        return value.tolist()
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value


def is_integer(value: Any) -> bool:
    if isinstance(value, torch.Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    return isinstance(value, Integral) and not isinstance(value, bool)


def integer(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """Return `value` as an int from `low` to `high`, or raise an error that names it."""
    value = _plain(name, value)
    if not is_integer(value):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if not low <= value <= high:
        limits = f"at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be {limits}, got {value}")
    return int(value)


def number(name: str, value: Any, positive: bool = False) -> float:
    """Return `value` as a finite float, or raise an error that names it."""
    value = _plain(name, value)
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, got {value!r}")
    huge = isinstance(value, Integral) and abs(int(value)) > sys.float_info.max
    if huge or not math.isfinite(value) or (positive and value <= 0):
        raise ValueError(f"{name} must be finite{' and positive' * positive}, got {value}")
    return float(value)


def several(name: str, value: Any, count: int, meaning: str) -> tuple[Any, ...]:
    """Return the `count` items of `value`. `meaning` tells the error what they stand for."""
    value = _plain(name, value)
    if not isinstance(value, list | np.ndarray) or len(value) != count:
        raise ValueError(
            f"{name} must be a {'pair' if count == 2 else 'triple'} {meaning}, got {value!r}"
        )
    return tuple(value)


def pair(name: str, value: Any, meaning: str) -> tuple[Any, ...]:
    return several(name, value, 2, meaning)


def not_half(name: str, value: Any) -> None:
    """Refuse angles or places in half precision, whose rounding moves rays by whole pixels."""
    if str(dtype := getattr(value, "dtype", "")).endswith("float16"):
        raise TypeError(
            f"{name} must be float32 or float64, got {dtype}, which is too coarse to place rays; "
            "keep them out of autocast, and of a module's cast to half precision"
        )


def frozen_array(name: str, value: Any, most: float = math.inf) -> NDArray[np.float64]:
    """Return a finite, read-only float64 copy of `value`.

    One that is longer than `most` is refused before it is copied.
    """
    if isinstance(value, Sized) and getattr(value, "ndim", None) != 0 and len(value) > most:
        raise ValueError(f"the number of {name} must be from 1 to {most}, got {len(value)}")
    not_half(name, value)
    array = np.asarray(_plain(name, value))
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers, got {value!r:.80}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {array[~np.isfinite(array)].flat[0]}")
    # It owns its memory, as torch 2.11 makes a geometry's arrays writable for a moment to compile.
    frozen = np.array(array.astype(np.float64) + 0.0, order="C")
    frozen.flags.writeable = False
    return frozen


def real_array(name: str, value: Any) -> NDArray[Any]:
    """Return `value` as an array of booleans, integers or floats."""
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got {value!r:.80}")
    return np.array(array, array.dtype.newbyteorder("="), order="C")


def choice(name: str, value: Any, options: Collection[Choice]) -> Choice:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return cast(Choice, value)


def float_tensor(name: str, value: Any) -> None:
    if not isinstance(value, torch.Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}")
    if value.dtype not in FLOAT_DTYPES:
        raise TypeError(f"{name} must be float32, float64, float16 or bfloat16, got {value.dtype}")
    if value.layout != torch.strided:
        raise TypeError(f"{name} must be a dense tensor, got layout {value.layout}")


def broadcasts_to(name: str, value: torch.Tensor, shape: tuple[int, ...]) -> None:
    sides = range(-min(value.ndim, len(shape)), 0)
    if value.ndim > len(shape) or any(value.shape[k] not in (1, shape[k]) for k in sides):
        raise ValueError(f"{name} must broadcast to {tuple(shape)}, got {tuple(value.shape)}")


def for_each_sample(name: str, value: torch.Tensor, batch: torch.Tensor) -> torch.Tensor:
    """Check that `value` has a number for each index of the batch's first axis, and align it."""
    if value.ndim > min(1, batch.ndim) or value.numel() not in (1, *batch.shape[:1]):
        raise ValueError(
            f"{name} must be a number, or have the shape {tuple(batch.shape[:1])} of the batch's "
            f"first axis, got {tuple(value.shape)}"
        )
    return value.reshape(-1, *[1] * (batch.ndim - 1))


def real_part(value: Any) -> Any:
    """Return what the checks of a real tensor can take, for an argument that may be complex."""
    return value.real if isinstance(value, torch.Tensor) and value.is_complex() else value


def ends_in_shape(name: str, value: Any, shape: tuple[int, ...], axes: tuple[str, ...]) -> None:
    """Check that `value` is a float tensor whose last axes, named `axes`, have `shape`."""
    float_tensor(name, value)
    ending = tuple(value.shape[-len(shape) :])
    if ending == tuple(shape):
        return
    hint = ""
    if len(shape) == 3 and ending == (shape[1], shape[0], shape[2]):
        hint = "; a stack of projections needs .transpose(-3, -2)"
    elif ending == (*shape[:-2], shape[-1], shape[-2]):
        hint = "; its last two axes look transposed"
    raise ValueError(
        f"{name} must have shape (..., {', '.join(axes)}) = "
        f"(..., {', '.join(map(str, shape))}), got {tuple(value.shape)}{hint}"
    )
