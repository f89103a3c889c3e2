"""Turn `vectors` into views and take a gradient back, as geometry/frames.py does in PyTorch.

A thread takes one view, in float64. docs/conventions.md names the symbols.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, int64, tensor

from ...scan import Scan
from ...views import LARGEST_RATIO, Views
from ..inlined import ray_block
from ..launch import VIEW_BLOCKS, kernel
from ..recording import Recorder, recorded
from .positions import ARC, PARALLEL, load_view

_LARGEST, _SMALLEST = constexpr(LARGEST_RATIO), constexpr(LARGEST_RATIO**-2)


class _Point(NamedTuple):
    x: tensor
    y: tensor


class _Vectors(NamedTuple):
    source: _Point  # or the ray, in a parallel beam
    centre: _Point
    step: _Point


class _Frame(NamedTuple):
    """A view's detector runs along (cos, sin), which is `axis` over its length."""

    cos: tensor
    sin: tensor
    inverse_length: tensor  # with the sign that turns `axis` the right way
    width: tensor
    offset: tensor
    source_offset: tensor
    radius: tensor
    distance: tensor


@triton.jit
def _load_point(first: tensor) -> tl.tuple:
    return _Point(tl.load(first).to(tl.float64), tl.load(first + 1).to(tl.float64))


@triton.jit
def _load_vectors(first: tensor) -> tl.tuple:
    return _Vectors(_load_point(first), _load_point(first + 2), _load_point(first + 4))


@triton.jit
def _turned(point: tl.tuple, cos: tensor, sin: tensor) -> tl.tuple:
    """Turn a point anticlockwise."""
    return _Point(point.x * cos - point.y * sin, point.x * sin + point.y * cos)


@triton.jit
def _frame(vectors: tl.tuple, KIND: constexpr) -> tl.tuple:
    source, centre, step = vectors
    one = tl.full(step.x.shape, 1, tl.float64)
    if KIND == PARALLEL:
        axis, side = _Point(-source.y, source.x), one
    else:
        facing = (centre.y - source.y) * step.x - (centre.x - source.x) * step.y
        axis, side = step, tl.where(facing > 0, one, tl.where(facing < 0, -one, float("nan")))
    inverse = side / tl.sqrt(axis.x * axis.x + axis.y * axis.y)
    cos, sin = axis.x * inverse, axis.y * inverse
    source, centre = _turned(source, cos, -sin), _turned(centre, cos, -sin)
    if KIND == PARALLEL:
        lengths = centre.x, 0 * one, one, one
    else:
        lengths = centre.x - source.x, source.x, -source.y, centre.y - source.y
    width = _turned(step, cos, -sin).x
    return _Frame(cos, sin, inverse, width, lengths[0], lengths[1], lengths[2], lengths[3])


@triton.jit
def _factors(frame: tl.tuple, KIND: constexpr) -> tl.tuple:
    """Return what turns s into `across`, and d into `along`."""
    to_along = 1 / frame.radius
    return to_along if KIND == ARC else to_along * frame.distance / frame.width, to_along


@triton.jit
def _view(frame: tl.tuple, grid: tensor, n_bins: int, KIND: constexpr) -> tl.tuple:
    pixel, cos, sin = tl.load(grid), frame.cos, frame.sin
    middle = _turned(_load_point(grid + 1), cos, -sin)
    to_across, to_along = _factors(frame, KIND)
    one = tl.full(cos.shape, 1, tl.float64)
    if KIND == PARALLEL:
        along = 0 * one, 0 * one, one
    else:
        along = (
            -pixel * cos * to_along,
            -pixel * sin * to_along,
            (frame.radius + middle.y) * to_along,
        )
    return Views(
        -pixel * sin * to_across,
        pixel * cos * to_across,
        (middle.x - frame.source_offset) * to_across,
        along[0],
        along[1],
        along[2],
        tl.cast(n_bins - 1, tl.float64) * 0.5 - frame.offset / frame.width,
        frame.distance / frame.width if KIND == ARC else one,
    )


@triton.jit
def _is_usable(frame: tl.tuple, view: tl.tuple, height: int, width: int) -> tensor:
    """Say whether the image lies in front of the source, and the view's numbers are in range."""
    i, j = tl.cast(height + 1, tl.float64) * 0.5, tl.cast(width + 1, tl.float64) * 0.5
    usable = (frame.radius > 0) & (
        view.along_0 > tl.abs(view.along_i) * i + tl.abs(view.along_j) * j
    )
    usable &= (tl.abs(view.across_i) + tl.abs(view.across_j)) * tl.abs(view.scale) > _SMALLEST
    for k in tl.static_range(8):
        usable &= tl.abs(view[k]) < _LARGEST
    return usable


