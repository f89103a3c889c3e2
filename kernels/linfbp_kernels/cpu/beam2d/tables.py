"""Turn coefficients into tables of polynomial pieces and back.

A line is worked on as `padded`, one lane's channels with zeros beyond the detector, and as
`by_field`, its pieces. Both keep the cells innermost, and unsigned indices spare the loops
Python's wrap-around, so that they vectorise.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import uintp
from numpy.typing import NDArray

from ...pieces import CELLS_BEFORE, EXTRA_CELLS
from ..compilation import compile_variant, helper, inlined
from ..simd.scratch import clear
from ..simd.transposing import transpose
from ..threads import borrow, take_ticket

_CELLS_AT_ONCE = 64


class Sources(NamedTuple):
    """These say which view of the coefficients each line holds in each lane, and how."""

    views: NDArray[np.intp]  # (lines, copies); -1 for none
    view_weights: NDArray[Any]
    backwards: NDArray[np.intp]  # (copies,)
    shifts: NDArray[np.intp]  # (copies,), in pieces; less than a cell, whose zeros make room


class Table(NamedTuple):
    """The strides say where a piece's fields lie in each line, which suits records or windows."""

    lines: NDArray[Any]  # (lines, values)
    fields: int
    piece_stride: int
    field_stride: int

    def by_field(self) -> NDArray[Any]:
        """View a table for windows as (lines, fields, pieces and padding)."""
        return self.lines.reshape(len(self.lines), self.fields, self.field_stride)


@helper
def _work_arrays(coeffs: Any, matrices: Any, table: Table) -> Any:
    cells, dtype = coeffs.shape[3] + EXTRA_CELLS, coeffs.dtype
    padded = np.zeros((coeffs.shape[1], cells + 1), dtype)
    return padded, np.zeros((matrices.shape[3] * table.fields, cells), dtype)


@helper
def _copy_scaled(target: Any, source: Any, factor: float, backwards: int) -> None:
    count = uintp(len(target))
    if backwards:
        for n in range(count):
            target[n] = factor * source[count - uintp(1) - n]
    else:
        for n in range(count):
            target[n] = factor * source[n]


@inlined
def _apply(
    padded: Any, by_field: Any, matrix: Any, shift: int, lane: int, lanes: int, to_pieces: bool
) -> None:
    """Add the matrix times `padded` to a lane's pieces, or its transpose times those to `padded`.

    The outer cells hold zeros, and are left out so that a shifted piece stays in the row.
    """
    _, channels, count, terms = matrix.shape
    for piece, term in np.ndindex(count, terms):
        cell, shifted = divmod(piece + shift, count)
        field = uintp(shifted * (len(by_field) // count) + term * lanes + lane)
        for side, channel in np.ndindex(2, channels):
            factor = matrix[side, channel, piece, term]
            here, there = uintp(1 + cell), uintp(1 + side)
            for n in range(uintp(by_field.shape[1] - 2 if factor != 0 else 0)):
                if to_pieces:
                    by_field[field, here + n] += factor * padded[channel, there + n]
                else:
                    padded[channel, there + n] += factor * by_field[field, here + n]


@helper
def _exchange(by_field: Any, table: Table, line: Any, to_table: bool) -> None:
    """Copy between the two orders, a few cells at a time so that both stay in the cache."""
    count, cells = len(by_field) // table.fields, by_field.shape[1]
    if table.field_stride == 1:  # records are the very transpose
        if to_table:
            return transpose(by_field.reshape(-1), line, len(by_field), cells)
        return transpose(line, by_field.reshape(-1), cells, len(by_field))
    step = uintp(count * table.piece_stride)
    for start in range(0, cells, _CELLS_AT_ONCE):
        for piece, field in np.ndindex(count, table.fields):
            first = uintp(piece * table.piece_stride + field * table.field_stride)
            row = uintp(piece * table.fields + field)
            for cell in range(uintp(start), uintp(min(start + _CELLS_AT_ONCE, cells))):
                if to_table:
                    line[first + cell * step] = by_field[row, cell]
                else:
                    by_field[row, cell] = line[first + cell * step]


@cache
def to_table_kernel(dtype: str) -> Callable[..., None]:
    def to_table(tickets: Any, coeffs: Any, sources: Sources, matrices: Any, table: Table) -> None:
        padded, by_field = _work_arrays(coeffs, matrices, table)
        coeffs, lines, matrices = borrow(coeffs), borrow(table.lines), borrow(matrices)
        slices, channels, _, n_bins = coeffs.shape
        copies = len(sources.backwards)
        while True:
            line = take_ticket(tickets)
            if line >= len(lines):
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
                shift, lane = sources.shifts[copy], item * copies + copy
                _apply(padded, by_field, matrices[backwards], shift, lane, slices * copies, True)
            _exchange(by_field, table, lines[line], True)

    return compile_variant(to_table, dtype)


@cache
def from_table_kernel(dtype: str) -> Callable[..., None]:
    def from_table(
        tickets: Any, coeffs: Any, sources: Sources, matrices: Any, table: Table
    ) -> None:
        padded, by_field = _work_arrays(coeffs, matrices, table)
        coeffs, lines, matrices = borrow(coeffs), borrow(table.lines), borrow(matrices)
        slices, channels, _, n_bins = coeffs.shape
        copies = len(sources.backwards)
        while True:
            line = take_ticket(tickets)
            if line >= len(lines):
                break
            _exchange(by_field, table, lines[line], False)
            for item, copy in np.ndindex(slices, copies):
                view, backwards = sources.views[line, copy], sources.backwards[copy]
                if view < 0:
                    continue
                clear(padded.ravel())
                shift, lane = sources.shifts[copy], item * copies + copy
                _apply(padded, by_field, matrices[backwards], shift, lane, slices * copies, False)
                for channel in range(channels):
                    row = padded[channel, CELLS_BEFORE : CELLS_BEFORE + n_bins]
                    _copy_scaled(
                        coeffs[item, channel, view], row, sources.view_weights[view], backwards
                    )

    return compile_variant(from_table, dtype)
