"""Find where a register of points falls on a line, by the formulas of `Views`."""

from typing import Any, NamedTuple

from llvmlite import ir

from ...series import arctan_series
from ...views import ARC, MAGNIFIED, PARALLEL, Views
from ..simd.processor import WIDE
from ..simd.registers import Pointer, Vector, call_llvm, horner
from ..simd.variant import Variant


class Place(NamedTuple):
    """These are the symbols of `Views` at some points. A parallel beam has only the first three."""

    position: Vector
    weight: Vector
    across: Vector
    along: Any = None
    half_tangent: Any = None


def load_view(numbers: Pointer, width: int) -> Views:
    return Views(*((numbers + k).broadcast(width) for k in range(len(Views._fields))))


def arctan_over(half_tangent: Vector) -> Vector:
    return horner(arctan_series(half_tangent.bits), half_tangent * half_tangent)


def _estimate(name: str, x: Vector) -> Vector:
    """Estimate a reciprocal or root to 14 bits.

    With a Newton step, it takes half the time of AVX-512's division.
    """
    name, every = f"x86.avx512.{name}14.ps.512", ir.IntType(WIDE)(-1)
    return x.map(lambda register: call_llvm(x.builder, name, x.type, register, register, every))


def _reciprocal(x: Vector, estimated: bool) -> Vector:
    if not estimated:
        return x.like(1.0) / x
    rough = _estimate("rcp", x)
    return (-x).fma(rough, 1.0).fma(rough, rough)


def _half_tangent_and_weight(
    across: Vector, along: Vector, estimated: bool
) -> tuple[Vector, Vector]:
    squared = across.fma(across, along * along)
    if not estimated:
        return across / (along + squared.sqrt()), _reciprocal(squared, False)
    rough = _estimate("rsqrt", squared)
    inverse = (-squared * rough).fma(rough, 1.0).fma(rough * 0.5, rough)
    return across * _reciprocal(squared.fma(inverse, along), True), inverse * inverse


def locate(variant: Variant, view: Views, p: Vector, q: Vector) -> Place:
    across = view.across_i.fma(p, view.across_j.fma(q, view.across_0))
    if variant.kind == PARALLEL:
        return Place(across + view.origin, across.like(1.0), across)
    along = view.along_i.fma(p, view.along_j.fma(q, view.along_0))
    # Where a rounding may change the value, every kernel must round alike.
    estimated = variant.width == WIDE and variant.any_tie
    if variant.kind == ARC:
        half, weight = _half_tangent_and_weight(across, along, estimated)
        position = (half * view.scale).fma(arctan_over(half), view.origin)
        return Place(position, weight, across, along, half)
    reciprocal = _reciprocal(along, estimated)
    weight = reciprocal if variant.kind == MAGNIFIED else reciprocal * reciprocal
    return Place(across.fma(reciprocal, view.origin), weight, across, along)
