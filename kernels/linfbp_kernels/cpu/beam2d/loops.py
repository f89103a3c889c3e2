"""Emit the vector loops over one tile of points and one line of the table. Start at `_read`.

A lane is a slice, or a symmetric copy of one, that shares the positions. A register holds a patch
of points, whose pieces come from a window of the table or are transposed from their records.
Without windows, four or eight lanes fill a register at each point.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from ...views import ARC, PARALLEL, Views
from ..simd.emitting import emitted, steps
from ..simd.records import add_to_records, load_records
from ..simd.registers import INDEX, Pointer, Vector, horner
from ..simd.variant import Variant
from ..simd.windows import LookUp, Window, look_up, store_windows, window_at
from .positions import Place, arctan_over, load_view, locate
from .tiles import AHEAD, GRADIENTS, MIDDLE_P, MIDDLE_Q, OFFSET, ROW, SHIFT, SUMS, WEIGHT, P, Q, X


class _Line(NamedTuple):
    """These values are the same for all the points of a tile."""

    variant: Variant
    view: Views
    last: Vector  # the index of the table's last piece
    table: Pointer
    field_stride: Any
    scratch: Pointer
    integers: Pointer
    slot: int = 0  # where its rows of X, WEIGHT and OFFSET start, among those of other lines

    def load(self, row: int, first: Any) -> Vector:
        return (self.scratch + first + row).load(self.variant.width, self.variant.registers)

    def locate(self, first: Any) -> Place:
        return locate(self.variant, self.view, self.load(P, first), self.load(Q, first))

    def field(self, number: int) -> Pointer:
        """Return the start of this field's row, in a table for windows."""
        return self.table.at(number, self.field_stride)

    def steps(self, count: Any, size: int) -> Iterator[Any]:
        return steps(self.table.builder, count, size)


def _line(
    variant: Variant,
    numbers: Pointer,
    table: Pointer,
    stride: Any,
    scratch: Pointer,
    integers: Pointer,
) -> _Line:
    last = (numbers + len(Views._fields)).broadcast(variant.width)
    return _Line(variant, load_view(numbers, variant.width), last, table, stride, scratch, integers)


class _Points(NamedTuple):
    """These are the points of one step of a loop, located on the line."""

    first: Any  # in the tile
    x: Vector  # in their pieces
    weight: Vector
    polynomial: Callable[[int], list[Vector]]  # a lane's coefficients, lowest first


Step = Callable[[_Line, _Points], None]


def _place_windows(line: _Line, count: Any) -> None:
    """Store each window's start, which is half of it before the middle of its patch."""
    variant, width = line.variant, line.variant.width
    for first in line.steps(line.table.builder.udiv(count, INDEX(width)), width):
        p, q = ((line.scratch + first + row).load(width) for row in (MIDDLE_P, MIDDLE_Q))
        start = locate(variant, line.view, p, q).position - (variant.window - 1) / 2
        shifts, offsets = line.scratch + first + SHIFT, line.integers + first + OFFSET
        store_windows(start.clamp(0.0, line.last), shifts, offsets)


def _window(line: _Line, patch: Any, position: Vector) -> tuple[Window, Vector]:
    """Return the windows of the patches from this one on, and the positions' nearest pieces."""
    at = position if line.variant.any_tie else (position + 0.5).floor()
    return window_at(line.variant, line.scratch + patch + SHIFT, line.integers + patch + OFFSET, at)


def _patches(line: _Line, count: Any) -> Iterator[tuple[Any, Any]]:
    """Emit a loop over a tile's windows, with each step's first patch and first point."""
    builder, width = line.table.builder, INDEX(line.variant.width)
    _place_windows(line, count)
    for patch in line.steps(builder.udiv(count, width), line.variant.registers):
        yield patch, builder.mul(patch, width)


