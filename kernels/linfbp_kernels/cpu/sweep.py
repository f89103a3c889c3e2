"""The sweeps: the lines of a table meet a grid of points, tile by tile.

A work item is (first tile, end tile, first line, end line). Items never write to the same place,
and each sum has a fixed order, so the result does not depend on the threads.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from .compilation import compile_variant
from .loops import GRADIENTS, SUMS, differentiate_line, differentiate_points, read_line, write_line
from .threads import borrow, take_ticket
from .tiles import (
    Grid,
    add_point_gradients,
    add_to_values,
    clear,
    load_points,
    new_scratch,
    take_values,
)
from .vectors import WIDTH

Kernel = Callable[..., None]


class Variant(NamedTuple):
    kind: int
    any_tie: int  # whether a position on the edge of two pieces may take either
    terms: int
    lanes: int
    dtype: str


@cache
def forward_kernel(variant: Variant) -> Kernel:
    """Add the table's lines to `values`."""
    kind, any_tie, terms, lanes, _ = variant

    def forward(tickets: Any, items: Any, lines: Any, table: Any, values: Any, grid: Grid) -> None:
        lines, table = borrow(lines), borrow(table)
        scratch, offsets = new_scratch(table, lanes)
        while True:
            item = take_ticket(tickets)
            if item >= len(items):
                break
            first_tile, end_tile, first_line, end_line = items[item]
            for tile in grid.tiles[first_tile:end_tile]:
                count = load_points(grid, tile, scratch, lanes)
                for k in range(first_line, end_line):
                    read_line(
                        kind, any_tie, terms, lanes, lines[k], table[k], count, scratch, offsets
                    )
                add_to_values(grid, tile, values, scratch, lanes >= 4)

    return compile_variant(forward, *variant)


@cache
def transposed_kernel(variant: Variant) -> Kernel:
    """Overwrite the table from `values`."""
    kind, any_tie, terms, lanes, _ = variant

    def back(tickets: Any, items: Any, lines: Any, table: Any, values: Any, grid: Grid) -> None:
        lines, table = borrow(lines), borrow(table)
        scratch, offsets = new_scratch(table, lanes)
        while True:
            item = take_ticket(tickets)
            if item >= len(items):
                break
            first_tile, end_tile, first_line, end_line = items[item]
            for k in range(first_line, end_line):
                clear(table[k])
            for tile in grid.tiles[first_tile:end_tile]:
                count = load_points(grid, tile, scratch, lanes)
                take_values(grid, tile, values, scratch, lanes >= 4)
                for k in range(first_line, end_line):
                    write_line(
                        kind, any_tie, terms, lanes, lines[k], table[k], count, scratch, offsets
                    )

    return compile_variant(back, *variant)


@cache
def line_gradient_kernel(variant: Variant) -> Kernel:
    """Add the gradient of ⟨values, forward⟩ for each line, as (lines, 8 · WIDTH) partial sums."""
    kind, any_tie, terms, lanes, _ = variant

    def by_line(
        tickets: Any, items: Any, lines: Any, table: Any, values: Any, grid: Grid, gradients: Any
    ) -> None:
        lines, table, gradients = borrow(lines), borrow(table), borrow(gradients)
        scratch, offsets = new_scratch(table, lanes)
        parts = borrow(scratch[GRADIENTS : GRADIENTS + 8 * WIDTH])
        while True:
            item = take_ticket(tickets)
            if item >= len(items):
                break
            first_tile, end_tile, first_line, end_line = items[item]
            for tile in grid.tiles[first_tile:end_tile]:
                count = load_points(grid, tile, scratch, lanes)
                take_values(grid, tile, values, scratch, False)
                for k in range(first_line, end_line):
                    differentiate_line(
                        kind, any_tie, terms, lanes, lines[k], table[k], count, scratch, offsets
                    )
                    for part in range(8 * WIDTH):
                        gradients[k, part] += parts[part]
                        parts[part] = 0

    return compile_variant(by_line, *variant)


@cache
def point_gradient_kernel(variant: Variant) -> Kernel:
    """Add the three sums of `differentiate_points` to `gradients`, (3, rows, columns)."""
    kind, any_tie, terms, lanes, _ = variant

    def by_point(
        tickets: Any, items: Any, lines: Any, table: Any, values: Any, grid: Grid, gradients: Any
    ) -> None:
        lines, table = borrow(lines), borrow(table)
        scratch, offsets = new_scratch(table, lanes)
        while True:
            item = take_ticket(tickets)
            if item >= len(items):
                break
            first_tile, end_tile, first_line, end_line = items[item]
            for tile in grid.tiles[first_tile:end_tile]:
                count = load_points(grid, tile, scratch, lanes)
                take_values(grid, tile, values, scratch, False)
                clear(scratch[GRADIENTS:SUMS])
                for k in range(first_line, end_line):
                    differentiate_points(
                        kind, any_tie, terms, lanes, lines[k], table[k], count, scratch, offsets
                    )
                add_point_gradients(tile, scratch, gradients)

    return compile_variant(by_point, *variant)
