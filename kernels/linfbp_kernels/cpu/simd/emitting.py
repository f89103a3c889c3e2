"""Call code that emits vector instructions from a Numba kernel."""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from ..compilation import intrinsic
from .registers import INDEX, Pointer

_CONSTANTS: dict[str, tuple[Any, ...]] = {}


def as_constant(variant: tuple[Any, ...]) -> str:
    """Name a variant by a string, since Numba hands intrinsics no constant tuple."""
    _CONSTANTS[repr(variant)] = variant
    return repr(variant)


def forget_stores(builder: Any) -> None:
    """Make LLVM load what was just stored, which is quicker than taking a register apart."""
    builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)


def steps(builder: Any, stop: Any, size: int, start: Any = None) -> Iterator[Any]:
    """Emit a loop. Its body is that of the Python loop, which runs once."""
    with cgutils.for_range_slice(builder, start or INDEX(0), stop, INDEX(size)) as (index, _):
        yield index


def emitted(emit: Callable[..., None]) -> Any:
    """Make a Numba function that takes `as_constant(variant)`, arrays, scalars and named tuples.

    `emit` is given the variant, a `Pointer` for each array, and LLVM's values for the scalars.
    """

    @intrinsic(prefer_literal=True)
    def function(_: Any, *argument_types: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            def unwrap(kind: Any, value: Any) -> Any:
                if isinstance(kind, types.StringLiteral):
                    return _CONSTANTS[kind.literal_value]
                if isinstance(kind, types.Array):
                    data = context.make_array(kind)(context, builder, value).data
                    return Pointer(builder, data, context.get_data_type(kind.dtype))
                if isinstance(kind, types.NamedTuple | types.NamedUniTuple):
                    fields = cgutils.unpack_tuple(builder, value)
                    return kind.instance_class(*map(unwrap, kind.types, fields))
                return value

            emit(*map(unwrap, argument_types, cgutils.unpack_tuple(builder, values[0])))

        return types.void(types.StarArgTuple.from_types(argument_types)), generate

    return function


prefetch = emitted(Pointer.prefetch)  # the start of an array
