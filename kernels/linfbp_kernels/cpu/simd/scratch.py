"""Align and reset the scratch arrays of a thread."""

from typing import Any

import numpy as np
from numba import uintp

from ..compilation import helper


@helper
def clear(array: Any) -> None:
    for k in range(uintp(len(array))):
        array[k] = 0


@helper
def on_cache_line(array: Any) -> Any:
    """Skip to the array's first cache line, so that no register straddles two."""
    return array[(64 - np.intp(array.ctypes.data) % 64) // array.itemsize :]
