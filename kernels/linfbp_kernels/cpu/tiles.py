"""Move one tile of points between the flat values and a thread's scratch array."""

from typing import Any, NamedTuple

import numpy as np
from numba import uintp
from numpy.typing import NDArray

from .compilation import helper
from .loops import GRADIENTS, POINT_WEIGHT, ROW, SUMS, P, Q
from .vectors import WIDTH


class Grid(NamedTuple):
    """The points. A tile is (top, bottom, left, right).

    For a lane, point (i, j) is element row_starts[i, lane] + j * column_steps[lane] of the flat
    values. A negative start or a zero weight leaves it out.
    """

    tiles: NDArray[np.intp]
    p: NDArray[Any]
    q: NDArray[Any]
    weights: NDArray[Any]
    row_starts: NDArray[np.intp]
    column_steps: NDArray[np.intp]


@helper
def new_scratch(like: Any, lanes: int) -> Any:
    """The scratch array and the records' offsets."""
    # It starts on a cache-line boundary, so that no vector straddles two lines.
    scratch = np.zeros(SUMS + lanes * ROW + 16, like.dtype)
    return scratch[(64 - np.intp(scratch.ctypes.data) % 64) // like.itemsize :], np.zeros(
        ROW, np.int32
    )


@helper
def clear(array: Any) -> None:
    for k in range(uintp(len(array))):
        array[k] = 0


@helper
def load_points(grid: Grid, tile: Any, scratch: Any, lanes: int) -> int:
    """Start a tile with empty sums, and return its number of points, in whole vectors."""
    top, bottom, left, right = tile
    point = uintp(0)
    for i in range(uintp(top), uintp(bottom)):
        for j in range(uintp(left), uintp(right)):
            scratch[uintp(P) + point], scratch[uintp(Q) + point] = grid.p[i, j], grid.q[i, j]
            scratch[uintp(POINT_WEIGHT) + point] = grid.weights[i, j]
            point += uintp(1)
    count = (int(point) + WIDTH - 1) // WIDTH * WIDTH
    for spare in range(int(point), count):
        scratch[P + spare], scratch[Q + spare] = scratch[P], scratch[Q]
    clear(scratch[SUMS : SUMS + lanes * ROW])
    return count


@helper
def _rows(grid: Grid, tile: Any, lane: int, i: int, by_point: bool) -> Any:
    """For a tile's row i: (start, step) in the values and in the scratch, and its first weight."""
    top, _, left, right = tile
    start, step, first = (
        grid.row_starts[i, lane],
        grid.column_steps[lane],
        (i - top) * (right - left),
    )
    lanes = len(grid.column_steps)
    here = (SUMS + first * lanes + lane, lanes) if by_point else (SUMS + lane * ROW + first, 1)
    return start + left * step, step, here[0], here[1], POINT_WEIGHT + first


@helper
def take_values(grid: Grid, tile: Any, values: Any, scratch: Any, by_point: bool) -> None:
    """Set the sums, [point][lane] or [lane][point], to the weighted values."""
    top, bottom, left, right = tile
    for lane in range(len(grid.column_steps)):
        for i in range(top, bottom):
            there, step, here, stride, weights = _rows(grid, tile, lane, i, by_point)
            for j in range(right - left if grid.row_starts[i, lane] >= 0 else 0):
                weight = scratch[uintp(weights + j)]
                if weight != 0:
                    scratch[uintp(here + j * stride)] = weight * values[uintp(there + j * step)]


@helper
def add_to_values(grid: Grid, tile: Any, values: Any, scratch: Any, by_point: bool) -> None:
    """The transpose of `take_values`."""
    top, bottom, left, right = tile
    for lane in range(len(grid.column_steps)):
        for i in range(top, bottom):
            there, step, here, stride, weights = _rows(grid, tile, lane, i, by_point)
            for j in range(right - left if grid.row_starts[i, lane] >= 0 else 0):
                weight = scratch[uintp(weights + j)]
                if weight != 0:
                    values[uintp(there + j * step)] += weight * scratch[uintp(here + j * stride)]


@helper
def add_point_gradients(tile: Any, scratch: Any, gradients: Any) -> None:
    """`gradients` is (3, rows, columns)."""
    top, bottom, left, right = tile
    for row in range(3):
        for i in range(top, bottom):
            first = GRADIENTS + row * ROW + (i - top) * (right - left) - left
            for j in range(left, right):
                gradients[row, i, uintp(j)] += scratch[uintp(first + j)]
