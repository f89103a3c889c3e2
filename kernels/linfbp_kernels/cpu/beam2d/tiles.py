"""Move one tile of points between the flat values and a thread's scratch arrays."""

from typing import Any, NamedTuple

import numpy as np
from numba import uintp
from numpy.typing import NDArray

from ..compilation import helper, specialised
from ..simd.emitting import emitted
from ..simd.processor import NARROW
from ..simd.records import add_to_records, load_records
from ..simd.registers import Pointer
from ..simd.scratch import clear, on_cache_line
from ..simd.variant import MOST_LINES, Variant
from ..threads import borrow

WIDEST_TILE = 48  # none has more points than a square with this side
AHEAD = 16  # points by which positions run ahead of the look-ups of their records

# The scratch arrays have rows with one value for each point of a tile. These are their starts.
# The middles and the shifts of windows are one for each patch, and so are their offsets.
ROW = WIDEST_TILE**2 + AHEAD
P, Q, POINT_WEIGHT, MIDDLE_P, MIDDLE_Q, SHIFT, GRADIENTS, X = (k * ROW for k in range(8))
# X, WEIGHT and OFFSET have a row for each line that is read at once, and SUMS one for each lane.
WEIGHT, SUMS = X + MOST_LINES * ROW, X + 2 * MOST_LINES * ROW
GRID_ROW, GRID_COLUMN, OFFSET, _INTEGERS = (k * ROW for k in (0, 1, 2, 2 + MOST_LINES))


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
    line_stride: int  # in the values if each line has its own, and 0 if the lines are summed


@helper
def new_scratch(grid: Grid) -> Any:
    reals = np.empty(SUMS + len(grid.column_steps) * ROW + 16, grid.p.dtype)
    clear(reals[: X + 16])
    return on_cache_line(reals), on_cache_line(np.zeros(_INTEGERS + 16, np.int32))


@helper
def load_points(grid: Grid, tile: int, scratch: Any, integers: Any, step: int) -> int:
    """Start a tile, and return its number of points, in whole steps."""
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


@helper
def clear_sums(grid: Grid, count: int, scratch: Any, by_point: bool) -> None:
    lanes = len(grid.column_steps)
    for first in range(SUMS, SUMS + (1 if by_point else lanes) * ROW, ROW):
        clear(scratch[first : first + (lanes if by_point else 1) * count])


@emitted
def _exchange_run(
    variant: Variant,
    values: Pointer,
    starts: Pointer,
    column: Any,
    sums: Pointer,
    taking: Any,
    overwrites: Any,
) -> None:
    """Transpose a register of points that lie side by side in every lane's row."""
    if variant.window or variant.lanes == 2:
        return
    builder, lanes, width = values.builder, variant.lanes, variant.width
    rows = [values + builder.load((starts + lane).address) + column for lane in range(lanes)]
    with builder.if_else(taking) as (take, add):
        with take:
            taken = [rows[0].load(width)] if lanes == 1 else load_records(rows, width)
            for point, own in enumerate(taken):
                sums.at(point, lanes).store(own)
        with add:
            if lanes == 1:
                with builder.if_else(overwrites) as (new, summed):
                    with new:
                        rows[0].store(sums.load(width))
                    with summed:
                        rows[0].add(sums.load(width))
            else:
                add_to_records(rows, sums.load(lanes, width).apart())


@specialised
def exchange_values(
    constant: str, grid: Grid, count: int, values: Any, work: Any, by_point: bool, taking: bool
) -> None:
    """Add the sums, [point][lane] or [lane][point], to the points' values, or set them to those.

    Values that only one line meets are overwritten, as reading new memory would map it twice.
    """
    scratch, integers, values = borrow(work[0]), borrow(work[1]), borrow(values)
    starts, steps = borrow(grid.row_starts), borrow(grid.column_steps)
    lanes, in_runs = uintp(len(steps)), grid.patch_shape[0] == 1 and (by_point or len(steps) == 1)
    in_runs &= steps.min() == steps.max() == 1
    point_stride, lane_stride = (lanes, uintp(1)) if by_point else (uintp(1), uintp(ROW))
    if taking:
        clear_sums(grid, count, scratch, by_point)
    for first in range(0, count, NARROW):
        if in_runs and scratch[POINT_WEIGHT + first + NARROW - 1] != 0:
            row, column = starts[integers[GRID_ROW + first]], np.intp(integers[GRID_COLUMN + first])
            sums = scratch[SUMS + first * len(steps) :]
            _exchange_run(constant, values, row, column, sums, taking, grid.line_stride != 0)
            continue
        for point in range(uintp(first), uintp(first + NARROW)):
            i, j = uintp(integers[uintp(GRID_ROW) + point]), integers[uintp(GRID_COLUMN) + point]
            for lane in range(lanes if scratch[uintp(POINT_WEIGHT) + point] != 0 else uintp(0)):
                here = uintp(SUMS) + point * point_stride + lane * lane_stride
                there = uintp(starts[i, lane] + j * steps[lane])
                if taking:
                    scratch[here] = values[there]
                else:
                    values[there] = scratch[here] + (0 if grid.line_stride else values[there])


@helper
def move_line_gradients(scratch: Any, gradients: Any, line: int) -> None:
    for part in range(uintp(gradients.shape[1])):
        gradients[uintp(line), part] += scratch[uintp(GRADIENTS) + part]
        scratch[uintp(GRADIENTS) + part] = 0
