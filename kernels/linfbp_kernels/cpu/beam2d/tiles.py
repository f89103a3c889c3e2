"""Move one tile of points between the flat values and a thread's scratch arrays."""

from typing import Any, NamedTuple

import numpy as np
from numba import uintp
from numpy.typing import NDArray

from ..compilation import helper, inlined
from ..simd.scratch import clear, on_cache_line

WIDEST_TILE = 48  # none has more points than a square with this side
AHEAD = 16  # points by which positions run ahead of the look-ups of their records

# The scratch arrays have rows with one value for each point of a tile. These are their starts.
# The middles and the shifts of windows are one for each patch, and so are their offsets.
ROW = WIDEST_TILE**2 + AHEAD
P, Q, POINT_WEIGHT, MIDDLE_P, MIDDLE_Q, SHIFT, X, WEIGHT, GRADIENTS = (k * ROW for k in range(9))
SUMS = GRADIENTS + ROW  # a row for each lane
GRID_ROW, GRID_COLUMN, OFFSET, _INTEGERS = (k * ROW for k in range(4))


class Grid(NamedTuple):
    """These are a sweep's points. A tile is (top, bottom, left, right), and is read patch by patch.

    For a lane, point (i, j) is element row_starts[i, lane] + j * column_steps[lane] of the flat
    values. The rows and the columns lie at p and q.
    """

    tiles: NDArray[np.intp]
    patch_shape: tuple[int, int]
    p: NDArray[Any]
    q: NDArray[Any]
    row_starts: NDArray[np.intp]
    column_steps: NDArray[np.intp]


@helper
def new_scratch(grid: Grid) -> Any:
    reals = np.zeros(SUMS + len(grid.column_steps) * ROW + 16, grid.p.dtype)
    return on_cache_line(reals), on_cache_line(np.zeros(_INTEGERS + 16, np.int32))


@helper
def load_points(grid: Grid, tile: int, scratch: Any, integers: Any, step: int) -> int:
    """Start a tile with empty sums, and return its number of points, in whole steps."""
    top, bottom, left, right = grid.tiles[tile]
    height, width = grid.patch_shape
    count, size = 0, height * width
    for row in range(top, bottom, height):
        for column in range(left, right, width):
            end = count
            for i in range(uintp(row), uintp(min(row + height, bottom))):
                for j in range(uintp(column), uintp(min(column + width, right))):
                    scratch[uintp(P + end)], scratch[uintp(Q + end)] = grid.p[i], grid.q[j]
                    integers[uintp(GRID_ROW + end)], integers[uintp(GRID_COLUMN + end)] = i, j
                    scratch[uintp(POINT_WEIGHT + end)] = 1
                    end += 1
            _finish_patch(scratch, count, end, size)
            count += size
    while count % step:
        scratch[P + count], scratch[Q + count], scratch[POINT_WEIGHT + count] = (
            scratch[P],
            scratch[Q],
            0,
        )
        _finish_patch(scratch, count, count + 1, size)
        count += size
    clear(scratch[SUMS:])
    return count


@helper
def _finish_patch(scratch: Any, first: int, end: int, size: int) -> None:
    """Note a patch's middle, and fill up its register with weightless points there."""
    p, q = (
        (scratch[P + first] + scratch[P + end - 1]) / 2,
        (scratch[Q + first] + scratch[Q + end - 1]) / 2,
    )
    scratch[MIDDLE_P + first // size], scratch[MIDDLE_Q + first // size] = p, q
    for spare in range(end, first + size):
        scratch[P + spare], scratch[Q + spare], scratch[POINT_WEIGHT + spare] = p, q, 0


@inlined
def _exchange(
    grid: Grid, count: int, values: Any, scratch: Any, integers: Any, by_point: bool, taking: bool
) -> None:
    starts, steps, lanes = grid.row_starts, grid.column_steps, uintp(len(grid.column_steps))
    point_stride, lane_stride = (lanes, uintp(1)) if by_point else (uintp(1), uintp(ROW))
    for point in range(uintp(count)):
        weight = scratch[uintp(POINT_WEIGHT) + point]
        i, j = uintp(integers[uintp(GRID_ROW) + point]), integers[uintp(GRID_COLUMN) + point]
        for lane in range(lanes if weight != 0 else uintp(0)):
            here = uintp(SUMS) + point * point_stride + lane * lane_stride
            there = uintp(starts[i, lane] + j * steps[lane])
            if taking:
                scratch[here] = values[there]
            else:
                values[there] += scratch[here]


@helper
def take_values(
    grid: Grid, count: int, values: Any, scratch: Any, integers: Any, by_point: bool
) -> None:
    """Set the sums, [point][lane] or [lane][point], to the points' values."""
    _exchange(grid, count, values, scratch, integers, by_point, True)


@helper
def add_to_values(
    grid: Grid, count: int, values: Any, scratch: Any, integers: Any, by_point: bool
) -> None:
    """Apply the transpose of `take_values`."""
    _exchange(grid, count, values, scratch, integers, by_point, False)


@helper
def move_line_gradients(scratch: Any, gradients: Any, line: int) -> None:
    for part in range(uintp(gradients.shape[1])):
        gradients[uintp(line), part] += scratch[uintp(GRADIENTS) + part]
        scratch[uintp(GRADIENTS) + part] = 0
