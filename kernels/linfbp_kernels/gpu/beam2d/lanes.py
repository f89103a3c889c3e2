"""Put planes that share positions side by side, so that one load serves them all.

A lane is a slice, or a symmetric copy of one. A group of lanes is [slice][copy]. A thread may
take a stack of groups, so that the position that it works out serves several loads.
"""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from ...pieces import Pieces
from ...scan import Scan
from ...symmetry import Symmetry, no_symmetry, symmetry_of
from ...views import Array, Floats
from ..recording import Recorder

_MOST_LANES = 4  # floats in one load
_STACKS = 1, 2, 4
_MOST_SUMS = 64  # in a thread's registers
_LEAST_THREADS = 1 << 17  # with fewer, a large GPU has too little to do while loads are under way
_POSITION_COST = 1.5  # in groups


class Lanes(NamedTuple):
    """This says how a batch and its symmetric copies are packed into groups of lanes."""

    recorder: Recorder
    scan: Scan
    symmetry: Symmetry
    batch: int
    width: int  # lanes in a group

    @property
    def copies(self) -> int:
        return len(self.symmetry.motions)

    @property
    def groups(self) -> int:
        return math.ceil(self.batch * self.copies / self.width)

    def stack(self, threads: int, sums: int = 1) -> int:
        """Choose the groups in a stack, given a group's threads and each lane's sums in one."""
        if self.width == 1:  # its groups have geometries of their own, or are only two
            return 1
        sums *= self.width * self.recorder.dtype.itemsize // 4
        fitting = [
            size
            for size in _STACKS
            if size * sums <= _MOST_SUMS and threads * self.stacks(size) >= _LEAST_THREADS
        ]
        return min(fitting, key=lambda size: self.stacks(size) * (size + _POSITION_COST), default=1)

    def stacks(self, size: int) -> int:
        return math.ceil(self.groups / size)

    @property
    def n_lines(self) -> int:
        """Give the number of views that lead a group of symmetric ones."""
        return len(self.symmetry.groups)

    @property
    def view_stride(self) -> int:
        """Give the step between two groups' views, which is 0 if they share a geometry."""
        return self.n_lines * self.scan.per_sample

    def from_views(self, key: Hashable, build: Callable[[Floats], Array]) -> Tensor:
        """Return build(the leading views) on the device, for a scan that is not moved."""
        return self.recorder.constant(
            (key, self._key), lambda: build(self.symmetry.leaders(self.scan.views))
        )

    def indices(self, key: Hashable, build: Callable[[], Array]) -> Tensor:
        return self.recorder.constant((key, self._key), build, torch.int64)

    @property
    def _key(self) -> Hashable:
        return self.symmetry.motions, self.recorder.dtype


def lanes_for(recorder: Recorder, batch: int, scan: Scan, pieces: Pieces) -> Lanes:
    """Fill the lanes with slices or, if the batch leaves some empty, with symmetric copies."""
    plain = scan.cached("no symmetry", lambda: no_symmetry(scan))
    width = _MOST_LANES if batch >= 3 and not scan.per_sample else 1
    lanes = Lanes(recorder, scan, plain, batch, width)
    if scan.moved is not None or batch % _MOST_LANES == 0:
        return lanes
    dtype = "float64" if recorder.dtype == torch.float64 else "float32"
    symmetry = symmetry_of(scan, pieces, dtype, _MOST_LANES)
    shared = lanes._replace(symmetry=symmetry, width=_MOST_LANES)
    return shared if shared.copies > 1 else lanes
