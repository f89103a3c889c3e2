"""Keep the most recently used values, within a bound on the memory that they come to hold."""

import gc
import threading
from collections.abc import Callable, Hashable
from types import FunctionType, ModuleType
from typing import Any, Generic, TypeVar

import numpy as np
from torch import Tensor

T = TypeVar("T")
_MOST_VALUES, _LEAST_VALUES, _MOST_BYTES = 64, 4, 96 << 20


def held_bytes(value: object) -> int:
    """Add up the arrays and tensors that a value refers to, however indirectly."""
    total, seen, waiting = 0, set(), [value]
    while waiting:
        item = waiting.pop()
        if id(item) in seen or isinstance(item, type | FunctionType | ModuleType):
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray | Tensor):
            total += item.nbytes
        else:
            waiting += gc.get_referents(item)
    return total


class Recent(Generic[T]):
    """This is `lru_cache` for values that grow as they are used, as a geometry's plans do."""

    def __init__(self, build: Callable[..., T]) -> None:
        self._build, self._lock = build, threading.RLock()
        self._values: dict[Hashable, T] = {}
        self._bytes: dict[Hashable, int] = {}  # of those that were not used since

    def __call__(self, *key: Any) -> T:
        with self._lock:
            value = self._values.pop(key, None)
            self._bytes.pop(key, None)
            if value is None:
                self._make_room()
                value = self._build(*key)
            self._values[key] = value
            return value

    def _make_room(self) -> None:
        total = 0
        for age, key in enumerate(list(reversed(self._values)), 1):
            if key not in self._bytes:
                self._bytes[key] = held_bytes(self._values[key])
            total += self._bytes[key]
            if age >= _MOST_VALUES or (total > _MOST_BYTES and age >= _LEAST_VALUES):
                del self._values[key], self._bytes[key]
