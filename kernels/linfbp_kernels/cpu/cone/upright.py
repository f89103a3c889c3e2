"""The vector loops for a column of points that all read one piece.

The piece's terms are first blended into a line, [even or odd][MARGIN, half of the rows, MARGIN].
"""

from functools import partial
from typing import Any

from ..emitting import emitted, steps
from ..processor import NARROW
from ..variant import Variant
from ..vectors import INDEX, Pointer, Vector, horner
from ..windows import NO_FRACTION, permute

MARGIN = 2 * NARROW  # zeros, for the windows that reach past the rows
WIDEST_SPACING = 1.85  # in rows: a register of points then fits a window, wherever it starts


def _blend(
    variant: Variant, terms: Pointer, half: Any, line: Pointer, x: Any, first: Any, end: Any
) -> None:
    """Fill the line from `first` to `end` of both its halves."""
    builder, length = line.builder, line.builder.add(half, half)
    at, line_half = line.repeated(x, NARROW), builder.add(half, INDEX(2 * MARGIN))
    for row in steps(builder, end, NARROW, first):
        polynomial = [
            (terms.at(term, length) + row).load(NARROW, 2, half) for term in range(variant.terms)
        ]
        (line + row + MARGIN).store(horner(polynomial[::-1], at), line_half)


def _resample(
    variant: Variant,
    line: Pointer,
    half: Any,
    sums: Pointer,
    ways: Pointer,
    starts: Pointer,
    row: Any,
    spacing: Any,
    weight: Any,
    count: Any,
) -> None:
    """Add the line at row + k spacing to `count` registers of sums. All must be near the line."""
    if not variant.window:  # it is then never called, but must compile
        return
    builder, step = line.builder, line.repeated(spacing, NARROW)
    lanes, odd = step.counting(), line + builder.add(half, INDEX(2 * MARGIN))
    lowest = (step * (NARROW - 1.0)).where(step < 0.0, 0.0)
    for block in steps(builder, count, NARROW):
        rows = (Vector.full(block, step) + lanes).fma(
            step * float(NARROW), line.repeated(row, NARROW)
        )
        start = ((rows + lowest) * 0.5).floor()
        # An index wraps round its window, and a whole window more keeps it positive.
        (ways + block).store(start.fma(-2.0, rows) + 2.0 * NARROW)
        (starts + block).store((start + float(MARGIN)).truncated())
    scale = line.repeated(weight, NARROW)
    for block in steps(builder, count, 1):
        start, rows = (starts + block).offset(), lanes.fma(step, (ways + block).broadcast(NARROW))
        # The low bits of these sums hold half of the row: rounded, and rounded down.
        to_even, to_odd = rows + 2 * NO_FRACTION, rows.fma(0.5, 2.0**23 - 0.5)
        low = to_even.low_bits().map(partial(permute, line + start, NARROW))
        high = to_odd.low_bits().map(partial(permute, odd + start, NARROW))
        share, total = abs(rows - (to_even - 2 * NO_FRACTION)), sums.at(block, NARROW)
        total.store((high - low).fma(share, low).fma(scale, total.load(NARROW)))


blend, resample = emitted(_blend), emitted(_resample)
