"""Cast backprojection and Joseph projection as the same sweep of lines over points.

In backprojection the lines are views and the points are pixels. In Joseph's projection the lines
are image rows, read by linear interpolation, and the points are rays: a ray crosses row i at
intercept + slope · i, which is a parallel-beam position.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from ..pieces import EXTRA_CELLS, LINEAR_INTERPOLATION, Pieces
from ..rays import Crossings, crossings, rays_at
from ..scan import Scan
from ..symmetry import Symmetry
from ..views import PARALLEL, Array, Floats, Views, rescale_positions
from .loops import TILE_POINTS, TILE_SIDE
from .tables import Sources
from .tiles import Grid

Tile = tuple[int, int, int, int]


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


def _ray_tiles(chosen: Array) -> list[list[Tile]]:
    """Round the chosen rays. Tiles are wide, so that neighbours fall in different cells."""
    n_views, n_bins = chosen.shape
    width = min(n_bins, 6 * TILE_SIDE)
    height = TILE_POINTS // width
    padded = np.pad(chosen, ((0, -n_views % height), (0, -n_bins % width)))
    blocks: Array = padded.reshape(-1, height, padded.shape[1] // width, width).swapaxes(1, 2)
    down, across = np.nonzero(blocks.any((2, 3)))
    rows, columns = blocks.any(3)[down, across], blocks.any(2)[down, across]
    tiles = np.stack(
        [
            down * height + rows.argmax(1),
            (down + 1) * height - rows[:, ::-1].argmax(1),
            across * width + columns.argmax(1),
            (across + 1) * width - columns[:, ::-1].argmax(1),
        ],
        axis=1,
    )
    return [[tile] for tile in tiles.tolist()]


def _lines_as_views(n_lines: int, length: int) -> Floats:
    """Line m meets the point (slope, intercept) at the position m · slope + intercept."""
    m, zero = np.arange(n_lines) - (n_lines - 1) / 2, np.zeros(n_lines)
    one, middle = zero + 1, zero + (length - 1) / 2
    return np.asarray(Views(m, one, zero, zero, zero, one, origin=middle, scale=one).stacked())


def _projection_plan(
    scan: Scan, symmetry: Symmetry, rays: Crossings, by_columns: bool, slices: int, dtype: str
) -> Plan:
    n_bins = scan.n_bins
    n_lines, length = scan.image_shape[::-1] if by_columns else scan.image_shape
    meets_image = (
        np.abs(rays.intercept) - np.abs(rays.slope) * ((n_lines - 1) / 2) < (length + 1) / 2
    )
    chosen = (rays.by_columns == by_columns) & meets_image
    backwards = np.array([motion.backwards for motion in symmetry.motions])
    starts = np.where(symmetry.groups < 0, -1, symmetry.groups * n_bins + backwards * (n_bins - 1))
    steps = np.where(backwards, -1, 1).tolist()
    points = rays.slope, rays.intercept, chosen * rays.step
    return Plan(
        PARALLEL,
        slices * len(steps),
        _lines(_lines_as_views(n_lines, length), PARALLEL, length, LINEAR_INTERPOLATION, dtype),
        Sources(
            np.arange(n_lines, dtype=np.intp)[:, None],
            np.ones(n_lines, dtype),
            np.zeros(1, np.intp),
        ),
        *_grid(_ray_tiles(chosen), points, starts, steps, slices, scan.n_views * n_bins, dtype),
    )


def projection_plans(scan: Scan, symmetry: Symmetry, slices: int, dtype: str) -> list[Plan]:
    """For the rays that cross every row, and for the others, which cross every column."""
    leaders = scan.views[symmetry.groups[:, 0]]
    lines = rays_at(leaders, scan.kind, np.arange(float(scan.n_bins)))
    rays = crossings(lines, lines.by_columns, scan.pixel_size)
    return [_projection_plan(scan, symmetry, rays, turn, slices, dtype) for turn in (False, True)]
