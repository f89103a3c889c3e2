"""Compile the sweeps, in which the lines of a table meet a grid of points, tile by tile.

Work items never write to the same place, and each sum has a fixed order, so the result does not
depend on the threads.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from ..compilation import compile_variant, helper
from ..simd.emitting import as_constant
from ..simd.scratch import clear
from ..simd.variant import Variant
from ..threads import borrow, is_stopped, take_ticket
from .loops import Later, differentiate_line, read_line, write_line
from .tables import Table
from .tiles import Grid, clear_sums, exchange_values, load_points, move_line_gradients, new_scratch

Kernel = Callable[..., None]


class Item(NamedTuple):
    """A thread takes these tiles against these lines. It is a row of a kernel's `items`."""

    first_tile: int
    end_tile: int
    first_line: int
    end_line: int
    first_value: int  # from which the grid counts


@helper
def _take_item(tickets: Any, items: Any) -> Item:
    """Return the next item that no thread has taken, or else one without lines."""
    ticket = take_ticket(tickets)
    if ticket >= len(items):
        return Item(0, 0, 0, 0, 0)
    row = items[ticket]
    return Item(row[0], row[1], row[2], row[3], row[4])


@cache
def forward_kernel(variant: Variant) -> Kernel:
    """Compile the kernel that adds the table's lines to `values`."""
    constant, step, by_point = as_constant(variant), variant.step, variant.lanes_fill_vectors
    at_once = variant.lines

    def forward(
        tickets: Any, items: Any, lines: Any, table: Table, values: Any, grid: Grid
    ) -> None:
        lines, rows, stride = borrow(lines), borrow(table.lines), table.field_stride
        values, work = borrow(values), new_scratch(grid)
        scratch, integers = work
        item = _take_item(tickets, items)
        while item.end_line:
            for tile in range(item.first_tile, item.end_tile):
                count = load_points(grid, tile, scratch, integers, step)
                for first in range(item.first_line, item.end_line if grid.line_stride else 1):
                    end = first + 1 if grid.line_stride else item.end_line
                    clear_sums(grid, count, scratch, by_point)
                    for k in range(first, end, at_once):
                        later = Later(lines[k], rows.shape[1], end - k)
                        read_line(
                            constant, lines[k], rows[k], stride, scratch, integers, count, later
                        )
                    own = values[item.first_value + first * grid.line_stride :]
                    exchange_values(constant, grid, count, own, work, by_point, False)
            item = _take_item(tickets, items)

    return compile_variant(forward, *variant)


@cache
def transposed_kernel(variant: Variant) -> Kernel:
    """Compile the kernel that overwrites a table of records from `values`."""
    constant, step, by_point = as_constant(variant), variant.step, variant.lanes_fill_vectors

    def back(tickets: Any, items: Any, lines: Any, table: Table, values: Any, grid: Grid) -> None:
        lines, rows, stride = borrow(lines), borrow(table.lines), table.field_stride
        values, work = borrow(values), new_scratch(grid)
        scratch, integers = work
        item = _take_item(tickets, items)
        while item.end_line:
            for k in range(item.first_line, item.end_line):
                clear(rows[k])
            for tile in range(item.first_tile, item.end_tile):
                if is_stopped(tickets):
                    return
                count = load_points(grid, tile, scratch, integers, step)
                for k in range(item.first_line, item.end_line):
                    if grid.line_stride or k == item.first_line:
                        own = values[item.first_value + k * grid.line_stride :]
                        exchange_values(constant, grid, count, own, work, by_point, True)
                    write_line(constant, lines[k], rows[k], stride, scratch, integers, count)
            item = _take_item(tickets, items)

    return compile_variant(back, *variant)


@cache
def line_gradient_kernel(variant: Variant) -> Kernel:
    """Compile the kernel that adds the gradient of ⟨values, forward⟩ for each line.

    It leaves that as (lines, 8 · width) partial sums.
    """
    constant, step = as_constant(variant), variant.step

    def by_line(
        tickets: Any, items: Any, lines: Any, table: Table, values: Any, grid: Grid, gradients: Any
    ) -> None:
        lines, rows, stride = borrow(lines), borrow(table.lines), table.field_stride
        values, work = borrow(values), new_scratch(grid)
        scratch, integers = work
        item = _take_item(tickets, items)
        while item.end_line:
            for tile in range(item.first_tile, item.end_tile):
                if is_stopped(tickets):
                    return
                count = load_points(grid, tile, scratch, integers, step)
                for k in range(item.first_line, item.end_line):
                    if grid.line_stride or k == item.first_line:
                        own = values[item.first_value + k * grid.line_stride :]
                        exchange_values(constant, grid, count, own, work, False, True)
                    differentiate_line(
                        constant, lines[k], rows[k], stride, scratch, integers, count
                    )
                    move_line_gradients(scratch, gradients, k)
            item = _take_item(tickets, items)

    return compile_variant(by_line, *variant)
