"""Turn coefficients into tables of polynomial pieces, [line][cell][piece][term][lane], and back.

A line is worked on as `padded`, one lane's channels with zeros beyond the detector, and as
`by_field`, its transpose. Both keep the cells innermost, and unsigned indices spare the loops
Python's wrap-around, so that they vectorise.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import uintp
from numpy.typing import NDArray

from ..pieces import CELLS_BEFORE, EXTRA_CELLS
from .compilation import compile_variant, helper
from .threads import borrow, take_ticket
from .tiles import clear


class Sources(NamedTuple):
    """Which row of the coefficients each line holds in each lane of a slice, and how."""

    views: NDArray[np.intp]  # (lines, copies); -1 for none
    view_weights: NDArray[Any]
    backwards: NDArray[np.intp]  # (copies,)


@helper
def _work_arrays(coeffs: Any, table: Any) -> Any:
    cells = coeffs.shape[3] + EXTRA_CELLS
    padded = np.zeros((coeffs.shape[1], cells + 1), table.dtype)
    return padded, np.zeros((table.shape[1] // cells, cells), table.dtype)


@helper
def _copy_scaled(target: Any, source: Any, factor: float, backwards: int) -> None:
    count = uintp(len(target))
    if backwards:
        for n in range(count):
            target[n] = factor * source[count - uintp(1) - n]
    else:
        for n in range(count):
            target[n] = factor * source[n]


@helper
def _add_scaled(target: Any, source: Any, factor: float) -> None:
    if factor != 0:
        for n in range(uintp(len(target))):
            target[n] += factor * source[n]


@helper
def _field(by_field: Any, matrix: Any, piece: int, term: int, lane: int, lanes: int) -> Any:
    return by_field[piece * (len(by_field) // matrix.shape[2]) + term * lanes + lane]


@helper
def _to_pieces(padded: Any, by_field: Any, matrix: Any, lane: int, lanes: int) -> None:
    for side, channel, piece, term in np.ndindex(matrix.shape):
        values = _field(by_field, matrix, piece, term, lane, lanes)
        _add_scaled(values, padded[channel, side:], matrix[side, channel, piece, term])


@helper
def _from_pieces(padded: Any, by_field: Any, matrix: Any, lane: int, lanes: int) -> None:
    for side, channel, piece, term in np.ndindex(matrix.shape):
        values = _field(by_field, matrix, piece, term, lane, lanes)
        row = padded[channel, side : side + len(values)]
        _add_scaled(row, values, matrix[side, channel, piece, term])


@helper
def _transpose(target: Any, source: Any) -> None:
    for row in range(uintp(target.shape[0])):
        for column in range(uintp(target.shape[1])):
            target[row, column] = source[column, row]


@cache
def to_table_kernel(dtype: str) -> Callable[..., None]:
    def to_table(tickets: Any, coeffs: Any, sources: Sources, matrices: Any, table: Any) -> None:
        padded, by_field = _work_arrays(coeffs, table)
        coeffs, table, matrices = borrow(coeffs), borrow(table), borrow(matrices)
        slices, channels, _, n_bins = coeffs.shape
        copies = len(sources.backwards)
        while True:
            line = take_ticket(tickets)
            if line >= len(table):
                break
            clear(by_field.ravel())
            for item, copy in np.ndindex(slices, copies):
                view, backwards = sources.views[line, copy], sources.backwards[copy]
                if view < 0:
                    continue
                for channel in range(channels):
                    row = padded[channel, CELLS_BEFORE : CELLS_BEFORE + n_bins]
                    _copy_scaled(
                        row, coeffs[item, channel, view], sources.view_weights[view], backwards
                    )
                _to_pieces(
                    padded, by_field, matrices[backwards], item * copies + copy, slices * copies
                )
            _transpose(table[line].reshape(by_field.shape[::-1]), by_field)

    return compile_variant(to_table, dtype)


@cache
def from_table_kernel(dtype: str) -> Callable[..., None]:
    def from_table(tickets: Any, coeffs: Any, sources: Sources, matrices: Any, table: Any) -> None:
        padded, by_field = _work_arrays(coeffs, table)
        coeffs, table, matrices = borrow(coeffs), borrow(table), borrow(matrices)
        slices, channels, _, n_bins = coeffs.shape
        copies = len(sources.backwards)
        while True:
            line = take_ticket(tickets)
            if line >= len(table):
                break
            _transpose(by_field.T, table[line].reshape(by_field.shape[::-1]).T)
            for item, copy in np.ndindex(slices, copies):
                view, backwards = sources.views[line, copy], sources.backwards[copy]
                if view < 0:
                    continue
                clear(padded.ravel())
                _from_pieces(
                    padded, by_field, matrices[backwards], item * copies + copy, slices * copies
                )
                for channel in range(channels):
                    row = padded[channel, CELLS_BEFORE : CELLS_BEFORE + n_bins]
                    _copy_scaled(
                        coeffs[item, channel, view], row, sources.view_weights[view], backwards
                    )

    return compile_variant(from_table, dtype)
