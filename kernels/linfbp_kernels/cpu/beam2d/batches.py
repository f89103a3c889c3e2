"""Split a batch into groups of slices that share positions, and give each its threads."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...pieces import Pieces
from ...scan import Scan
from ...symmetry import Symmetry, no_symmetry, symmetry_of
from ...views import Array, Floats
from ..threads import run_on_threads

T = TypeVar("T")
_UPDATES_PER_THREAD = 1 << 20  # waking a thread costs about as much as a third of this
_SET_UP_VIEWS = 24  # tiling an image and its table take about as long as this many views
LONG_UPDATES = 1 << 28  # take a thread from a tenth of a second to a second
MOST_COPIES, MOST_LANES = 8, 16  # even in two registers, sixteen lanes share more than eight do


class Group(NamedTuple):
    """These slices of a batch share their positions, and fill the lanes of one sweep."""

    items: slice
    scan: Scan  # with this group's views as `views`
    given: Scan  # as the call gave it
    symmetry: Symmetry
    dtype: str
    threads: int = 1

    @property
    def size(self) -> int:
        return int(self.items.stop - self.items.start)

    @property
    def lanes(self) -> int:
        return self.size * len(self.symmetry.motions)

    @property
    def leaders(self) -> Floats:
        leaders: Floats = self.symmetry.leaders(self.scan.views)
        return leaders

    @property
    def is_long(self) -> bool:
        """Say whether the group takes so long that it should heed Ctrl-C."""
        return self.scan.updates * self.size > LONG_UPDATES * self.threads

    def in_lanes(self, images: Array) -> list[Array]:
        """Return each lane's turned or mirrored view of its image, without copying."""
        return [motion.orient(image) for image in images for motion in self.symmetry.motions]

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        return self.scan.cached(
            (key, self.size, self.symmetry.motions, self.dtype, self.threads), build
        )

    def shared(self, key: Hashable, build: Callable[[], T]) -> T:
        """Keep what does not depend on the views, so that moved ones find it too."""
        return self.given.cached((key, self.symmetry.motions, self.dtype), build)


def _geometries(scan: Scan, data: Array, pieces: Pieces, copies: int) -> Iterator[Group]:
    """Yield one group for each distinct geometry of the batch."""
    batch, dtype = len(data), data.dtype.name
    if scan.moved is None:
        symmetry = symmetry_of(scan, pieces, dtype, copies, shifts=True)
        yield Group(slice(0, batch), scan, scan, symmetry, dtype)
        return
    # Moved views are not searched for symmetry, which would take longer than it saves.
    size, plain = batch // len(scan.moved), no_symmetry(scan)
    for k, views in enumerate(scan.moved.numpy()):
        own = replace(scan, views=views, moved=None, _kept={})
        yield Group(slice(k * size, (k + 1) * size), own, scan, plain, dtype)


class Packing(NamedTuple):
    """This says how an operator fills the lanes of its sweeps."""

    copies: int = MOST_COPIES  # the most symmetric views of one slice
    most_lanes: int = MOST_LANES
    # Whether a group with some empty lanes is quicker than smaller groups that are full.
    pads: Callable[[Group], bool] = lambda _: False


def _in_lanes(whole: Group, packing: Packing, is_whole_batch: bool) -> Iterator[Group]:
    """Split a group into parts of 1, 2, 4 or more lanes. The last may reach past the batch."""
    start, size = whole.items.start, max(packing.most_lanes // len(whole.symmetry.motions), 1)
    while (left := whole.items.stop - start) > 0:
        part = whole._replace(items=slice(start, start + size))
        if size <= left or (size < 2 * left and is_whole_batch and packing.pads(part)):
            yield part
            start += size
        else:
            size //= 2


def rounded_up(count: int) -> int:
    """Return the least power of two that is at least `count`."""
    return 1 << (max(count, 1) - 1).bit_length()


def map_batch(
    scan: Scan,
    source: Array,
    pieces: Pieces,
    run: Callable[[Group, Array, Array], None],
    packing: Packing,
    shape: tuple[int, ...],
    allocate: Callable[..., Array] = np.zeros,
) -> Tensor:
    """Call `run` with each group's inputs and outputs, and return the outputs, of `shape` each."""
    left = len(source) % MOST_LANES
    target = allocate((len(source) - left + (left and rounded_up(left)), *shape), source.dtype)

    def run_group(group: Group) -> None:
        inputs = source[group.items]
        if empty := group.size - len(inputs):
            inputs = np.concatenate([inputs, np.zeros((empty, *inputs.shape[1:]), inputs.dtype)])
        run(group, inputs, target[group.items])

    over_batch(scan, source, pieces, run_group, packing)
    target.resize((len(source), *shape), refcheck=False)  # frees the empty lanes without a copy
    return torch.from_numpy(target)


def over_batch(
    scan: Scan, data: Array, pieces: Pieces, run: Callable[[Group], None], packing: Packing
) -> None:
    """Call `run` on each group of the batch.

    Small groups get a thread each, and a large one gets them all.
    """
    available = torch.get_num_threads()
    wholes = _geometries(scan, data, pieces, packing.copies)
    groups = (
        part for whole in wholes for part in _in_lanes(whole, packing, whole.size == len(data))
    )
    small = list(groups) if scan.updates < 4 * _UPDATES_PER_THREAD else []
    if len(small) >= available > 1:
        remaining = iter(small)

        def take_groups() -> None:
            for group in remaining:
                run(group)

        run_on_threads(available, take_groups)
        return
    for group in small or groups:
        useful = (
            (scan.updates + _SET_UP_VIEWS * math.prod(scan.image_shape))
            * group.size
            // _UPDATES_PER_THREAD
        )
        run(group._replace(threads=max(1, min(available, useful))))


def by_geometry(scan: Scan, parts: dict[int, Array]) -> Array:
    """Stack the groups' gradients in order, and sum them if they share one geometry."""
    ordered = np.stack([parts[start] for start in sorted(parts)])
    return ordered if scan.per_sample else ordered.sum(0, keepdims=True)
