"""Sweep the chunks of a table over some points, each chunk on several threads."""

import numpy as np

from ...runs import runs
from ...views import Array
from ..threads import run_kernel
from . import sweep
from .chunks import Chunks
from .plans import Points
from .sweep import Item, Kernel
from .tables import Table


def _items(points: Points, run: slice, threads: int, writes_lines: bool) -> Array:
    """Split a chunk's sweep into work items, of which no two write to the same place."""
    tiles, count = len(points.grid.tiles), run.stop - run.start
    start = run.start * points.grid.line_stride
    if writes_lines:
        shares = runs(count, -(-count // threads))
        items = [Item(0, tiles, own.start, own.stop, start) for own in shares]
    else:
        items = [Item(first, end, 0, count, start) for first, end in points.tile_sets.tolist()]
    return np.array(items, np.intp).reshape(-1, len(Item._fields))


class Schedule:
    """This runs the sweeps between coefficients (slices, C, lines, bins) and flat values."""

    def __init__(self, chunks: Chunks, points: Points) -> None:
        self.chunks, self.grid, self.variant = chunks, points.grid, chunks.variant
        self._items = {
            (run.start, writes_lines): _items(points, run, chunks.threads, writes_lines)
            for run in chunks.runs
            for writes_lines in (False, True)
        }

    def _sweep(
        self,
        kernel: Kernel,
        run: slice,
        table: Table,
        values: Array,
        *more: Array,
        writes_lines: bool = False,
    ) -> None:
        items, lines = self._items[run.start, writes_lines], self.chunks.lines.numbers[run]
        arguments = items, lines, table, values, self.grid, *more
        long = self.chunks.is_long(run, self.grid.p.size * self.grid.q.size)
        run_kernel(self.chunks.threads, kernel, *arguments, long=long)

    def forward(self, coeffs: Array, values: Array) -> None:
        """Add the interpolated coefficients to the points' values."""
        for run, table in self.chunks.filled_from(coeffs):
            self._sweep(sweep.forward_kernel(self.variant), run, table, values)

    def transposed(self, coeffs: Array, values: Array) -> None:
        """Fill the coefficients from the points' values."""
        for run, table in self.chunks.emptied_into(coeffs):
            self._sweep(
                sweep.transposed_kernel(self.variant), run, table, values, writes_lines=True
            )

    def line_gradients(self, coeffs: Array, values: Array) -> Array:
        """Return the gradient of ⟨values, forward⟩ for the views, as (lines, 8)."""
        # A slope jumps between pieces even where the value does not.
        kernel = sweep.line_gradient_kernel(self.variant._replace(any_tie=False))
        parts = np.zeros((len(self.chunks.lines.views), 8 * self.variant.width))
        for run, table in self.chunks.filled_from(coeffs):
            self._sweep(kernel, run, table, values, parts[run], writes_lines=True)
        return parts.reshape(len(parts), 8, -1).sum(-1)
