"""Find where a point meets a plane, in inlined functions that the cone's kernels share."""

from typing import NamedTuple

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from ... import views
from ...cone import plans, scan
from ..inlined import reciprocal_of, sine
from .chunk import Linear, Matrix, load_bend, load_direction

FLAT = constexpr(views.FLAT)
_AHEAD = constexpr(plans.AHEAD)
_SLICE, _ROW, _COLUMN = map(constexpr, (scan.SLICE, scan.ROW, scan.COLUMN))


class Place(NamedTuple):
    row: tensor
    position: tensor
    reciprocal: tensor  # of `along`


@triton.jit
def _row_at(middle: tl.tuple, change: tl.tuple, n: tensor, SLOPES: constexpr) -> tl.tuple:
    by_layer, by_column = middle.by_layer, middle.by_column
    if SLOPES:
        by_layer = tl.fma(change.by_layer, n, by_layer)
        by_column = tl.fma(change.by_column, n, by_column)
    return Linear(by_layer, by_column, tl.fma(change.middle, n, middle.middle))


@triton.jit
def matrix_at(view: tl.tuple, n: tensor, VOXELS: constexpr) -> tl.tuple:
    """Return a view's matrix for the volume's layer n, without the changes that are always zero."""
    middle, change = view.middle, view.change
    along = middle.along
    if VOXELS:
        along = _row_at(along, change.along, n, False)
    up = _row_at(middle.up, change.up, n, not VOXELS)
    return Matrix(up, _row_at(middle.across, change.across, n, not VOXELS), along)


@triton.jit
def value_at(row: tl.tuple, k: tensor, b: tensor, LEVEL: constexpr) -> tensor:
    value = tl.fma(row.by_column, b, row.middle)
    if not LEVEL:
        value = tl.fma(row.by_layer, k, value)
    return value


@triton.jit
def locate(matrix: tl.tuple, k: tensor, b: tensor, UPRIGHT: constexpr) -> tl.tuple:
    """Return the place of layer k in column b. If upright, only its row has the shape of k."""
    reciprocal = reciprocal_of(value_at(matrix.along, k, b, UPRIGHT), SIGNED=True)
    position = value_at(matrix.across, k, b, UPRIGHT) * reciprocal
    if UPRIGHT:
        row = tl.fma(
            matrix.up.by_layer * reciprocal, k, value_at(matrix.up, k, b, True) * reciprocal
        )
    else:
        row = value_at(matrix.up, k, b, False) * reciprocal
    return Place(row, position, reciprocal)


@triton.jit
def arc_bin(bend: tl.tuple, b: tensor) -> tl.tuple:
    """Return sin α and cos α - 1 for this bin of an arc."""
    angle = bend.angle + b * bend.step
    half_sine = sine(0.5 * angle)
    return sine(angle), -2 * half_sine * half_sine


@triton.jit
def main_axis(ways: tl.tuple) -> tensor:
    """Do as `plans.main_axes` does, given a direction's magnitude along each axis."""
    ahead = tl.full(ways[0].shape, _AHEAD, ways[0].dtype)
    by_columns = ways[_COLUMN] > ahead * ways[_ROW]
    steep = ways[_SLICE] > ahead * tl.maximum(ways[_ROW], ways[_COLUMN])
    return tl.where(steep, _SLICE, tl.where(by_columns, _COLUMN, _ROW))


@triton.jit
def ray_step(view: tensor, k: tensor, b: tensor, axis: int, KIND: constexpr) -> tensor:
    """Return the step of the ray in row k and bin b, or 0 if it runs along another axis."""
    if KIND != FLAT:
        bend = load_bend(view)
        b, fall = arc_bin(bend, b)
        bends = bend.by_slice * fall, bend.by_row * fall, bend.by_column * fall
    ways: tl.tuple = ()
    squared = 0.0
    for each in tl.static_range(3):
        direction, spacing = load_direction(view, each)
        way = value_at(direction, k, b, False)
        if KIND != FLAT:
            way += bends[each]
        way = tl.abs(way)
        ways += (way,)
        squared += (way * spacing) * (way * spacing)
    main = main_axis(ways)
    way = tl.where(main == _COLUMN, ways[_COLUMN], ways[_ROW])
    way = tl.where(main == _SLICE, ways[_SLICE], way)
    return tl.where(main == axis, tl.sqrt(squared) / way, 0.0)