def _by_windows(step: Step, line: _Line, count: Any) -> None:
    """Emit a loop that takes `step` for each patch, with its pieces from a window."""
    terms, lanes = line.variant.terms, line.variant.lanes

    def use(first: Any, x: Vector, weight: Vector, find: LookUp) -> None:
        def polynomial(lane: int) -> list[Vector]:
            return [find(line.field(term * lanes + lane)) for term in range(terms)]

        step(line, _Points(first, x, weight, polynomial))

    for patch, first in _patches(line, count):
        place = line.locate(first)
        position = place.position.clamp(0.0, line.last)
        window, piece = _window(line, patch, position)
        # The next line's window is near this one. With more lanes, asking costs more than it gains.
        for term in range(terms if lanes == 1 else 0):
            (line.field(terms + term) + window.starts[0] + window.size // 2).prefetch()
        look_up(window, piece.truncated, partial(use, first, position - piece, place.weight))


def _store_places(line: _Line, first: Any) -> None:
    variant, place = line.variant, line.locate(first)
    if variant.kind != PARALLEL:
        (line.scratch + first + (WEIGHT + line.slot)).store(place.weight)
    offset, x = place.position.clamp(0.0, line.last).split(variant.fields, variant.any_tie)
    (line.integers + first + (OFFSET + line.slot)).store(offset)
    (line.scratch + first + (X + line.slot)).store(x)


def _record(line: _Line, first: Any, point: int) -> Pointer:
    return line.table + (line.integers + first + (OFFSET + line.slot + point)).offset()


def _located(lines: list[_Line], count: Any) -> Iterator[Any]:
    """Emit a loop over a tile's registers of points, whose places on the lines are stored."""
    width = lines[0].variant.width
    # Positions are arithmetic and look-ups are loads, so one loop that does both overlaps them.
    for ahead, line in product(range(0, AHEAD, width), lines):
        _store_places(line, ahead)
    for first in lines[0].steps(count, width):
        for line in lines:
            _store_places(line, line.table.builder.add(first, INDEX(AHEAD)))
        yield first


def _records(line: _Line, count: Any) -> Iterator[tuple[Any, list[Pointer]]]:
    for first in _located([line], count):
        for point in range(line.variant.width, AHEAD, 4):
            _record(line, first, point).prefetch()
        yield first, [_record(line, first, point) for point in range(line.variant.width)]


def _x_and_weight(line: _Line, first: Any, point: int | None = None) -> tuple[Vector, Vector]:
    """Load x and the weight for a register of points, or for one point in every lane."""

    def load(row: int) -> Vector:
        if point is None:
            return line.load(row, first)
        return (line.scratch + first + (row + line.slot + point)).broadcast(line.variant.lanes)

    x = load(X)
    return x, x.like(1.0) if line.variant.kind == PARALLEL else load(WEIGHT)


def _by_records(step: Step, line: _Line, count: Any) -> None:
    """Emit a loop that takes `step` for each register of points, from their records."""
    terms, lanes = line.variant.terms, line.variant.lanes
    for first, records in _records(line, count):
        fields = load_records(records, line.variant.fields)
        by_lane = [fields[lane : terms * lanes : lanes] for lane in range(lanes)]
        step(line, _Points(first, *_x_and_weight(line, first), by_lane.__getitem__))


def _over_points(step: Step, line: _Line, count: Any) -> None:
    (_by_windows if line.variant.window else _by_records)(step, line, count)


def _sums(line: _Line, first: Any, lane: int) -> Pointer:
    return line.scratch + first + (SUMS + lane * ROW)


def _lane_sums(line: _Line, first: Any, point: int) -> Pointer:
    """Return the address of one point's sums, when they are stored as [point][lane]."""
    lanes = line.variant.lanes
    return line.scratch.at(first, lanes) + (SUMS + point * lanes)


def _add_values(line: _Line, points: _Points) -> None:
    for lane in range(line.variant.lanes):
        value = horner(points.polynomial(lane)[::-1], points.x)
        total = line.load(SUMS + lane * ROW, points.first)
        _sums(line, points.first, lane).store(value.fma(points.weight, total))


class Later(NamedTuple):
    """This says where the lines after one lie."""

    numbers: Any  # of that line, which theirs follow
    size: Any  # of a line of the table
    left: Any  # how many lines there are, from that one on


def _following(line: _Line, later: Later, step: int) -> _Line:
    """Return a later line. One past those that are left reads only the first piece's zeros."""
    builder = line.table.builder
    exists = builder.icmp_signed("<", INDEX(step), later.left)
    index = builder.select(exists, INDEX(step), INDEX(0))
    place = later.numbers.at(index, len(Views._fields) + 1), line.table.at(index, later.size)
    other = _line(line.variant, *place, line.field_stride, line.scratch, line.integers)
    last = other.last * Vector.full(builder.zext(exists, INDEX), other.last)
    return other._replace(last=last, slot=step * ROW)


def _read(line: _Line, count: Any, later: Later) -> None:
    """Add the values of `Variant.lines` lines to the points' sums."""
    variant = line.variant
    if not variant.lanes_fill_vectors:
        return _over_points(_add_values, line, count)
    lines = [_following(line, later, step) for step in range(variant.lines)]
    for first in _located(lines, count):
        for point in range(variant.width):
            total = _lane_sums(line, first, point).load(variant.lanes)
            for own in lines:
                polynomial = _record(own, first, point).load(variant.lanes, variant.terms).apart()
                x, weight = _x_and_weight(own, first, point)
                if point % 2:  # later lines are read near the same place
                    ahead = _record(own, first, point).at(variant.lines, later.size)
                    (ahead + point % variant.terms * variant.lanes).prefetch()
                total = horner(polynomial[::-1], x).fma(weight, total)
            _lane_sums(line, first, point).store(total)


def _moments(line: _Line, x: Vector, weight: Vector, total: Pointer) -> list[Vector]:
    """Return the weighted sum times 1, x, x² and so on, with one power for each term."""
    powers = [total.load(x.width) * weight]
    while len(powers) < line.variant.terms:
        powers.append(powers[-1] * x)
    return powers


def _write_lanes(line: _Line, first: Any, records: list[Pointer]) -> None:
    for k, record in enumerate(records):
        moments = _moments(line, *_x_and_weight(line, first, k), _lane_sums(line, first, k))
        for term, moment in enumerate(moments):
            (record + term * line.variant.lanes).add(moment)


def _write_points(line: _Line, first: Any, records: list[Pointer]) -> None:
    variant, (x, weight) = line.variant, _x_and_weight(line, first)
    by_lane = [_moments(line, x, weight, _sums(line, first, lane)) for lane in range(variant.lanes)]
    fields = [moments[term] for term in range(variant.terms) for moments in by_lane]
    add_to_records(records, fields + [x.like(0.0)] * (variant.fields - len(fields)))


def _write(line: _Line, count: Any) -> None:
    """Apply the transpose of `_read`: add the moments of the points' sums to their records."""
    for first, records in _records(line, count):
        (_write_lanes if line.variant.lanes_fill_vectors else _write_points)(line, first, records)


def _value_and_slope(line: _Line, points: _Points) -> tuple[Vector, Vector]:
    """Return Σ y f and Σ y f' over the lanes, where y is in the sums, [lane][point]."""
    x = points.x
    total_value = total_slope = x.like(0.0)
    for lane in range(line.variant.lanes):
        polynomial = points.polynomial(lane)
        value, slope = polynomial[-1], None
        for coefficient in polynomial[-2::-1]:
            slope = value if slope is None else slope.fma(x, value)
            value = value.fma(x, coefficient)
        y = line.load(SUMS + lane * ROW, points.first)
        total_value = value.fma(y, total_value)
        total_slope = total_slope if slope is None else slope.fma(y, total_slope)
    return total_value, total_slope


def _differentiate_line(line: _Line, points: _Points) -> None:
    """Add the gradient of Σ y w f(t) for the line's eight numbers, to a register for each."""
    p, q, kind = line.load(P, points.first), line.load(Q, points.first), line.variant.kind
    value, slope = _value_and_slope(line, points)
    _, weight, across, along, half = locate(line.variant, line.view, p, q)
    by_position, by_across, by_along, by_scale = slope, slope, None, None
    if kind == ARC:
        by_position = slope * weight
        turning, fading = by_position * weight * line.view.scale, value * weight * weight * -2.0
        by_across, by_along = turning.fma(along, fading * across), fading * along - turning * across
        by_scale = by_position * half * arctan_over(half)
    elif kind != PARALLEL:
        by_position = slope * weight
        by_across = by_position * along * weight
        by_along = (by_position * across + value * weight * along * 2.0) * weight * -1.0
    by_along_row = (None,) * 3 if by_along is None else (by_along * p, by_along * q, by_along)
    by_across_row = by_across * p, by_across * q, by_across
    gradient = Views._make([*by_across_row, *by_along_row, by_position, by_scale])
    for column, part in enumerate(gradient):
        if part is not None:
            (line.scratch + (GRADIENTS + column * part.width)).add(part.summed())


def _over_a_tile(loop: Callable[..., None]) -> Any:
    """Make a Numba function with the arguments of `_line`, and then the loop's own."""

    def emit(*arguments: Any) -> None:
        loop(_line(*arguments[:6]), *arguments[6:])

    return emitted(emit)


read_line, write_line = _over_a_tile(_read), _over_a_tile(_write)
differentiate_line = _over_a_tile(partial(_over_points, _differentiate_line))
