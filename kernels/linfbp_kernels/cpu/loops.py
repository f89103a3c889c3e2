"""The vector loops over one tile of points and one line of the table.

A lane is a slice, or a symmetric copy of one, that shares the positions. Four or eight lanes
fill a vector at each point. With one or two, a vector holds eight points, and their table
records are transposed into it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from numba.core import cgutils, types

from ..arctan import arctan_series
from ..views import ARC, PARALLEL, Views
from .compilation import intrinsic
from .vectors import WIDTH, Pointer, Vector, add_to_records, horner, load_records

TILE_SIDE = 24  # the points, sums and table window of a tile then stay in a 32 KB cache
TILE_POINTS = TILE_SIDE**2
_AHEAD = 2 * WIDTH  # how far positions run ahead of their look-ups

# A thread's scratch array has rows with one value for each point of a tile. These are their starts.
ROW = TILE_POINTS + _AHEAD
P, Q, POINT_WEIGHT, _X, _WEIGHT, GRADIENTS = (k * ROW for k in range(6))
SUMS = GRADIENTS + 3 * ROW  # a row for each lane


def record_size(terms: int, lanes: int) -> int:
    """Values in the table for one piece: [term][lane], padded for `load_records`."""
    size = terms * lanes
    return size if size <= 2 else -(-size // 4) * 4


class _Line(NamedTuple):
    """What is the same for all points of a tile."""

    kind: int
    terms: int
    lanes: int
    view: Views
    scratch: Pointer


class _Place(NamedTuple):
    """The symbols of `Views` at eight points. A parallel beam has only the first two."""

    position: Vector
    across: Vector
    along: Any = None
    weight: Any = None
    half_tangent: Any = None


def _arctan_over(half_tangent: Vector) -> Vector:
    return horner(arctan_series(half_tangent.bits), half_tangent * half_tangent)


def _place(kind: int, view: Views, p: Vector, q: Vector) -> _Place:
    across = view.across_i.fma(p, view.across_j.fma(q, view.across_0))
    if kind == PARALLEL:
        return _Place(across + view.origin, across)
    along = view.along_i.fma(p, view.along_j.fma(q, view.along_0))
    if kind == ARC:
        squared = across.fma(across, along * along)
        half = across / (along + squared.sqrt())
        position = (half * view.scale).fma(_arctan_over(half), view.origin)
        return _Place(position, across, along, p.like(1.0) / squared, half)
    reciprocal = p.like(1.0) / along
    return _Place(across.fma(reciprocal, view.origin), across, along, reciprocal * reciprocal)


def _x_and_weight(line: _Line, at: Pointer, point: int | None = None) -> tuple[Vector, Vector]:
    """Of eight points, or of one in every lane."""

    def load(row: int) -> Vector:
        return (at + row).load() if point is None else (at + (row + point)).broadcast(line.lanes)

    x = load(_X)
    return x, x.like(1.0) if line.kind == PARALLEL else load(_WEIGHT)


def _lane_sums(line: _Line, first: Any) -> Pointer:
    """The sums of the points from `first` on, if they are stored [point][lane]."""
    return line.scratch + SUMS + line.scratch.builder.mul(first, cgutils.intp_t(line.lanes))


def _polynomials(line: _Line, records: list[Pointer]) -> list[list[Vector]]:
    """For each lane, the coefficients at eight points, lowest first."""
    fields = load_records(records, record_size(line.terms, line.lanes))
    return [fields[lane : line.terms * line.lanes : line.lanes] for lane in range(line.lanes)]


def _read(line: _Line, records: list[Pointer], first: Any) -> None:
    """Add the records' values to the sums of eight points."""

    def add(polynomial: list[Vector], x: Vector, weight: Vector, total: Pointer) -> None:
        total.store(horner(polynomial[::-1], x).fma(weight, total.load(len(x))))

    at, lanes = line.scratch + first, line.lanes
    if lanes >= 4:
        for k, record in enumerate(records):
            polynomial = [(record + term * lanes).load(lanes) for term in range(line.terms)]
            add(polynomial, *_x_and_weight(line, at, k), _lane_sums(line, first) + k * lanes)
        return
    x, weight = _x_and_weight(line, at)
    for lane, polynomial in enumerate(_polynomials(line, records)):
        add(polynomial, x, weight, at + (SUMS + lane * ROW))


def _write(line: _Line, records: list[Pointer], first: Any) -> None:
    """The transpose of `_read`: add the moments of eight points' sums to their records."""

    def moments(x: Vector, weight: Vector, total: Pointer) -> list[Vector]:
        powers = [total.load(len(x)) * weight]
        while len(powers) < line.terms:
            powers.append(powers[-1] * x)
        return powers

    at, lanes = line.scratch + first, line.lanes
    if lanes >= 4:
        for k, record in enumerate(records):
            added = moments(*_x_and_weight(line, at, k), _lane_sums(line, first) + k * lanes)
            for term, moment in enumerate(added):
                (record + term * lanes).add(moment)
        return
    x, weight = _x_and_weight(line, at)
    by_lane = [moments(x, weight, at + (SUMS + lane * ROW)) for lane in range(lanes)]
    fields = [by_lane[lane][term] for term in range(line.terms) for lane in range(lanes)]
    padding = [x.like(0.0)] * (record_size(line.terms, lanes) - len(fields))
    add_to_records(records, fields + padding)


