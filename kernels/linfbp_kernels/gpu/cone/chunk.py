"""List a sweep's views and planes in the arrays that the cone's kernels load."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from ...cone.curves import Bend, Curve
from ...cone.sweep import Sweep, centred, group_bounds
from ..inlined import load_four
from ..recording import Recorder

VIEW_SIZE = constexpr(48)
_CURVE, _PARTNERS = constexpr(32), constexpr(44)  # where these start in a view
INDEX = constexpr(18)


class Chunk(NamedTuple):
    """These planes of a sweep meet these of its views, through `table`."""

    recorder: Recorder
    sweep: Sweep
    views: Tensor  # (views, VIEW_SIZE), as `load_view` reads them
    planes: Tensor  # (planes, 4), as `load_plane` reads them
    table: Tensor  # [plane][row][piece][term]
    groups: Tensor | None = None  # of the listed views, as in `Sweep`


class Linear(NamedTuple):
    """This is one row of a matrix."""

    by_layer: tensor
    by_column: tensor
    middle: tensor


class Matrix(NamedTuple):
    """These are the rows of a matrix of `Sweep`."""

    up: Linear
    across: Linear
    along: Linear


class View(NamedTuple):
    """These are the numbers that `Sweep` has for one view."""

    middle: Matrix
    change: Matrix
    start: tensor  # of its span
    stop: tensor
    index: tensor  # among all views


class Plane(NamedTuple):
    """These are the numbers of one plane."""

    weight: tensor
    index: tensor  # in the coefficients
    centred: tensor  # that index, counted from the middle
    used: tensor  # whether any span reaches it


@triton.jit
def load_view(first: tensor) -> tl.tuple:
    """Load a view. The compiler drops the loads of whatever a kernel does not use."""
    up, across, along = load_four(first), load_four(first + 4), load_four(first + 8)
    slopes, span = load_four(first + 12), load_four(first + 16)
    middle = Matrix(
        Linear(up[0], up[1], up[2]),
        Linear(across[0], across[1], across[2]),
        Linear(along[0], along[1], along[2]),
    )
    change = Matrix(
        Linear(slopes[0], slopes[1], up[3]),
        Linear(slopes[2], slopes[3], across[3]),
        Linear(span[3], span[3], along[3]),
    )
    return View(middle, change, span[0], span[1], span[2].to(tl.int64))


@triton.jit
def store_view(first: tensor, view: tl.tuple) -> None:
    """Do the opposite of `load_view`."""
    change = view.change
    for row in tl.static_range(3):
        own = view.middle[row]
        _store_four(first + 4 * row, (own.by_layer, own.by_column, own.middle, change[row].middle))
    up, across = change.up, change.across
    _store_four(first + 12, (up.by_layer, up.by_column, across.by_layer, across.by_column))
    _store_four(first + 16, (view.start, view.stop, view.index, 0))


@triton.jit
def store_direction(first: tensor, axis: constexpr, row: tl.tuple, spacing: tensor) -> None:
    _store_four(first + 20 + 4 * axis, (row[0], row[1], row[2], spacing))


@triton.jit
def _store_four(first: tensor, values: tl.tuple) -> None:
    for k in tl.static_range(4):
        tl.store(first + k, values[k])


@triton.jit
def load_direction(first: tensor, axis: constexpr) -> tl.tuple:
    """Load the row of `Rays.directions` for one axis, and the voxels' spacing along it."""
    by_row, by_bin, middle, spacing = load_four(first + 20 + 4 * axis)
    return Linear(by_row, by_bin, middle), spacing


@triton.jit
def _curve_numbers(first: tensor) -> tl.tuple:
    return load_four(first + _CURVE), load_four(first + _CURVE + 4), load_four(first + _CURVE + 8)


@triton.jit
def load_curve(first: tensor) -> tl.tuple:
    a, b, c = _curve_numbers(first)
    return Curve(a[0], a[1], a[2], a[3], b[0], b[1], b[2], b[3], c[0], c[1], c[2])


@triton.jit
def load_bend(first: tensor) -> tl.tuple:
    a, b, c = _curve_numbers(first)
    return Bend(a[0], a[1], a[2], a[3], b[0], b[1], b[2], b[3], c[0], c[1])


@triton.jit
def load_partners(first: tensor) -> tl.tuple:
    """Load the first of a view's partners and their end, both counted from the view itself."""
    bounds = load_four(first + _PARTNERS)
    return bounds[0].to(tl.int32), bounds[1].to(tl.int32)


@triton.jit
def load_plane(planes: tensor, plane: tensor) -> tl.tuple:
    weight, index, from_middle, used = load_four(planes + 4 * plane)
    return Plane(weight, index.to(tl.int64), from_middle, used != 0)


def all_views(sweep: Sweep) -> Tensor:
    """Return a sweep's views on the host, as `load_view` reads them."""
    middle, change = sweep.matrices.unbind(1)
    views = middle.new_zeros(len(middle), VIEW_SIZE.value // 4, 4)
    views[:, :3, :3], views[:, :3, 3] = middle, change[..., 2]
    views[:, 3] = change[:, :2, :2].flatten(1)
    views[:, 4, :2], views[:, 4, 2] = sweep.spans, torch.arange(len(views))
    if sweep.rays is not None:
        views[:, 5:8, :3] = sweep.rays.directions
        for axis, spacing in enumerate(sweep.rays.spacings):
            views[:, 5 + axis, 3] = spacing
    views = views.flatten(1)
    if sweep.curves is not None:
        views[:, _CURVE.value : _CURVE.value + sweep.curves.shape[1]] = sweep.curves
    if sweep.groups is not None:
        bounds = torch.stack(group_bounds(sweep.groups), 1) - torch.arange(len(views))[:, None]
        views[:, _PARTNERS.value : _PARTNERS.value + 2] = bounds
    return views


def all_planes(sweep: Sweep, n_planes: int) -> Tensor:
    """Return a sweep's planes on the host, each marked as used."""
    places = centred(n_planes, sweep.view_weights)
    sources = places + (n_planes - 1) / 2 if sweep.sources is None else sweep.sources.to(places)
    ones = torch.ones_like(places)
    weights = sweep.view_weights if sweep.views_are_planes else ones
    return torch.stack([weights, sources, places, ones], 1)


def listed(recorder: Recorder, sweep: Sweep, n_planes: int) -> Chunk:
    """Return a sweep of a geometry's own views as one chunk, less those with empty spans."""
    used, planes = sweep.spans[:, 0] < sweep.spans[:, 1], all_planes(sweep, n_planes)
    views = recorder.uploaded(all_views(sweep)[used])
    planes = recorder.uploaded(planes[used] if sweep.views_are_planes else planes)
    groups = None if sweep.groups is None else sweep.groups[used]
    return Chunk(recorder, sweep, views, planes, planes[:0], groups)
