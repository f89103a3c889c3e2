"""The sweep: sum the lines of a table at a grid of points, tile by tile, or the transpose."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import uintp

from .compilation import compile_variant
from .loops import ROW, sweep_line
from .threads import borrow, take_ticket
from .vectors import WIDTH


@cache
def sweep_kernel(
    transposed: bool, kind: int, continuous: bool, terms: int, lanes: int, dtype: str
) -> Callable[..., None]:
    """Add the table's lines to `values` or, transposed, overwrite the table from `values`.

    A work item is (first tile, end tile, first line, end line). Items never write to the same
    place, and each sum has a fixed order, so the result does not depend on the threads.
    """
    direction, ties_free = int(transposed), int(continuous)
    point_step, lane_step = (lanes, 1) if lanes >= 4 else (1, ROW)

    def sweep(
        tickets: Any,
        items: Any,
        lines: Any,
        table: Any,
        values: Any,
        tiles: Any,
        p: Any,
        q: Any,
        point_weights: Any,
        row_starts: Any,
        column_steps: Any,
    ) -> None:
        lines, table = borrow(lines), borrow(table)
        # One allocation on a cache-line boundary, so that no vector straddles two lines.
        scratch = np.zeros((lanes + 5) * ROW + 16, table.dtype)
        scratch = scratch[(64 - np.intp(scratch.ctypes.data) % 64) // table.itemsize :]
        points, located, sums = scratch, scratch[3 * ROW :], scratch[5 * ROW :]
        offsets = np.zeros(ROW, np.int32)

        while True:
            item = take_ticket(tickets)
            if item >= len(items):
                break
            first_line, end_line = items[item, 2], items[item, 3]
            if transposed:
                for line in range(first_line, end_line):
                    for field in range(uintp(table.shape[1])):
                        table[line, field] = 0
            for tile in range(items[item, 0], items[item, 1]):
                top, left = tiles[tile, 0], tiles[tile, 2]
                height, width = tiles[tile, 1] - top, tiles[tile, 3] - left
                count = (height * width + WIDTH - 1) // WIDTH * WIDTH
                for field in range(uintp(lanes * ROW)):
                    sums[field] = 0
                for i in range(height):
                    for j in range(width):
                        point, place = uintp(i * width + j), (uintp(top + i), uintp(left + j))
                        points[point] = p[place]
                        points[point + uintp(ROW)] = q[place]
                        points[point + uintp(2 * ROW)] = point_weights[place]
                for spare in range(height * width, count):
                    points[spare], points[spare + ROW] = points[0], points[ROW]

                # The transpose reads `values` before its lines; the sweep writes them after.
                for stage in range(2):
                    if stage == direction:
                        for line in range(first_line, end_line):
                            sweep_line(
                                direction,
                                kind,
                                ties_free,
                                terms,
                                lanes,
                                lines[line],
                                table[line],
                                points,
                                count,
                                offsets,
                                located,
                                sums,
                            )
                        continue
                    for lane in range(lanes):
                        step = column_steps[lane]
                        for i in range(height):
                            start = row_starts[top + i, lane]
                            if start < 0:
                                continue
                            for j in range(width):
                                weight = points[uintp(2 * ROW + i * width + j)]
                                if weight == 0:
                                    continue
                                here = uintp((i * width + j) * point_step + lane * lane_step)
                                there = uintp(start + (left + j) * step)
                                if transposed:
                                    sums[here] = weight * values[there]
                                else:
                                    values[there] += weight * sums[here]

    return compile_variant(sweep, transposed, kind, continuous, terms, lanes, dtype)
