"""Compile one variant of a kernel, through Numba's cache on disk where that can be written."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numba.extending
from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target

# Callers leave out an intrinsic's first parameter, which Numba's annotations do not say.
intrinsic: Any = numba.extending.intrinsic

_ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_OPTIONS: dict[str, Any] = {"nogil": True, "no_cfunc_wrapper": True, **_ARITHMETIC}
# A step that kernels call, compiled with them.
helper: Any = numba.extending.register_jitable(**_ARITHMETIC)
# One that must merge with its caller, to see the constants that it is given.
inlined: Any = numba.extending.register_jitable(forceinline=True, **_ARITHMETIC)


def specialised(function: Callable[..., Any], inline: bool = False) -> Any:
    """Make a helper that is compiled for the values of its constant arguments."""
    options: dict[str, Any] = {
        "jit_options": _ARITHMETIC | {"forceinline": inline},
        "strict": False,
        "prefer_literal": True,
    }
    numba.extending.overload(function, **options)(lambda *_: function)
    return function


@cache
def _source_digest() -> str:
    """Hash all the source of linfbp_kernels but the GPU's, as a kernel may inline any of it."""
    package = Path(__file__).parent.parent
    sources = sorted(set(package.rglob("*.py")) - set(package.glob("gpu/**/*.py")))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:10]


@cache
def _target_digest() -> str:
    """Hash the processor that Numba compiles for, its features, and the compiler's versions."""
    target = cpu_target.target_context.codegen().magic_tuple()
    return hashlib.sha256(
        repr((target, numba.__version__, llvmlite.__version__)).encode()
    ).hexdigest()[:8]


class _OptionalCache(FunctionCache):
    """This cache only ever saves time: a kernel that it cannot load or store is compiled anew."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file may raise anything
            with suppress(OSError):
                self.flush()  # an empty index lets the new code be stored
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that could not be replaced
            super().save_overload(sig, data)


def compile_variant(
    function: Callable[..., None],
    *constants: object,
    reorder_sums: bool = False,
    allocates: bool = True,
) -> Callable[..., None]:
    """Compile `function` for these constants, at its first call.

    A kernel that allocates nothing is spared the counting of references to its arrays.
    """
    # Numba names cache files after the function and watches only its own source file. A name for
    # each variant and processor keeps processes from racing on one index, which could pair it with
    # code that this processor cannot run. The source's digest notices edits to the other files.
    name = function.__name__, *constants, _source_digest(), _target_digest()
    function.__qualname__ = "_".join(map(str, name))
    options: Any = (
        _OPTIONS
        | {"_nrt": allocates}
        | ({"fastmath": {"contract", "reassoc"}} if reorder_sums else {})
    )
    kernel = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):  # no writable folder, here or in the user's home
        kernel._cache = _OptionalCache(function)
    return kernel
