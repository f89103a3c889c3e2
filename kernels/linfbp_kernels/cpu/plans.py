"""Cast backprojection and Joseph projection as the same sweep of lines over points.

In backprojection the lines are views and the points are pixels. In Joseph's projection the lines
are image rows, read by linear interpolation, and the points are rays: a ray crosses row i at
intercept + slope · i, which is a parallel-beam position.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..pieces import EXTRA_CELLS, LINEAR_INTERPOLATION, Pieces
from ..scan import PARALLEL, Floats, Scan, ray_equations, rescale_positions
from .loops import TILE_POINTS, TILE_SIDE
from .symmetry import Symmetry

Array = NDArray[Any]
Tile = tuple[int, int, int, int]


class Grid(NamedTuple):
    """The points, in the order of the sweep kernel's arguments.

    For a lane, point (i, j) is element row_starts[i, lane] + j * column_steps[lane] of the flat
    values. A negative start or a zero weight leaves it out.
    """

    tiles: Array
    p: Array
    q: Array
    weights: Array
    row_starts: Array
    column_steps: Array


class Sources(NamedTuple):
    """Which row of the coefficients each line holds in each lane of a slice, and how."""

    views: Array
    view_weights: Array
    backwards: Array


@dataclass(frozen=True)
class Plan:
    kind: int
    lanes: int
    lines: Array
    sources: Sources
    grid: Grid
    tile_sets: Array  # (sets, 2): runs of tiles that no other run's lanes write into


def _lines(views: Floats, kind: int, n_bins: int, pieces: Pieces, dtype: str) -> Array:
    """The views with a record's index as the position of its middle, and the last index."""
    views = rescale_positions(views, kind, pieces.table_shift - 0.5 / pieces.count, pieces.count)
    last = np.full((len(views), 1), (n_bins + EXTRA_CELLS) * pieces.count - 1)
    return np.hstack([views, last]).astype(dtype)


def _grid(
    tile_sets: list[list[Tile]],
    points: tuple[Array, ...],
    starts: Array,
    steps: list[int],
    slices: int,
    slice_size: int,
    dtype: str,
) -> tuple[Grid, Array]:
    shape = np.broadcast_shapes(*(array.shape for array in points))
    # A spare column keeps every array strided, so that Numba compiles one signature.
    p, q, weights = (
        np.broadcast_to(np.pad(array.astype(dtype), ((0, 0), (0, 1)))[:, :-1], shape)
        for array in points
    )
    row_starts = np.hstack(
        [np.where(starts < 0, -1, starts + k * slice_size) for k in range(slices)]
    )
    tiles = np.array([tile for tiles in tile_sets for tile in tiles], np.intp).reshape(-1, 4)
    bounds = np.cumsum([0, *map(len, tile_sets)])
    grid = Grid(
        tiles,
        p,
        q,
        weights,
        np.ascontiguousarray(row_starts, np.intp),
        np.array(steps * slices, np.intp),
    )
    return grid, np.stack([bounds[:-1], bounds[1:]], axis=1)


def _symmetric_spans(length: int) -> list[tuple[int, int]]:
    """Spans of at most TILE_SIDE that a flip maps onto each other."""
    outer = list(range(0, length // 2 + 1, TILE_SIDE))
    if length - 2 * outer[-1] > TILE_SIDE:
        outer.append(outer[-1] + (length - 2 * outer[-1]) // 3)
    return list(pairwise(sorted({*outer, *(length - edge for edge in outer)})))


def backprojection_plan(
    scan: Scan, symmetry: Symmetry, pieces: Pieces, slices: int, dtype: str
) -> Plan:
    height, width = scan.image_shape
    orbits = defaultdict(list)
    for rows, columns in product(_symmetric_spans(height), _symmetric_spans(width)):
        margins = min(rows[0], height - rows[1]), min(columns[0], width - columns[1])
        orbits[tuple(sorted(margins))].append((*rows, *columns))

    starts, steps = [], []
    for motion in symmetry.motions:
        corner = (motion.row_sign < 0) * (height - 1) * width + (motion.column_sign < 0) * (
            width - 1
        )
        down, right = motion.row_sign * width, motion.column_sign
        if motion.transposed:
            down, right = right, down
        starts.append(corner + down * np.arange(height))
        steps.append(right)

    i, j = np.arange(height) - (height - 1) / 2, np.arange(width) - (width - 1) / 2
    points = i[:, None], j[None], np.ones((1, 1))
    backwards = np.array([motion.backwards for motion in symmetry.motions], np.intp)
    return Plan(
        scan.kind,
        slices * len(steps),
        _lines(scan.views[symmetry.groups[:, 0]], scan.kind, scan.n_bins, pieces, dtype),
        Sources(symmetry.groups, scan.view_weights.astype(dtype), backwards),
        *_grid(
            list(orbits.values()), points, np.stack(starts, 1), steps, slices, height * width, dtype
        ),
    )


def projection_plan(
    scan: Scan, symmetry: Symmetry, by_columns: bool, slices: int, dtype: str
) -> Plan:
    """The rays that cross every row, or the others, which cross every column."""
    n_bins = scan.n_bins
    leaders = scan.views[symmetry.groups[:, 0]]
    alpha, beta, gamma = ray_equations(leaders, scan.kind, np.arange(float(n_bins)))
    chosen = (np.abs(alpha) > np.abs(beta)) == by_columns
    n_lines, length = scan.image_shape
    if by_columns:
        alpha, beta, n_lines, length = beta, alpha, length, n_lines
    slope, intercept = -alpha * beta, -gamma * beta  # β is ±1 in the chosen rays
    chosen &= np.abs(intercept) - np.abs(slope) * (n_lines - 1) / 2 < (length + 1) / 2
    step_lengths = chosen * scan.pixel_size * np.hypot(alpha, beta)

    # Tiles are wide, so that neighbouring points fall in different cells of a row.
    tile_width = min(n_bins, 6 * TILE_SIDE)
    tile_height = TILE_POINTS // tile_width
    tile_sets = []
    for top, left in product(range(0, len(leaders), tile_height), range(0, n_bins, tile_width)):
        rows, columns = np.nonzero(chosen[top : top + tile_height, left : left + tile_width])
        if len(rows):
            rows, columns = rows + top, columns + left
            tile_sets.append([(rows.min(), rows.max() + 1, columns.min(), columns.max() + 1)])

    backwards = np.array([motion.backwards for motion in symmetry.motions])
    starts = np.where(symmetry.groups < 0, -1, symmetry.groups * n_bins + backwards * (n_bins - 1))
    steps = np.where(backwards, -1, 1).tolist()
    rows_as_views = np.tile([0, 1, 0, 0, 0, 1, (length - 1) / 2, 1], (n_lines, 1))
    rows_as_views[:, 0] = np.arange(n_lines) - (n_lines - 1) / 2
    points = slope, intercept, step_lengths
    return Plan(
        PARALLEL,
        slices * len(steps),
        _lines(rows_as_views, PARALLEL, length, LINEAR_INTERPOLATION, dtype),
        Sources(
            np.arange(n_lines, dtype=np.intp)[:, None],
            np.ones(n_lines, dtype),
            np.zeros(1, np.intp),
        ),
        *_grid(tile_sets, points, starts, steps, slices, scan.n_views * n_bins, dtype),
    )
