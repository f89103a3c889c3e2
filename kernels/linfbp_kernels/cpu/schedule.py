"""Run a plan: its lines in chunks whose table has a bounded size, each chunk on several threads."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ..pieces import EXTRA_CELLS, Pieces
from .loops import record_size
from .plans import Array, Plan
from .sweep import sweep_kernel
from .tables import table_kernel
from .threads import run_kernel

# Every chunk costs a pass over the points. From 32 MB, glibc maps fresh pages at each call.
_TABLE_BYTES = 28 << 20

Runner = Callable[[Array, Array, int], None]


def _even_runs(count: int, parts: int) -> list[tuple[int, int]]:
    parts = min(parts, count)
    return list(pairwise(k * count // parts for k in range(parts + 1)))


def prepare(plan: Plan, pieces: Pieces, n_bins: int, transposed: bool, threads: int) -> Runner:
    """A function of (coeffs, flat values, threads) that adds to the values or fills the coeffs."""
    dtype = plan.lines.dtype
    line_size = (n_bins + EXTRA_CELLS) * pieces.count * record_size(pieces.terms, plan.lanes)
    # Each thread of the transpose walks all the points, which pays only over several lines.
    most_lines = max(_TABLE_BYTES // (line_size * dtype.itemsize), 4 * threads if transposed else 4)
    n_lines = len(plan.lines)
    chunks = []
    for start, stop in _even_runs(n_lines, -(-n_lines // most_lines)):
        if transposed:
            items = [(0, len(plan.grid.tiles), *run) for run in _even_runs(stop - start, threads)]
        else:
            items = [(first, end, 0, stop - start) for first, end in plan.tile_sets.tolist()]
        item_array = np.array(items, np.intp).reshape(-1, 4)
        chunks.append((item_array, plan.lines[start:stop], plan.sources.views[start:stop]))
    table_size = max(len(lines) for _, lines, _ in chunks) * line_size
    tabulate = table_kernel(transposed, dtype.name)
    sweep = sweep_kernel(
        transposed, plan.kind, pieces.continuous, pieces.terms, plan.lanes, dtype.name
    )
    _, view_weights, backwards = plan.sources
    matrices = pieces.both_ways

    def run(coeffs: Array, values: Array, threads: int) -> None:
        memory = np.empty(table_size + 16, dtype)
        memory = memory[-memory.ctypes.data % 64 // dtype.itemsize :]  # start on a cache line
        for items, lines, views in chunks:
            table = memory[: len(lines) * line_size].reshape(-1, line_size)
            if transposed:
                run_kernel(threads, sweep, items, lines, table, values, *plan.grid)
            run_kernel(threads, tabulate, coeffs, views, view_weights, backwards, matrices, table)
            if not transposed:
                run_kernel(threads, sweep, items, lines, table, values, *plan.grid)

    return run
