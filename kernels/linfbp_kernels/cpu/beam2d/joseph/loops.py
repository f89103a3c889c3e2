"""Emit the vector loops in which a patch of neighbouring rays crosses a band of lines.

A line is a row or a column of the image, as [pixel][lane] between zeros. Several lanes fill a
register at each crossing, and with one lane the patch's rays do.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from ...simd.emitting import emitted, forget_stores, steps
from ...simd.records import add_to_records, load_records
from ...simd.registers import INDEX, Pointer, Vector

PATCH, BAND = 8, 16  # rays and lines
MARGIN = 2  # zeros at each end of a line, which take every crossing that misses the image


class Walk(NamedTuple):
    """Each distinct value of this tuple is compiled into kernels of its own."""

    lanes: int
    dtype: str
    transposed: bool = False
    slopes: bool = False  # whether each ray also sums f' and m f', where line m is the function f

    @property
    def sums(self) -> int:
        return 3 if self.slopes else 1

    @property
    def cell(self) -> int:
        """Give the values that a line has for each pixel.

        A load that overlaps half of a recent store is slow. So the transpose of one lane keeps a
        pair for each pixel: its own share, and that of the next pixel.
        """
        return 2 if self.transposed and self.lanes == 1 else self.lanes


class Band(NamedTuple):
    """These lines are walked together. The last two arrays are scratch, as [line][ray]."""

    pixels: Any
    pitch: Any  # in values
    numbers: Any  # the first line from the middle, the last position, and -1 for columns or else 1
    offsets: Any
    fractions: Any


def _cross(walk: Walk, band: Band, rays: Pointer) -> Vector:
    """Store where the rays cross each line, and return the first line's place."""
    slope, start, step = rays.load(PATCH, 3).apart()
    first, last, sign = band.numbers.broadcast(PATCH, 3).apart()
    own = step * sign > 0.0  # the other rays are sent into the margin
    slope, start = slope.where(own, 0.0), slope.fma(first, start).where(own, 0.0)
    pitch = band.offsets.repeated_integer(band.pitch, PATCH)
    row = pitch.like(0)
    for line in range(BAND):
        position = slope.fma(float(line), start).clamp(0.0, last)
        offset = position.truncated().map(rays.builder.mul, walk.cell).map(rays.builder.add, row)
        (band.offsets + line * PATCH).store(offset)
        (band.fractions + line * PATCH).store(position - position.floor())
        row = row.map(rays.builder.add, pitch)
    forget_stores(rays.builder)
    return first


def _of_patch(band: Band) -> Iterator[tuple[list[Pointer], Vector]]:
    """Yield for each line the pixels before the rays, and how far past them the rays are."""
    for first in range(0, BAND * PATCH, PATCH):
        offsets = ((band.offsets + (first + ray)).offset() for ray in range(PATCH))
        yield [band.pixels + offset for offset in offsets], (band.fractions + first).load(PATCH)


def _of_ray(walk: Walk, band: Band, ray: Any) -> Iterator[tuple[Pointer, Vector]]:
    """Yield the same for one ray, with its fraction in every lane."""
    for first in range(0, BAND * PATCH, PATCH):
        pixel = band.pixels + (band.offsets + ray + first).offset()
        yield pixel, (band.fractions + ray + first).broadcast(walk.lanes)


def _add_sums(
    walk: Walk, sums: Pointer, first: Vector, crossings: Iterator[tuple[Vector, ...]]
) -> None:
    """Add up the crossings, each with its two pixels and its fraction."""
    zero = first.like(0.0)
    totals, by_intercept, by_slope = [zero] * 4, zero, zero  # four hide the latency of a sum
    for line, (before, after, x) in enumerate(crossings):
        rise = after - before
        totals[line % 4] += rise.fma(x, before)
        by_intercept, by_slope = by_intercept + rise, rise.fma(first + float(line), by_slope)
    parts = Vector(first.builder, [total.registers[0] for total in totals]).summed()
    for k, part in enumerate((parts, by_intercept, by_slope)[: walk.sums]):
        (sums + k * PATCH * walk.lanes).add(part)


def _read(walk: Walk, band: Band, rays: Pointer, sums: Pointer, patch: Any, own: Any) -> None:
    """Add the band to a patch's sums, which are at `own` in [patch][sum][ray][lane]."""
    lanes, first = walk.lanes, _cross(walk, band, rays.at(patch, 3 * PATCH))
    sums = sums.at(own, walk.sums * PATCH * lanes)
    if lanes == 1:
        pairs = ((*load_records(pixels, 2), x) for pixels, x in _of_patch(band))
        return _add_sums(walk, sums, first, pairs)
    for ray in steps(rays.builder, INDEX(PATCH), 1):
        pairs = ((*pixel.load(lanes, 2).apart(), x) for pixel, x in _of_ray(walk, band, ray))
        _add_sums(walk, sums.at(ray, lanes), first.shuffle([0] * lanes), pairs)


def _write(walk: Walk, band: Band, rays: Pointer, values: Pointer, patch: Any) -> None:
    """Apply the transpose of `_read`, from values as [patch][ray][lane]."""
    lanes, values = walk.lanes, values.at(patch, PATCH * walk.lanes)
    _cross(walk, band, rays.at(patch, 3 * PATCH))
    if lanes == 1:
        value = values.load(PATCH)
        for pixels, x in _of_patch(band):
            add_to_records(pixels, [value - value * x, value * x])
        return
    for ray in steps(rays.builder, INDEX(PATCH), 1):
        value = values.at(ray, lanes).load(lanes)
        for pixel, x in _of_ray(walk, band, ray):
            pixel.add(value - value * x)
            (pixel + lanes).add(value * x)


read_band, write_band = emitted(_read), emitted(_write)
