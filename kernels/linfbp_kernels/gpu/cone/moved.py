"""List a sweep of moved or picked views on the device, as plans.py and chunk.py do.

PyTorch would take hundreds of launches for that. Here a program takes one view, in float64.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from ...cone import plans
from ...cone.sweep import ROWS_BEFORE, Sweep
from ..launch import VIEW_BLOCKS, kernel
from ..recording import Recorder
from .chunk import (
    INDEX,
    VIEW_SIZE,
    Chunk,
    Linear,
    Matrix,
    View,
    all_planes,
    all_views,
    load_view,
    store_direction,
    store_view,
)
from .positions import main_axis
from .vectors import combined, dot, inverse, load_three

_NEARLY = constexpr(plans.NEARLY)


@triton.jit
def _for_table(rows: tl.tuple, numbers: tensor) -> tl.tuple:
    """Do as `sweep.for_table` does. `numbers` has a plane's middle, and the pieces a bin."""
    row, position, count = load_three(numbers, 1)
    up = combined(rows[0], 1.0, rows[2], row)
    across = combined(rows[1], count, rows[2], position * count)
    return Matrix(
        Linear(up[0], up[1], up[2]),
        Linear(across[0], across[1], across[2]),
        Linear(rows[2][0], rows[2][1], rows[2][2]),
    )


@triton.jit
def _span(
    to_rays: tl.tuple, axis: constexpr, n_rows: int, n_bins: int, BLOCK: constexpr
) -> tl.tuple:
    """Bound the bins in which some ray may run along this axis."""
    first, end = tl.full((BLOCK,), n_bins, tl.int32), tl.zeros((BLOCK,), tl.int32)
    for start in range(0, n_bins, BLOCK):
        n = tl.minimum(start + tl.arange(0, BLOCK), n_bins - 1)
        b, least = (2 * n - (n_bins - 1)).to(tl.float64) * 0.5, tl.zeros((BLOCK,), tl.float64)
        for each in tl.static_range(3):
            level = tl.abs(to_rays[each][1] * b + to_rays[each][2])
            swing = tl.abs(to_rays[each][0]) * tl.cast(n_rows - 1, tl.float64) * 0.5
            least = tl.maximum(least, level - swing)
            if each == axis:
                most = level + swing
        possible = most >= least * _NEARLY
        first = tl.where(possible, tl.minimum(first, n), first)
        end = tl.where(possible, n + 1, end)
    return tl.min(first), tl.maximum(tl.min(first), tl.max(end))


@kernel
def _list_views(
    source: tensor,
    numbers: tensor,
    views: tensor,
    every_view: int,
    n_layers: int,
    n_columns: int,
    LAYERS: constexpr,
    AXIS: constexpr,
    COLUMNS: constexpr,
    VOXELS: constexpr,
    BLOCK: constexpr,
) -> None:
    """List a view for a sweep, which takes the volume's axes as LAYERS, AXIS and COLUMNS."""
    index = tl.program_id(0).to(tl.int64)
    first, listed = source + 12 * index, views + VIEW_SIZE * index
    by_axis = load_three(first, 4), load_three(first + 1, 4), load_three(first + 2, 4)
    origin = load_three(first + 3, 4)
    zero = tl.zeros_like(origin[0])
    middle: tl.tuple = ()
    change: tl.tuple = ()
    if VOXELS:
        for row in tl.static_range(3):
            middle += ((by_axis[LAYERS][row], by_axis[COLUMNS][row], origin[row]),)
            change += ((zero, zero, by_axis[AXIS][row]),)
        looks = main_axis((tl.abs(by_axis[0][2]), tl.abs(by_axis[1][2]), tl.abs(by_axis[2][2])))
        start, stop = 0, tl.where((looks == AXIS) | (every_view != 0), n_columns, 0)
    else:
        to_rays = inverse(by_axis[0], by_axis[1], by_axis[2])
        along, sides = to_rays[AXIS], (to_rays[LAYERS], to_rays[COLUMNS])
        for row in tl.static_range(2):
            middle += (combined(along, -dot(sides[row], origin), sides[row], dot(along, origin)),)
        middle += (along,)
        change += (sides[0], sides[1], (zero, zero, zero))
        start, stop = _span(to_rays, AXIS, n_layers, n_columns, BLOCK)
        for axis in tl.static_range(3):
            store_direction(listed, axis, to_rays[axis], tl.load(numbers + 3 + axis))
    store_view(
        listed, View(_for_table(middle, numbers), _for_table(change, numbers), start, stop, index)
    )


