"""Record the launches of a sweep, with its planes in chunks to bound their table."""

import math
from collections.abc import Iterator

from torch import Tensor

from ...cone import ConeScan
from ...cone.sweep import Sweep, centred, plane_runs
from ...runs import runs
from ..recording import Recorder
from . import tables
from .chunk import Chunk, listed
from .moved import listed_on_device
from .sweep import add_planes, matrix_gradient
from .sweep_adjoint import fill_table, to_columns

_LEAST_BYTES = 128 << 20


def _budget(sweep: Sweep, coeffs: Tensor, values: Tensor) -> int:
    """Return how many numbers a table or a copy of rays may hold.

    Each costs a pass over the other's data, so both grow to a quarter of a large volume.
    """
    volume = values if sweep.views_are_planes else coeffs
    return max(_LEAST_BYTES // volume.itemsize, volume.numel() // 4)


def _chunks(recorder: Recorder, whole: Chunk, coeffs: Tensor, budget: int) -> Iterator[Chunk]:
    shape = tables.plane_shape(coeffs, whole.sweep.pieces)
    if math.prod(shape) >= 2**31:  # offsets within a plane have 32 bits
        raise ValueError(
            f"a plane of {coeffs.shape[1]} x {coeffs.shape[3]} values is too large for this basis "
            "on a GPU; use fewer functions, or fewer rows at a time"
        )
    for run in plane_runs(whole.groups, len(whole.planes), budget // math.prod(shape)):
        views = whole.views[run] if whole.sweep.views_are_planes else whole.views
        table = recorder.scratch("table", run.stop - run.start, *shape)
        yield whole._replace(views=views, planes=whole.planes[run], table=table)


class Sweeper:
    """This is a `cone.sweep.Sweeper`. It lists a sweep once for all the items that share it."""

    GATHERS, SLAB = True, 32  # a program takes all the views of its slab, so that must be thin

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._lists: dict[int, Chunk] = {}

    def listed(self, sweep: Sweep, coeffs: Tensor, values: Tensor) -> Chunk:
        """Return a whole sweep as one chunk, which has no table yet."""
        if id(sweep) not in self._lists:  # a chunk keeps its sweep alive
            n_planes = len(sweep.spans) if sweep.views_are_planes else coeffs.shape[2]
            self._lists[id(sweep)] = (
                listed(self._recorder, sweep, n_planes)
                if sweep.moved is None and sweep.picks is None
                else listed_on_device(self._recorder, sweep, coeffs, values)
            )
        return self._lists[id(sweep)]

    def zeros(self, like: Tensor, *shape: int) -> Tensor:
        return self._recorder.zeros(*shape)

    def add_forward(self, sweep: Sweep, coeffs: Tensor, values: Tensor) -> None:
        whole = self.listed(sweep, coeffs, values)
        if not len(whole.views):
            return
        for chunk in _chunks(self._recorder, whole, coeffs, _budget(sweep, coeffs, values)):
            tables.fill(chunk, coeffs)
            add_planes(chunk, values)

    def add_transposed(self, sweep: Sweep, coeffs: Tensor, values: Tensor) -> None:
        whole = self.listed(sweep, coeffs, values)
        budget, count = _budget(sweep, coeffs, values), len(whole.views)
        at_once = count if sweep.views_are_planes else budget // values[:, 0].numel()
        for run in runs(count, at_once):
            part = whole._replace(views=whole.views[run])
            by_column = to_columns(part, values)
            for chunk in _chunks(self._recorder, part, coeffs, budget):
                fill_table(chunk, by_column, coeffs.shape[1], coeffs.shape[3])
                tables.add_to_coeffs(chunk, coeffs)


def sweep_gradient(scan: ConeScan, sweep: Sweep, coeffs: Tensor, values: Tensor) -> Tensor:
    """Return the gradient of ⟨values, forward(coeffs)⟩ for the matrices."""
    assert sweep.moved is not None
    inputs = [coeffs, values, sweep.moved]
    recorder = Recorder(inputs, scan)
    planes, points, moved = recorder.inputs
    whole = Sweeper(recorder).listed(sweep._replace(moved=moved), planes, points)
    gradient = recorder.empty(coeffs.shape[2], values.shape[1], 3, 3)
    for chunk in _chunks(recorder, whole, planes, _budget(sweep, coeffs, values)):
        tables.fill(chunk, planes)
        matrix_gradient(chunk, points, gradient)
    layers = values.shape[1] if sweep.views_are_planes else coeffs.shape[2]
    return sweep.fold(recorder.finish(gradient)(inputs), centred(layers, sweep.matrices))
