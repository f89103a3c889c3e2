"""Time a call, warm and synchronised."""

import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_BUSY_CYCLES = 6_000_000  # a GPU takes at least two milliseconds over these


class Times(NamedTuple):
    """These are the times of a call, in milliseconds."""

    whole: float
    host: float  # until Python can go on
    device: float | None  # of its kernels alone, if they run on a GPU


def _device_milliseconds(call: Callable[[], object], host: float) -> float:
    """Queue a call behind other work, so that the GPU never waits for its next launch."""
    start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
    torch.cuda._sleep(round(_BUSY_CYCLES * (host + 0.2)))
    start.record()
    call()
    end.record()
    end.synchronize()
    return float(start.elapsed_time(end))


def time_once(call: Callable[[], object], device: torch.device) -> Times:
    """Time one call on the host and, on a GPU, a second one on the device."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    start = time.perf_counter()
    call()
    host = 1e3 * (time.perf_counter() - start)
    if device.type != "cuda":
        return Times(host, host, None)
    with torch.cuda.device(device):
        torch.cuda.synchronize()
        return Times(1e3 * (time.perf_counter() - start), host, _device_milliseconds(call, host))


@torch.no_grad()
def timed(call: Callable[[], Tensor], repeats: int = 3) -> tuple[Tensor, Times]:
    """Return the result, and the shortest times of further calls, as the first may compile.

    With no repeats the first call is timed, which suits only code that is interpreted on the CPU.
    """
    start = time.perf_counter()
    result = call()
    if not repeats:
        first = 1e3 * (time.perf_counter() - start)
        return result, Times(first, first, None)
    times = [time_once(call, result.device) for _ in range(repeats)]
    whole, host, device = zip(*times, strict=True)
    return result, Times(min(whole), min(host), None if None in device else min(device))