@kernel
def _mark_planes(
    source: tensor,
    views: tensor,
    planes: tensor,
    n_views: int,
    n_planes: int,
    VOXELS: constexpr,
    BLOCK: constexpr,
) -> None:
    """Copy the planes in `source`, and mark as unused those that no span reaches."""
    plane = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    used = tl.zeros((BLOCK,), tl.int32)
    for first in range(0, 1 if VOXELS else n_views, BLOCK):
        index = tl.minimum(plane if VOXELS else first + tl.arange(0, BLOCK), n_views - 1)
        view = load_view(views + index.to(tl.int64) * VIEW_SIZE)
        used |= (view.start < view.stop).to(tl.int32)
    for k in tl.static_range(3):
        tl.store(
            planes + 4 * plane + k,
            tl.load(source + 4 * plane + k, plane < n_planes),
            plane < n_planes,
        )
    tl.store(planes + 4 * plane + 3, used if VOXELS else tl.max(used), plane < n_planes)


@kernel
def _pick_views(source: tensor, own_views: tensor, views: tensor, BLOCK: constexpr) -> None:
    """Copy the listed view that `source` names, and give it the index of its new place."""
    index = tl.program_id(0).to(tl.int64)
    for first in tl.static_range(0, VIEW_SIZE, BLOCK):
        k = first + tl.arange(0, BLOCK)
        numbers = tl.load(own_views + tl.load(source + index) * VIEW_SIZE + k, k < VIEW_SIZE)
        numbers = tl.where(k == INDEX, index.to(numbers.dtype), numbers)
        tl.store(views + index * VIEW_SIZE + k, numbers, k < VIEW_SIZE)


def _picked_views(recorder: Recorder, sweep: Sweep, picks: Tensor) -> Tensor:
    views = recorder.empty(len(picks), VIEW_SIZE.value)
    own_views = recorder.constant(("all views", sweep.axis), lambda: all_views(sweep))
    recorder.launch(_pick_views, VIEW_BLOCKS, lambda _: len(views), picks, own_views, views)
    return views


def _moved_views(recorder: Recorder, sweep: Sweep, coeffs: Tensor, values: Tensor) -> Tensor:
    (_, rows, _, bins), (n_layers, _, n_columns), pieces = coeffs.shape, values.shape, sweep.pieces
    in_table = (rows - 1) / 2 + ROWS_BEFORE, (bins - 1) / 2 + pieces.table_shift, pieces.count
    numbers = *in_table, *(() if sweep.rays is None else sweep.rays.spacings)
    views = recorder.empty(len(sweep.spans), VIEW_SIZE.value)
    recorder.launch(
        _list_views,
        VIEW_BLOCKS,
        lambda _: len(views),
        sweep.moved,
        recorder.constant(("listing", numbers), lambda: numbers, torch.float64),
        *(views, int(sweep.every_view), n_layers, n_columns),
        **dict(zip(("LAYERS", "AXIS", "COLUMNS"), plans.ORDERS[sweep.axis], strict=True)),
        VOXELS=sweep.views_are_planes,
    )
    return views


def listed_on_device(recorder: Recorder, sweep: Sweep, coeffs: Tensor, values: Tensor) -> Chunk:
    """Return a whole sweep as one chunk. The kernels skip the views with empty spans."""
    if sweep.picks is None:
        views = _moved_views(recorder, sweep, coeffs, values)
    else:
        views = _picked_views(recorder, sweep, sweep.picks)
    n_planes = coeffs.shape[2]
    planes = recorder.empty(n_planes, 4)
    recorder.launch(
        _mark_planes,
        VIEW_BLOCKS,
        lambda block: triton.cdiv(n_planes, block),
        *(recorder.uploaded(all_planes(sweep, n_planes)), views, planes, len(views), n_planes),
        VOXELS=sweep.views_are_planes,
    )
    return Chunk(recorder, sweep, views, planes, planes[:0])
