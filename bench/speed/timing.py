"""Measure the time and the memory of calls."""

import ctypes
import math
import platform
import re
import statistics
import time
from collections.abc import Callable, Hashable
from pathlib import Path

import torch

from linfbp_triton.cli.timing import time_once

Call = Callable[[], object]
_LEAST_SECONDS = 0.02  # a quicker call is repeated within its round


def peak_bytes(call: Callable[[], object], device: str) -> int | None:
    """What one warm call adds to the memory in use, its result included."""
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        call()
        return torch.cuda.max_memory_allocated() - before
    if platform.libc_ver()[0] != "glibc":
        return None

    def high_water() -> int:
        return 1024 * int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0])

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
    before = high_water()
    call()
    return high_water() - before


def _seconds(call: Call, device: str, repeats: int) -> float:
    """A GPU is waited for only after the last repeat, as in a training loop."""
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    if device == "cuda":
        torch.cuda.synchronize()
    return (time.perf_counter() - start) / repeats


def median_seconds(calls: dict[Hashable, Call], device: str, rounds: int) -> dict[Hashable, float]:
    """Every round times each call, so that a busy spell slows them all. The first only warms up."""
    times = {key: [_seconds(call, device, 1)] for key, call in calls.items()}
    for _ in range(rounds):
        for key, call in calls.items():
            times[key].append(_seconds(call, device, math.ceil(_LEAST_SECONDS / min(times[key]))))
    return {key: statistics.median(own[1:]) for key, own in times.items()}


def host_and_device(call: Call, rounds: int) -> tuple[float, float]:
    """The median seconds until Python can go on, and those of a GPU's kernels alone."""
    _, host, device = zip(
        *(time_once(call, torch.device("cuda")) for _ in range(rounds)), strict=True
    )
    return statistics.median(host) / 1e3, statistics.median(device) / 1e3


def milliseconds(seconds: float) -> str:
    """Three digits, or all those before the point."""
    return f"{1e3 * seconds:.3g}" if seconds < 0.1 else f"{1e3 * seconds:.0f}"


def on_threads(threads: int, call: Call) -> None:
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    call()
    torch.set_num_threads(before)