def _value_and_slope(line: _Line, records: list[Pointer], at: Pointer) -> tuple[Vector, Vector]:
    """Σ y f and Σ y f' over the lanes at eight points, where y is in the sums, [lane][point]."""
    x = (at + _X).load()
    total_value = total_slope = x.like(0.0)
    for lane, polynomial in enumerate(_polynomials(line, records)):
        value, slope = polynomial[-1], None
        for coefficient in polynomial[-2::-1]:
            slope = value if slope is None else slope.fma(x, value)
            value = value.fma(x, coefficient)
        y = (at + (SUMS + lane * ROW)).load()
        total_value = value.fma(y, total_value)
        total_slope = total_slope if slope is None else slope.fma(y, total_slope)
    return total_value, total_slope


def _differentiate_line(line: _Line, records: list[Pointer], first: Any) -> None:
    """Add the gradient of Σ y w f(t) for the line's eight numbers, to a vector for each."""
    at = line.scratch + first
    p, q = (at + P).load(), (at + Q).load()
    value, slope = _value_and_slope(line, records, at)
    _, across, along, weight, half = _place(line.kind, line.view, p, q)
    by_position, by_across, by_along, by_scale = slope, slope, None, None
    if line.kind == ARC:
        by_position = slope * weight
        turning, fading = by_position * weight * line.view.scale, value * weight * weight * -2.0
        by_across, by_along = turning.fma(along, fading * across), fading * along - turning * across
        by_scale = by_position * half * _arctan_over(half)
    elif line.kind != PARALLEL:
        by_position = slope * weight
        by_across = by_position * along * weight
        by_along = (by_position * across + value * weight * along * 2.0) * weight * -1.0
    by_along_row = (None,) * 3 if by_along is None else (by_along * p, by_along * q, by_along)
    by_across_row = by_across * p, by_across * q, by_across
    gradient = Views._make([*by_across_row, *by_along_row, by_position, by_scale])
    for column, part in enumerate(gradient):
        if part is not None:
            (line.scratch + (GRADIENTS + column * WIDTH)).add(part)


def _differentiate_points(line: _Line, records: list[Pointer], first: Any) -> None:
    """For parallel positions m p + q: add y f, y f' and y m f' to three sums of each point."""
    at = line.scratch + first
    value, slope = _value_and_slope(line, records, at)
    for row, part in enumerate((value, slope, slope * line.view.across_i)):
        (at + (GRADIENTS + row * ROW)).add(part)


Step = Callable[[_Line, list[Pointer], Any], None]


def _emit_loop(
    step: Step,
    kind: int,
    continuous: int,
    terms: int,
    lanes: int,
    numbers: Pointer,
    table: Pointer,
    count: Any,
    scratch: Pointer,
    offsets: Pointer,
) -> None:
    builder = scratch.builder
    *columns, last = ((numbers + k).broadcast() for k in range(len(Views._fields) + 1))
    line = _Line(kind, terms, lanes, Views(*columns), scratch)

    def locate(first: Any) -> None:
        """Store each record's offset in the line, the place x in its piece, and the weight."""
        at = scratch + first
        place = _place(kind, line.view, (at + P).load(), (at + Q).load())
        if place.weight is not None:
            (at + _WEIGHT).store(place.weight)
        inside = place.position.clamp(0.0, last)
        offset, x = inside.split(record_size(terms, lanes), any_tie=bool(continuous))
        (offsets + first).store(offset)
        (at + _X).store(x)

    # Positions are arithmetic and look-ups are loads, so one loop that does both overlaps them.
    for first in range(0, _AHEAD, WIDTH):
        locate(first)
    start, stride = cgutils.intp_t(0), cgutils.intp_t(WIDTH)
    with cgutils.for_range_slice(builder, start, count, stride) as (first, _):
        locate(builder.add(first, cgutils.intp_t(_AHEAD)))
        for k in range(WIDTH, _AHEAD, 4):
            (table + (offsets + first + k).offset()).prefetch()
        step(line, [table + (offsets + first + k).offset() for k in range(WIDTH)], first)


def _over_a_tile(step: Step) -> Any:
    """A Numba function with `_emit_loop`'s arguments, of which the first four are constants."""

    @intrinsic(prefer_literal=True)
    def loop(_: Any, *argument_types: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            def unwrap(kind: Any, value: Any) -> Any:
                if isinstance(kind, types.Array):
                    data = context.make_array(kind)(context, builder, value).data
                    return Pointer(builder, data, context.get_data_type(kind.dtype))
                return kind.literal_value if isinstance(kind, types.IntegerLiteral) else value

            arguments = cgutils.unpack_tuple(builder, values[0])
            _emit_loop(step, *map(unwrap, argument_types, arguments))

        return types.void(types.StarArgTuple.from_types(argument_types)), generate

    return loop


read_line, write_line = _over_a_tile(_read), _over_a_tile(_write)
differentiate_line = _over_a_tile(_differentiate_line)
differentiate_points = _over_a_tile(_differentiate_points)
