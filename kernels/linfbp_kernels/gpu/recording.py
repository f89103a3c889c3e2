"""Record what a call allocates and launches, so that later calls of its kind only replay that.

A `recorded` function runs on placeholders: tensors on the meta device, which have a shape and no
memory. It may take views of them, but only its kernels can compute with them.
"""

import hashlib
from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import Any

import torch
from torch import Tensor

from ..scan import Scan
from ..views import Array
from .launch import Blocks, check_counts, plan_launch
from .replay import Buffer, Place, Replay, Step

_MOST_REPLAYS = 64  # for one scan; the least recently used gives way


class Recorder:
    """This notes the buffers and launches of one call. `inputs` stand for the call's tensors."""

    def __init__(self, tensors: list[Tensor], scan: Scan) -> None:
        self.dtype, self.device, self._scan = tensors[0].dtype, tensors[0].device, scan
        self._slots: dict[torch.UntypedStorage, int] = {}
        self._buffers: dict[int, Buffer] = {}
        self._reused: dict[str, int] = {}
        self._steps: list[Step] = []
        self.inputs = [
            self._in_slot(
                slot, torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device="meta")
            )
            for slot, x in enumerate(tensors)
        ]

    def _in_slot(self, slot: int, placeholder: Tensor) -> Tensor:
        self._slots[placeholder.untyped_storage()] = slot
        return placeholder

    def _allocate(self, buffer: Buffer, slot: int | None = None) -> Tensor:
        slot = len(self.inputs) + len(self._buffers) if slot is None else slot
        self._buffers[slot] = max(buffer, self._buffers.get(slot, buffer), key=Buffer.size)
        return self._in_slot(slot, torch.empty(buffer.shape, dtype=buffer.dtype, device="meta"))

    def empty(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        return self._allocate(Buffer(shape, dtype or self.dtype, zeroed=False))

    def zeros(self, *shape: int) -> Tensor:
        return self._allocate(Buffer(shape, self.dtype, zeroed=True))

    def scratch(self, name: str, *shape: int) -> Tensor:
        """Return a buffer that takes over the memory of the last one with this name."""
        slot = self._reused.setdefault(name, len(self.inputs) + len(self._buffers))
        return self._allocate(Buffer(shape, self.dtype, zeroed=False), slot)

    def constant(
        self, key: Hashable, build: Callable[[], Array], dtype: torch.dtype | None = None
    ) -> Tensor:
        """Return a host array on the device, where all calls on this scan share it."""
        return self._scan.on_device(key, build, dtype or self.dtype, self.device)

    def uploaded(self, array: Tensor) -> Tensor:
        """Return a `constant` that is known by its values.

        It outlives this recording, as a CUDA graph that captured the call may still read it.
        """
        digest = hashlib.blake2b(array.numpy().tobytes()).digest()
        return self.constant((array.shape, digest), lambda: array)

    def _place(self, tensor: Tensor) -> Place | None:
        slot = self._slots.get(tensor.untyped_storage())
        if slot is None and tensor.device != self.device:
            raise TypeError(f"a kernel got a tensor on {tensor.device} that is no placeholder")
        return None if slot is None else Place(slot, int(tensor.storage_offset()))

    def launch(
        self,
        function: Any,
        blocks: Blocks,
        programs: Callable[[int], int],
        *arguments: Any,
        updates: int = 0,
        **constants: Any,
    ) -> None:
        """Note a launch on a grid of programs(BLOCK). With many `updates`, BLOCK is tuned."""
        launch = plan_launch(function, blocks, programs, updates, constants)
        check_counts(function, max(launch.programs.values()), arguments)
        filled = [self._place(a) or a if isinstance(a, Tensor) else a for a in arguments]
        self._steps.append(Step(launch, filled))

    def finish(self, *results: Tensor) -> Replay:
        """Return the replay that gives these results, which are buffers or views of them."""
        places = [(self._slots[result.untyped_storage()], result) for result in results]
        return Replay(len(self.inputs), list(self._buffers.values()), self._steps, places)


def _record(function: Any, tensors: list[Tensor], scan: Scan, options: tuple[Any, ...]) -> Replay:
    recorder = Recorder(tensors, scan)
    inputs = recorder.inputs
    if scan.moved is not None:
        inputs, scan = inputs[:-1], scan.with_moved(inputs[-1])
    results = function(recorder, *inputs, scan, *options)
    return recorder.finish(*(results if isinstance(results, tuple) else [results]))


def _new_shelf() -> Callable[[Hashable], list[Replay]]:
    """Return a bounded, thread-safe store, which hands out one list for each key."""
    return lru_cache(_MOST_REPLAYS)(lambda _: [])


def recorded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Turn function(recorder, *tensors, scan, *options) into a call that takes no recorder.

    The tensors must be contiguous. `scan.moved` becomes a placeholder too. The function runs once
    for each scan, options, device, and the tensors' shapes, types and alignments.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        tensors = [x for x in arguments if isinstance(x, Tensor)]
        scan, options = arguments[len(tensors)], arguments[len(tensors) + 1 :]
        if scan.moved is not None:
            tensors.append(scan.moved)
        forms = [(x.shape, x.dtype, x.data_ptr() % 16) for x in tensors]
        kept = scan.cached("replays", _new_shelf)((function, options, tensors[0].device, *forms))
        if not kept:
            kept.append(_record(function, tensors, scan, options))
        return kept[0](tensors)

    return call
