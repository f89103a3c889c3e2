"""Take a table in chunks of lines, so that its size is bounded."""

from collections.abc import Callable, Iterator

from ...pieces import Pieces
from ...runs import runs
from ...views import Array
from ..simd.processor import WIDE, aligned_empty
from ..simd.variant import Variant
from ..simd.windows import MOST_WINDOW
from ..threads import run_kernel
from .batches import LONG_UPDATES
from .plans import Lines
from .tables import Table, from_table_kernel, to_table_kernel

# Every chunk costs a pass over the points. From 32 MB, glibc maps fresh pages at each call.
_TABLE_BYTES = 28 << 20


class Chunks:
    """This converts between coefficients (slices, C, lines, bins) and each chunk's table."""

    def __init__(self, lines: Lines, pieces: Pieces, variant: Variant, threads: int) -> None:
        self.lines, self.variant, self.threads = lines, variant, threads
        self._matrices = pieces.both_ways.astype(variant.dtype)
        row = -(-lines.n_pieces // WIDE) * WIDE if variant.window else lines.n_pieces
        self._strides = (1, row) if variant.window else (variant.fields, 1)
        self._line_size, count = row * variant.fields, len(lines.views)
        # A thread that owns lines walks all the points, which pays only over several lines.
        most = max(_TABLE_BYTES // (self._line_size * self._matrices.itemsize), 4 * threads)
        self.runs = runs(count, most)

    def is_long(self, run: slice, points: int) -> bool:
        """Say whether sweeping these lines over so many points should heed Ctrl-C."""
        return bool(
            (run.stop - run.start) * points * self.variant.lanes > LONG_UPDATES * self.threads
        )

    def empty(self) -> Iterator[tuple[slice, Table]]:
        """Yield each chunk's lines, and a table for them in memory that all chunks share."""
        most = max(run.stop - run.start for run in self.runs)
        # A window may reach past the last line.
        memory = aligned_empty((most * self._line_size + MOST_WINDOW,), self.variant.dtype)
        for run in self.runs:
            lines = memory[: (run.stop - run.start) * self._line_size].reshape(-1, self._line_size)
            yield run, Table(lines, self.variant.fields, *self._strides)

    def _convert(
        self, kernel: Callable[..., None], coeffs: Array, run: slice, table: Table
    ) -> None:
        sources = self.lines.sources._replace(views=self.lines.sources.views[run])
        run_kernel(self.threads, kernel, coeffs, sources, self._matrices, table)

    def filled_from(self, coeffs: Array) -> Iterator[tuple[slice, Table]]:
        """Yield each chunk's lines, and their table made from the coefficients."""
        for run, table in self.empty():
            self._convert(to_table_kernel(self.variant.dtype), coeffs, run, table)
            yield run, table

    def emptied_into(self, coeffs: Array) -> Iterator[tuple[slice, Table]]:
        """Yield each chunk's table for the caller to fill, and then convert it back."""
        for run, table in self.empty():
            yield run, table
            self._convert(from_table_kernel(self.variant.dtype), coeffs, run, table)
