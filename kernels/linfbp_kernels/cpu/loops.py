"""The vector loops over one tile of points and one line of the table.

A lane is a slice, or a symmetric copy of one, that shares the positions. Four or eight lanes
fill a vector at each point. With one or two, a vector holds eight points, and their table
records are transposed into it.
"""

from collections.abc import Callable
from typing import Any

from numba.core import cgutils, types

from ..arctan import arctan_series
from ..scan import ARC, PARALLEL
from .compilation import intrinsic
from .vectors import WIDTH, Pointer, Vector, add_to_records, horner, load_records

TILE_SIDE = 24  # the points, sums and table window of a tile then stay in a 32 KB cache
TILE_POINTS = TILE_SIDE**2
_AHEAD = 2 * WIDTH  # how far positions run ahead of their look-ups
# The row length of the scratch arrays: `points` has rows p, q, weight and `located` has x, w.
ROW = TILE_POINTS + _AHEAD


def record_size(terms: int, lanes: int) -> int:
    """Values in the table for one piece: [term][lane], padded for `load_records`."""
    size = terms * lanes
    return size if size <= 2 else -(-size // 4) * 4


def _intrinsic_call(emit: Callable[..., None], *argument_types: Any) -> Any:
    """Have `emit` take arrays as pointers and compile-time integers as Python's."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def unwrap(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Array):
                data = context.make_array(kind)(context, builder, value).data
                return Pointer(builder, data, context.get_data_type(kind.dtype))
            return kind.literal_value if isinstance(kind, types.IntegerLiteral) else value

        emit(*map(unwrap, argument_types, values))

    return types.void(*argument_types), generate


def _locate(
    kind: int,
    continuous: int,
    line: list[Vector],
    points: Pointer,
    size: int,
    offsets: Pointer,
    located: Pointer,
) -> None:
    """For eight points: the record's offset in the line, the place x in its piece, the weight."""
    a, b, c, d, e, f, origin, scale, last = line
    p, q = points.load(), (points + ROW).load()
    across = a.fma(p, b.fma(q, c))
    if kind == PARALLEL:
        position = across + origin
    else:
        along = d.fma(p, e.fma(q, f))
        if kind == ARC:
            squared = across.fma(across, along * along)
            half = across / (along + squared.sqrt())
            position = (half * scale).fma(horner(arctan_series(p.bits), half * half), origin)
            weight = p.like(1.0) / squared
        else:
            reciprocal = p.like(1.0) / along
            position = across.fma(reciprocal, origin)
            weight = reciprocal * reciprocal
        (located + ROW).store(weight)
    offset, x = position.clamp(0.0, last).split(size, any_tie=bool(continuous))
    offsets.store(offset)
    located.store(x)


def _exchange(
    transposed: int,
    weighted: bool,
    terms: int,
    lanes: int,
    records: list[Pointer],
    located: Pointer,
    sums: Pointer,
) -> None:
    """For eight points: add their records' values to `sums` or, transposed, the reverse."""

    def read(fields: list[Vector], x: Vector, weight: Vector, total: Pointer) -> None:
        total.store(horner(fields[::-1], x).fma(weight, total.load(len(x))))

    def moments(x: Vector, weight: Vector, total: Pointer) -> list[Vector]:
        powers = [total.load(len(x)) * weight]
        while len(powers) < terms:
            powers.append(powers[-1] * x)
        return powers

    if lanes >= 4:
        for k, record in enumerate(records):
            x = (located + k).broadcast(lanes)
            weight = (located + (ROW + k)).broadcast(lanes) if weighted else x.like(1.0)
            fields = [(record + term * lanes).load(lanes) for term in range(terms)]
            if transposed:
                for term, moment in enumerate(moments(x, weight, sums + k * lanes)):
                    (record + term * lanes).store(fields[term] + moment)
            else:
                read(fields, x, weight, sums + k * lanes)
        return

    size, x = record_size(terms, lanes), located.load()
    weight = (located + ROW).load() if weighted else x.like(1.0)
    totals = [sums + lane * ROW for lane in range(lanes)]
    if transposed:
        by_lane = [moments(x, weight, total) for total in totals]
        fields = [by_lane[lane][term] for term in range(terms) for lane in range(lanes)]
        add_to_records(records, fields + [x.like(0.0)] * (size - len(fields)))
    else:
        fields = load_records(records, size)
        for lane, total in enumerate(totals):
            read(fields[lane : terms * lanes : lanes], x, weight, total)


def _emit_line(
    transposed: int,
    kind: int,
    continuous: int,
    terms: int,
    lanes: int,
    line: Pointer,
    table: Pointer,
    points: Pointer,
    count: Any,
    offsets: Pointer,
    located: Pointer,
    sums: Pointer,
) -> None:
    builder, size = line.builder, record_size(terms, lanes)
    numbers = [(line + k).broadcast() for k in range(9)]

    def locate(first: Any) -> None:
        _locate(kind, continuous, numbers, points + first, size, offsets + first, located + first)

    # Positions are arithmetic and look-ups are loads, so one loop that does both overlaps them.
    for first in range(0, _AHEAD, WIDTH):
        locate(first)
    start, step = cgutils.intp_t(0), cgutils.intp_t(WIDTH)
    with cgutils.for_range_slice(builder, start, count, step) as (first, _):
        locate(builder.add(first, cgutils.intp_t(_AHEAD)))
        for k in range(WIDTH, _AHEAD, 4):
            (table + (offsets + first + k).offset()).prefetch()
        records = [table + (offsets + first + k).offset() for k in range(WIDTH)]
        totals = sums + builder.mul(first, cgutils.intp_t(lanes if lanes >= 4 else 1))
        _exchange(transposed, kind != PARALLEL, terms, lanes, records, located + first, totals)


@intrinsic(prefer_literal=True)
def sweep_line(
    _: Any,
    transposed: Any,
    kind: Any,
    continuous: Any,
    terms: Any,
    lanes: Any,
    line: Any,
    table: Any,
    points: Any,
    count: Any,
    offsets: Any,
    located: Any,
    sums: Any,
) -> Any:
    """Add the line's value at each point to `sums` or, transposed, `sums` to the line."""
    constants = transposed, kind, continuous, terms, lanes
    return _intrinsic_call(
        _emit_line, *constants, line, table, points, count, offsets, located, sums
    )
