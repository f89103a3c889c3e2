"""Launch a kernel: with a tuned block size, in the interpreter, or again as it was compiled."""

import inspect
import subprocess
import threading
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import triton
from triton.language import int64

from .releases import RELAUNCHES, is_cuda

INTERPRETED = bool(triton.knobs.runtime.interpret)

# (BLOCK, warps). The first serves launches too small to be worth timing.
# Pixel blocks: one 512 x 512 slice gives 1024 programs or more, several for each multiprocessor.
PIXEL_BLOCKS = ((256, 2), (256, 4), (128, 2))
STACK_BLOCKS = ((256, 8), (256, 4), (128, 4))  # a pixel for each thread, which has many lanes
# Ray blocks give each thread one ray, or one strip with its many sums.
RAY_BLOCKS = ((128, 4), (256, 8))
GRADIENT_BLOCKS = ((128, 4),)  # a pixel for each thread, which keeps eight sums
TABLE_BLOCKS = ((128, 4),)
VIEW_BLOCKS = ((32, 1),)  # a view for each thread, in small programs as float64 is slow
PLANE_BLOCKS = ((128, 4),)
COLUMN_BLOCKS = ((128, 4),)  # of a cone beam's points, with a column for each thread
# Of a cone beam's table, in one warp. The first is for rows that share their columns.
ROW_BLOCKS = ((128, 1), (32, 1))
_MOST_REGISTERS = 255  # under any lower limit, or none, ptxas spills in some variant
STREAM = 3  # its place in `Relaunch.before`
_INTERPRETER_BLOCK = 1024  # its cost is per operation, not per element
_TUNED_UPDATES = 1 << 24
_LAUNCHING = threading.Lock()  # the autotuner and the interpreter keep a launch's state in globals

Blocks = tuple[tuple[int, int], ...]


@cache
def check_driver() -> None:
    """Explain the error if Triton cannot build the small C module of its first launch."""
    try:
        triton.runtime.driver.active.get_current_target()
    except (RuntimeError, OSError, subprocess.CalledProcessError) as error:
        raise OSError(
            "Triton cannot start on this GPU. Its first launch needs a C compiler (on the PATH, or "
            "named by CC) and Python's headers, such as Debian's gcc and python3-dev. "
            f"It reported: {error}"
        ) from error


def kernel(function: Callable[..., None]) -> Any:
    """Apply `triton.jit`, so that neither sizes nor the caller's addresses add variants.

    It goes by the signature. A count is an `int`, which has 32 bits, and a stride is an `int64`.
    Neither is specialised, nor is the alignment of a parameter that is named `source`.
    """
    parameters = inspect.signature(function).parameters
    return triton.jit(
        function,
        do_not_specialize=[
            name for name, p in parameters.items() if p.annotation is int or p.annotation is int64
        ],
        do_not_specialize_on_alignment=[name for name in parameters if name == "source"],
    )


@cache
def autotuned(function: Any, blocks: Blocks, constants: tuple[str, ...]) -> Any:
    configs = [triton.Config({"BLOCK": block}, warps, num_stages=1) for block, warps in blocks]
    return triton.autotune(configs, key=list(constants), cache_results=True)(function)


def run(function: Any, grid: Any, arguments: list[Any], options: dict[str, Any]) -> Any:
    """Launch a kernel in Triton's usual way, and return it as it was compiled."""
    with _LAUNCHING:
        return function[grid](*arguments, **options)


def check_counts(function: Any, programs: int, arguments: tuple[Any, ...]) -> None:
    """Refuse a launch with a count that Triton would cut to 32 bits without a word."""
    parameters = inspect.signature(function.fn).parameters.values()
    counts = {p.name: n for p, n in zip(parameters, arguments, strict=False) if p.annotation is int}
    for name, count in (counts | {"programs": programs}).items():
        if count >= 2**31:
            raise ValueError(
                f"this call is too large for a GPU kernel, with {name} = {count}; split the batch"
            )


class Relaunch(NamedTuple):
    """run(*before, *arguments, *after) launches a compiled kernel, once `before` has its stream.

    The arguments must have the types and alignments that the kernel was compiled for.
    """

    run: Callable[..., None]
    before: list[Any]
    after: list[Any]


def is_hooked() -> bool:
    """Say whether a profiler waits for launches, as a `Relaunch` would tell it nothing."""
    enter, leave = triton.knobs.runtime.launch_enter_hook, triton.knobs.runtime.launch_exit_hook
    return bool(getattr(enter, "calls", enter) or getattr(leave, "calls", leave))


class Launch(NamedTuple):
    """This says how to launch a kernel, but for its arguments."""

    function: Any
    blocks: Blocks
    programs: dict[int, int]  # for each BLOCK. The grid is 1-D, as its other axes stop at 65,535.
    tuned: bool
    constants: dict[str, Any]

    def start(self, arguments: list[Any]) -> Relaunch | None:
        """Launch the kernel, and return a quicker way to do so again, if this Triton has one."""
        function, (block, warps), chosen = self.function, self.blocks[0], {}
        # Triton's default for fusion differs between releases.
        options = self.constants | {"enable_fp_fusion": True}
        for_nvidia = not INTERPRETED and is_cuda()
        if for_nvidia:
            options["maxnreg"] = _MOST_REGISTERS
        if self.tuned:
            function = autotuned(function, self.blocks, tuple(self.constants))
        else:
            options |= {"BLOCK": block, "num_warps": warps, "num_stages": 1}

        def grid(named: dict[str, Any]) -> tuple[int, int, int]:
            chosen.update(named)
            return self.programs[named["BLOCK"]], 1, 1

        compiled = run(function, grid, arguments, options)
        # For AMD, Triton also specialises on the size of each tensor's storage.
        if compiled is None or not (for_nvidia and RELAUNCHES):
            return None
        # These are the arguments of Triton's own launch, with no stream yet and no hooks.
        before = [*grid(chosen), None, compiled.function, compiled.packed_metadata, *[None] * 3]
        constants = [chosen[name] for name in self.function.arg_names[len(arguments) :]]
        return Relaunch(compiled.run, before, constants)


def first_block(blocks: Blocks) -> int:
    """Return the BLOCK of a launch that is not tuned."""
    return _INTERPRETER_BLOCK if INTERPRETED else blocks[0][0]


def plan_launch(
    function: Any,
    blocks: Blocks,
    programs: Callable[[int], int],
    updates: int,
    constants: dict[str, Any],
) -> Launch:
    """Plan a launch on a grid of programs(BLOCK), which tunes BLOCK if there are many `updates`."""
    if INTERPRETED:
        blocks = ((_INTERPRETER_BLOCK, 1),)
    tuned = updates >= _TUNED_UPDATES and len(blocks) > 1
    grids = {block: int(programs(block)) for block, _ in blocks}
    return Launch(function, blocks, grids, tuned, constants)
