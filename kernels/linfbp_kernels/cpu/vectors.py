"""Explicit SIMD for Numba intrinsics. The vectors are LLVM's own, so any processor lowers them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils

WIDTH = 8
_INT32 = ir.IntType(32)


@dataclass
class Vector:
    """A vector value. Arithmetic on it emits instructions."""

    builder: Any
    value: Any

    def __len__(self) -> int:
        return int(self.value.type.count)

    @property
    def bits(self) -> int:
        return 64 if isinstance(self.value.type.element, ir.DoubleType) else 32

    def like(self, other: Vector | float) -> Vector:
        if isinstance(other, Vector):
            return other
        return Vector(self.builder, ir.Constant(self.value.type, [other] * len(self)))

    def _emit(self, instruction: str, other: Vector | float) -> Vector:
        emit = getattr(self.builder, instruction)
        return Vector(self.builder, emit(self.value, self.like(other).value))

    def _call(self, name: str, *others: Vector | float) -> Vector:
        arguments = [self.value, *(self.like(other).value for other in others)]
        signature = ir.FunctionType(self.value.type, [self.value.type] * len(arguments))
        name = f"llvm.{name}.v{len(self)}f{self.bits}"
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return Vector(self.builder, self.builder.call(function, arguments))

    def __add__(self, other: Vector | float) -> Vector:
        return self._emit("fadd", other)

    def __sub__(self, other: Vector | float) -> Vector:
        return self._emit("fsub", other)

    def __mul__(self, other: Vector | float) -> Vector:
        return self._emit("fmul", other)

    def __truediv__(self, other: Vector | float) -> Vector:
        return self._emit("fdiv", other)

    def fma(self, factor: Vector | float, addend: Vector | float) -> Vector:
        return self._call("fmuladd", factor, addend)

    def sqrt(self) -> Vector:
        return self._call("sqrt")

    def clamp(self, low: Vector | float, high: Vector | float) -> Vector:
        """NaN becomes `low`, so the result is always safe as an index."""
        value = self.value
        for comparison, bound in ((">", self.like(low).value), ("<", self.like(high).value)):
            inside = self.builder.fcmp_ordered(comparison, value, bound)
            value = self.builder.select(inside, value, bound)
        return Vector(self.builder, value)

    def split(self, stride: int, any_tie: bool) -> tuple[Vector, Vector]:
        """Of a non-negative vector: the nearest integers times `stride`, and what is left over.

        Halves round up, or to even if `any_tie` allows that quicker way.
        """
        builder, integers = self.builder, ir.VectorType(_INT32, len(self))
        if any_tie:
            # A sum this large has no fraction, and holds the integer in its lowest bits.
            large = 2.0 ** (23 if self.bits == 32 else 52)
            shifted = self + large
            bits = builder.bitcast(shifted.value, ir.VectorType(ir.IntType(self.bits), len(self)))
            low = bits if self.bits == 32 else builder.trunc(bits, integers)
            whole, nearest = Vector(builder, low)._emit("and_", 2**23 - 1), shifted - large
        else:
            whole = Vector(builder, builder.fptosi((self + 0.5).value, integers))
            nearest = Vector(builder, builder.sitofp(whole.value, self.value.type))
        return whole._emit("mul", stride), self - nearest

    def shuffle(self, order: Sequence[int], other: Vector | None = None) -> Vector:
        mask = ir.Constant(ir.VectorType(_INT32, len(order)), list(order))
        second = self if other is None else other
        return Vector(self.builder, self.builder.shuffle_vector(self.value, second.value, mask))


@dataclass
class Pointer:
    """An address in an array. Nothing checks its bounds."""

    builder: Any
    address: Any
    element: Any

    def __add__(self, offset: Any) -> Pointer:
        offset = cgutils.intp_t(offset) if isinstance(offset, int) else offset
        return Pointer(self.builder, self.builder.gep(self.address, [offset]), self.element)

    def _as_vector(self, count: int) -> Any:
        return self.builder.bitcast(self.address, ir.VectorType(self.element, count).as_pointer())

    def load(self, count: int = WIDTH) -> Vector:
        return Vector(self.builder, self.builder.load(self._as_vector(count), align=4))

    def store(self, vector: Vector) -> None:
        self.builder.store(vector.value, self._as_vector(len(vector)), align=4)

    def add(self, vector: Vector) -> None:
        self.store(self.load(len(vector)) + vector)

    def broadcast(self, count: int = WIDTH) -> Vector:
        return self.load(1).shuffle([0] * count)

    def prefetch(self) -> None:
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(
            self.builder.module, signature, "llvm.prefetch.p0"
        )
        address = self.builder.bitcast(self.address, cgutils.voidptr_t)
        self.builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])  # data, to read

    def offset(self) -> Any:
        """The non-negative 32-bit integer here, ready to add to a pointer."""
        return self.builder.zext(self.builder.load(self.address), cgutils.intp_t)


def horner(coefficients: Sequence[Vector | float], x: Vector) -> Vector:
    """The polynomial with these coefficients, highest first."""
    total = x.like(coefficients[0])
    for coefficient in coefficients[1:]:
        total = total.fma(x, coefficient)
    return total


# These four stay within 128-bit halves, where a shuffle is one quick instruction.
_EVEN, _ODD = (0, 2, 8, 10, 4, 6, 12, 14), (1, 3, 9, 11, 5, 7, 13, 15)
_ZIP_LOW, _ZIP_HIGH = (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)


def _records_in_row(row: int, size: int) -> list[int]:
    per_half = 4 // size
    return [half + row * per_half + k for half in (0, 4) for k in range(per_half)]


def _join(parts: list[Vector]) -> Vector:
    if len(parts) == 1:
        return parts[0]
    first, second = _join(parts[: len(parts) // 2]), _join(parts[len(parts) // 2 :])
    return first.shuffle(range(2 * len(first)), second)


def _unzip(rows: list[Vector]) -> list[Vector]:
    if len(rows) == 1:
        return rows
    pairs = list(zip(rows[::2], rows[1::2], strict=True))
    even, odd = (_unzip([a.shuffle(order, b) for a, b in pairs]) for order in (_EVEN, _ODD))
    return [column for pair in zip(even, odd, strict=True) for column in pair]


def _zip(columns: list[Vector]) -> list[Vector]:
    if len(columns) == 1:
        return columns
    pairs = zip(_zip(columns[::2]), _zip(columns[1::2]), strict=True)
    return [a.shuffle(order, b) for a, b in pairs for order in (_ZIP_LOW, _ZIP_HIGH)]


def load_records(records: list[Pointer], size: int) -> list[Vector]:
    """Eight records of `size` values (1, 2 or a multiple of 4), as one vector for each field."""
    step = min(size, 4)
    fields = []
    for start in range(0, size, step):
        parts = [(record + start).load(step) for record in records]
        rows = [_join([parts[k] for k in _records_in_row(row, step)]) for row in range(step)]
        fields += _unzip(rows)
    return fields


def add_to_records(records: list[Pointer], fields: list[Vector]) -> None:
    """The transpose of `load_records`. Records may coincide."""
    step = min(len(fields), 4)
    for start in range(0, len(fields), step):
        for row, values in enumerate(_zip(fields[start : start + step])):
            for place, k in enumerate(_records_in_row(row, step)):
                part = values.shuffle(range(place * step, (place + 1) * step))
                (records[k] + start).add(part)