@kernel
def _views_from_vectors(
    source: tensor,
    grid: tensor,
    own_views: tensor,
    views: tensor,
    unusable: tensor,
    n_views: int,
    n_bins: int,
    height: int,
    width: int,
    KIND: constexpr,
    BLOCK: constexpr,
) -> None:
    geometry, _, index = ray_block(1, n_views, BLOCK)
    own = tl.minimum(index, n_views - 1)
    line = geometry * n_views + own
    frame = _frame(_load_vectors(source + 6 * line), KIND)
    view = _view(frame, grid, n_bins, KIND)
    usable = _is_usable(frame, view, height, width)
    for k in tl.static_range(8):
        stand_in = tl.load(own_views + 8 * own + k)
        tl.store(views + 8 * line + k, tl.where(usable, view[k], stand_in), index < n_views)
    tl.store(unusable + line, ~usable, index < n_views)


@kernel
def _gradient_for_vectors(
    gradients: tensor,
    source: tensor,
    grid: tensor,
    target: tensor,
    n_lines: int64,
    n_bins: int,
    KIND: constexpr,
    BLOCK: constexpr,
) -> None:
    """Take the steps of `_view` and `_frame` backwards."""
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    line = tl.minimum(index, n_lines - 1)
    vectors, by = _load_vectors(source + 6 * line), load_view(gradients + 8 * line)
    frame = _frame(vectors, KIND)
    view = _view(frame, grid, n_bins, KIND)
    to_across, to_along = _factors(frame, KIND)
    middle = _turned(_load_point(grid + 1), frame.cos, -frame.sin)

    # These four are the derivatives for the logarithms of the factors, and for the frame's angle.
    by_across = (
        by.across_i * view.across_i + by.across_j * view.across_j + by.across_0 * view.across_0
    )
    by_along = by.along_i * view.along_i + by.along_j * view.along_j + by.along_0 * view.along_0
    by_ratio = by.scale * view.scale if KIND == ARC else by_across  # distance / width
    by_angle = by.across_j * view.across_i - by.across_i * view.across_j
    by_angle += by.across_0 * to_across * middle.y
    by_width = (by.origin * frame.offset / frame.width - by_ratio) / frame.width
    by_offset, zero = -by.origin / frame.width, tl.zeros_like(by_width)
    if KIND == PARALLEL:
        by_source, by_centre = _Point(zero, zero), _Point(by_offset, zero)
    else:
        by_angle += by.along_j * view.along_i - by.along_i * view.along_j
        by_angle -= by.along_0 * to_along * middle.x
        by_radius = (by.along_0 - by_across - by_along) * to_along
        by_centre = _Point(by_offset, by_ratio / frame.distance)
        by_source = _Point(-by.across_0 * to_across - by_offset, -by_radius - by_centre.y)

    by_source = _turned(by_source, frame.cos, frame.sin)
    by_centre = _turned(by_centre, frame.cos, frame.sin)
    by_step = _turned(_Point(by_width, zero), frame.cos, frame.sin)
    by_points = by_source, by_centre, by_step
    for k in tl.static_range(3):  # turning the frame turns each point back
        by_angle += by_points[k].x * vectors[k].y - by_points[k].y * vectors[k].x
    by_axis = _turned(_Point(zero, by_angle * frame.inverse_length), frame.cos, frame.sin)
    if KIND == PARALLEL:
        by_source = _Point(by_source.x + by_axis.y, by_source.y - by_axis.x)
    else:
        by_step = _Point(by_step.x + by_axis.x, by_step.y + by_axis.y)
    by_points = by_source, by_centre, by_step
    for k in tl.static_range(6):
        tl.store(target + 6 * line + k, by_points[k // 2][k % 2], index < n_lines)


def _grid(recorder: Recorder, scan: Scan) -> Tensor:
    return recorder.constant("grid", lambda: [scan.pixel_size, *scan.image_center], torch.float64)


@recorded
def views_from_vectors(recorder: Recorder, vectors: Tensor, scan: Scan) -> tuple[Tensor, Tensor]:
    """Return the views, and which of them are unusable. The scan's own stand in for those."""
    lines = vectors.shape[:2]
    views = recorder.empty(*lines, 8, dtype=torch.float64)
    unusable = recorder.empty(*lines, dtype=torch.int8)
    own_views = recorder.constant("own views", lambda: scan.views, torch.float64)
    recorder.launch(
        _views_from_vectors,
        VIEW_BLOCKS,
        lambda block: len(vectors) * triton.cdiv(scan.n_views, block),
        *(vectors, _grid(recorder, scan), own_views, views, unusable),
        *(scan.n_views, scan.n_bins, *scan.image_shape),
        KIND=scan.kind,
    )
    return views, unusable


@recorded
def gradient_for_vectors(
    recorder: Recorder, by_views: Tensor, vectors: Tensor, scan: Scan
) -> Tensor:
    """Take a gradient for the views back to the vectors, both in float64."""
    gradient, n_lines = recorder.empty(*vectors.shape), len(vectors) * scan.n_views
    recorder.launch(
        _gradient_for_vectors,
        VIEW_BLOCKS,
        lambda block: triton.cdiv(n_lines, block),
        *(by_views, vectors, _grid(recorder, scan), gradient, n_lines, scan.n_bins),
        KIND=scan.kind,
    )
    return gradient
