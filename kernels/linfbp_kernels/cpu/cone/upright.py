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
    variant: Variant,
    terms: Pointer,
    half: Any,
    line: Pointer,
    x: Any,
    weight: Any,
    first: Any,
    end: Any,
) -> None:
    """Fill the line from `first` to `end` of both its halves."""
    builder, length = line.builder, line.builder.add(half, half)
    at, scale, line_half = (
        line.repeated(x, NARROW),
        line.repeated(weight, NARROW),
        builder.add(half, INDEX(2 * MARGIN)),
    )
    for row in steps(builder, end, NARROW, first):
        polynomial = [
            (terms.at(term, length) + row).load(NARROW, 2, half) for term in range(variant.terms)
        ]
        (line + row + MARGIN).store(horner(polynomial[::-1], at) * scale, line_half)


def _resample(
    variant: Variant,
    line: Pointer,
    half: Any,
    sums: Pointer,
    ways: Pointer,
    starts: Pointer,
    row: Any,
    spacing: Any,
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
        (ways + block).store(start.fma(-2.0, rows))
        (starts + block).store((start + float(MARGIN)).truncated())
    within = lanes * step
    for block in steps(builder, count, 1):
        start, rows = (starts + block).offset(), (ways + block).broadcast(NARROW) + within
        # A number this large is even, and its low bits hold half of what was added to it.
        to_even, to_odd = rows + 2 * NO_FRACTION, (rows - 1.0) + 2 * NO_FRACTION
        low = to_even.low_bits().map(partial(permute, line + start, NARROW))
        high = to_odd.low_bits().map(partial(permute, odd + start, NARROW))
        share, total = abs(rows - (to_even - 2 * NO_FRACTION)), sums.at(block, NARROW)
        total.store((high - low).fma(share, low + total.load(NARROW)))


blend, resample = emitted(_blend), emitted(_resample)
