"""Run a call in each setting that training code may put it in."""

from collections.abc import Callable
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor

Call = Callable[[Tensor], Tensor]
_BUSY_CYCLES = 50_000_000
_JUNK_SIZES = [4**power for power in range(3, 11)] * 4


def under_autocast(call: Call, x: Tensor) -> Tensor:
    with torch.autocast(x.device.type, x.dtype):
        result = call(x)
    assert result.dtype == torch.float32, result.dtype
    return result


@contextmanager
def _switched(switch: Callable[[Any], None], on: object, off: object) -> Any:
    switch(on)
    try:
        yield
    finally:
        switch(off)


def deterministic_mode() -> AbstractContextManager:
    return _switched(torch.use_deterministic_algorithms, True, False)


def in_deterministic_mode(call: Call, x: Tensor) -> Tensor:
    """This mode also fills new tensors with NaN, which shows any that is read too early."""
    with deterministic_mode():
        return call(x)


def without_waiting(call: Call, x: Tensor) -> Tensor:
    call(x)
    with _switched(torch.cuda.set_sync_debug_mode, "error", "default"):
        return call(x)


def on_a_second_stream(call: Call, x: Tensor) -> Tensor:
    """The input arrives late, so a kernel on any other stream would read zeros."""
    call(x)
    late, stream = torch.zeros_like(x), torch.cuda.Stream()
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        torch.cuda._sleep(_BUSY_CYCLES)
        result = call(late.copy_(x))
    stream.synchronize()
    return result


def in_a_graph(call: Call, x: Tensor, meanwhile: Callable[[], object] = tuple) -> Tensor:
    """Capture a call on zeros, overwrite what memory is free, and replay it on `x`."""
    static, graph = torch.zeros_like(x), torch.cuda.CUDAGraph()
    call(static)
    with torch.cuda.graph(graph):
        result = call(static)
    meanwhile()
    junk = [x.new_full((size,), torch.nan) for size in _JUNK_SIZES]
    static.copy_(x)
    graph.replay()
    del junk
    return result.clone()
