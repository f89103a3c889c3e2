"""Run a plan: its lines in chunks whose table has a bounded size, each chunk on several threads."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..pieces import EXTRA_CELLS, Pieces
from ..views import Array
from . import sweep
from .loops import record_size
from .plans import Plan
from .tables import Sources, from_table_kernel, to_table_kernel
from .threads import run_kernel
from .vectors import WIDTH

# Every chunk costs a pass over the points. From 32 MB, glibc maps fresh pages at each call.
_TABLE_BYTES = 28 << 20


def _even_runs(count: int, parts: int) -> list[tuple[int, int]]:
    parts = min(parts, count)
    return list(pairwise(k * count // parts for k in range(parts + 1)))


class _Chunk(NamedTuple):
    run: slice
    lines: Array
    sources: Sources
    items_by_tiles: Array  # for sweeps that write to points
    items_by_lines: Array  # for those that write to lines


def _chunk(plan: Plan, start: int, stop: int, threads: int) -> _Chunk:
    run, count = slice(start, stop), stop - start
    by_tiles = [(first, end, 0, count) for first, end in plan.tile_sets.tolist()]
    by_lines = [(0, len(plan.grid.tiles), *lines) for lines in _even_runs(count, threads)]
    items = (np.array(rows, np.intp).reshape(-1, 4) for rows in (by_tiles, by_lines))
    return _Chunk(
        run, plan.lines[run], plan.sources._replace(views=plan.sources.views[run]), *items
    )


class Schedule:
    """Its methods take coefficients (slices, C, lines, bins) and the points' flat values."""

    def __init__(self, plan: Plan, pieces: Pieces, n_bins: int, threads: int) -> None:
        dtype, n_lines = plan.lines.dtype, len(plan.lines)
        self.grid, self.threads = plan.grid, threads
        self.matrices = pieces.both_ways.astype(dtype)
        self.variant = sweep.Variant(
            plan.kind, int(pieces.continuous), pieces.terms, plan.lanes, dtype.name
        )
        self.line_size = (
            (n_bins + EXTRA_CELLS) * pieces.count * record_size(pieces.terms, plan.lanes)
        )
        # A thread that owns lines walks all the points, which pays only over several lines.
        most_lines = max(_TABLE_BYTES // (self.line_size * dtype.itemsize), 4 * threads)
        runs = _even_runs(n_lines, -(-n_lines // most_lines))
        self.chunks = [_chunk(plan, start, stop, threads) for start, stop in runs]

    def _empty_tables(self) -> Iterator[tuple[_Chunk, Array]]:
        most_lines = max(len(chunk.lines) for chunk in self.chunks)
        memory = np.empty(most_lines * self.line_size + 16, self.variant.dtype)
        memory = memory[-memory.ctypes.data % 64 // memory.itemsize :]  # start on a cache line
        for chunk in self.chunks:
            yield chunk, memory[: len(chunk.lines) * self.line_size].reshape(-1, self.line_size)

    def _tables(self, coeffs: Array) -> Iterator[tuple[_Chunk, Array]]:
        fill = to_table_kernel(self.variant.dtype)
        for chunk, table in self._empty_tables():
            run_kernel(self.threads, fill, coeffs, chunk.sources, self.matrices, table)
            yield chunk, table

    def forward(self, coeffs: Array, values: Array) -> None:
        """Add to the values."""
        kernel = sweep.forward_kernel(self.variant)
        for chunk, table in self._tables(coeffs):
            run_kernel(
                self.threads, kernel, chunk.items_by_tiles, chunk.lines, table, values, self.grid
            )

    def transposed(self, coeffs: Array, values: Array) -> None:
        """Fill the coefficients."""
        kernel, empty = sweep.transposed_kernel(self.variant), from_table_kernel(self.variant.dtype)
        for chunk, table in self._empty_tables():
            run_kernel(
                self.threads, kernel, chunk.items_by_lines, chunk.lines, table, values, self.grid
            )
            run_kernel(self.threads, empty, coeffs, chunk.sources, self.matrices, table)

    def line_gradients(self, coeffs: Array, values: Array) -> Array:
        """The gradient of ⟨values, forward⟩ for the plan's lines: (lines, 8)."""
        # A slope jumps between pieces even where the value does not.
        kernel = sweep.line_gradient_kernel(self.variant._replace(any_tie=0))
        parts = np.zeros((self.chunks[-1].run.stop, 8 * WIDTH))
        for chunk, table in self._tables(coeffs):
            arguments = chunk.lines, table, values, self.grid, parts[chunk.run]
            run_kernel(self.threads, kernel, chunk.items_by_lines, *arguments)
        return parts.reshape(-1, 8, WIDTH).sum(-1)

    def add_point_gradients(self, coeffs: Array, values: Array, gradients: Array) -> None:
        kernel = sweep.point_gradient_kernel(self.variant._replace(any_tie=0))
        for chunk, table in self._tables(coeffs):
            arguments = chunk.lines, table, values, self.grid, gradients
            run_kernel(self.threads, kernel, chunk.items_by_tiles, *arguments)
