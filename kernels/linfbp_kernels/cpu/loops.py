"""The vector loops over one tile of points and one line of the table.

A lane is a slice, or a symmetric copy of one, that shares the positions. Four or eight lanes
fill a vector at each point. With one or two, a vector holds eight points, and their table
records are transposed into it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import cgutils, types

from ..arctan import arctan_series
from ..scan import ARC, PARALLEL
from .compilation import intrinsic
from .vectors import WIDTH, Pointer, Vector, add_to_records, horner, load_records

TILE_SIDE = 24  # the points, sums and table window of a tile then stay in a 32 KB cache
TILE_POINTS = TILE_SIDE**2
# Row lengths in the scratch arrays: `points` has rows p, q, weight and `located` has x, w.
ROW = TILE_POINTS + 2 * WIDTH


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


@contextmanager
def _blocks(builder: Any, count: Any) -> Iterator[Any]:
    start, step = cgutils.intp_t(0), cgutils.intp_t(WIDTH)
    with cgutils.for_range_slice(builder, start, count, step) as (first, _):
        yield first


def _emit_locate(
    kind: int,
    continuous: int,
    size: int,
    line: Pointer,
    table: Pointer,
    points: Pointer,
    count: Any,
    offsets: Pointer,
    located: Pointer,
) -> None:
    a, b, c, d, e, f, origin, scale, last = ((line + k).broadcast() for k in range(9))
    with _blocks(line.builder, count) as first:
        p, q = (points + first).load(), (points + first + ROW).load()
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
            (located + first + ROW).store(weight)
        offset, x = position.clamp(0.0, last).split(size, any_tie=bool(continuous))
        (offsets + first).store(offset)
        (located + first).store(x)
        # This loop leaves the load ports idle, so it fetches the records that the next one reads.
        for k in range(0, WIDTH, 4):
            (table + (offsets + first + k).offset()).prefetch()


def _emit_exchange(
    transposed: int,
    kind: int,
    terms: int,
    lanes: int,
    table: Pointer,
    count: Any,
    offsets: Pointer,
    located: Pointer,
    sums: Pointer,
) -> None:
    builder = table.builder

    def read(fields: list[Vector], x: Vector, weight: Vector, total: Pointer) -> None:
        total.store(horner(fields[::-1], x).fma(weight, total.load(len(x))))

    def moments(x: Vector, weight: Vector, total: Pointer) -> list[Vector]:
        powers = [total.load(len(x)) * weight]
        while len(powers) < terms:
            powers.append(powers[-1] * x)
        return powers

    def lanes_in_vector(first: Any) -> None:
        for k in range(WIDTH):
            record = table + (offsets + first + k).offset()
            x = (located + first + k).broadcast(lanes)
            weight = (located + first + (ROW + k)).broadcast(lanes) if weighted else x.like(1.0)
            total = sums + builder.mul(first, cgutils.intp_t(lanes)) + k * lanes
            fields = [(record + term * lanes).load(lanes) for term in range(terms)]
            if transposed:
                for term, moment in enumerate(moments(x, weight, total)):
                    (record + term * lanes).store(fields[term] + moment)
            else:
                read(fields, x, weight, total)

    def points_in_vector(first: Any) -> None:
        size = record_size(terms, lanes)
        records = [table + (offsets + first + k).offset() for k in range(WIDTH)]
        x = (located + first).load()
        weight = (located + first + ROW).load() if weighted else x.like(1.0)
        totals = [sums + first + lane * ROW for lane in range(lanes)]
        if transposed:
            by_lane = [moments(x, weight, total) for total in totals]
            fields = [by_lane[lane][term] for term in range(terms) for lane in range(lanes)]
            add_to_records(records, fields + [x.like(0.0)] * (size - len(fields)))
        else:
            fields = load_records(records, size)
            for lane, total in enumerate(totals):
                read(fields[lane : terms * lanes : lanes], x, weight, total)

    weighted = kind != PARALLEL
    with _blocks(builder, count) as first:
        (lanes_in_vector if lanes >= 4 else points_in_vector)(first)


@intrinsic(prefer_literal=True)
def locate(
    _: Any,
    kind: Any,
    continuous: Any,
    size: Any,
    line: Any,
    table: Any,
    points: Any,
    count: Any,
    offsets: Any,
    located: Any,
) -> Any:
    """For each point: its record's offset in the line, its place x in the piece, its weight."""
    return _intrinsic_call(
        _emit_locate, kind, continuous, size, line, table, points, count, offsets, located
    )


@intrinsic(prefer_literal=True)
def exchange(
    _: Any,
    transposed: Any,
    kind: Any,
    terms: Any,
    lanes: Any,
    table: Any,
    count: Any,
    offsets: Any,
    located: Any,
    sums: Any,
) -> Any:
    """Add the line's value at each point to `sums` or, transposed, `sums` to the line."""
    arguments = (transposed, kind, terms, lanes, table, count, offsets, located, sums)
    return _intrinsic_call(_emit_exchange, *arguments)
