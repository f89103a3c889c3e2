"""Transpose a matrix from a Numba kernel, in blocks that fit the registers."""

from typing import Any

from numba import uintp

from ..compilation import helper
from .emitting import emitted
from .records import load_records
from .registers import Pointer

_SIDE = 8


@emitted
def _transpose_block(
    source: Pointer, target: Pointer, i: Any, j: Any, n_rows: Any, n_columns: Any
) -> None:
    source, target = source.at(i, n_columns) + j, target.at(j, n_rows) + i
    rows = [source.at(row, n_columns) for row in range(_SIDE)]
    for column, values in enumerate(load_records(rows, _SIDE)):
        target.at(column, n_rows).store(values)


@helper
def transpose(source: Any, target: Any, n_rows: int, n_columns: int) -> None:
    """Fill a flat (n_columns, n_rows) from a flat (n_rows, n_columns)."""
    if min(n_rows, n_columns) < _SIDE:
        for i in range(uintp(n_rows)):
            for j in range(uintp(n_columns)):
                target[j * uintp(n_rows) + i] = source[i * uintp(n_columns) + j]
        return
    # The last block of each side overlaps the one before.
    for i in range(0, n_rows, _SIDE):
        for j in range(0, n_columns, _SIDE):
            top, left = min(i, n_rows - _SIDE), min(j, n_columns - _SIDE)
            _transpose_block(source, target, top, left, n_rows, n_columns)
