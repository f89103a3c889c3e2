"""Plan a backprojection as a sweep of lines, which are views, over points, which are pixels."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise, product
from typing import NamedTuple

import numpy as np

from ...pieces import EXTRA_CELLS, Pieces
from ...runs import runs
from ...scan import Scan
from ...symmetry import Symmetry
from ...views import Array, Floats, rescale_positions
from ..simd.processor import NARROW
from ..simd.variant import Variant
from .choice import PATCH_COLUMNS
from .tables import Sources
from .tiles import WIDEST_TILE, Grid


@dataclass(frozen=True)
class Lines:
    """A table is made from these views, and from the coefficients that `sources` names."""

    views: Floats  # with a piece's index as the position of its middle
    n_pieces: int
    sources: Sources

    @cached_property
    def numbers(self) -> Array:
        """Give each view's eight numbers and its last piece's index, as the loops take them."""
        last = np.full((len(self.views), 1), self.n_pieces - 1)
        return np.hstack([self.views, last]).astype(self.sources.view_weights.dtype)


class Points(NamedTuple):
    """These are the pixels of a sweep, cut into tiles."""

    grid: Grid
    tile_sets: Array  # (sets, 2): runs of tiles that no other run's lanes write into


def _tile_side(variant: Variant) -> int:
    """Choose a tile's side. With records, it must fit a 32 KB cache with its part of a line."""
    return WIDEST_TILE if variant.window else 24


def _symmetric_spans(length: int, side: int) -> list[tuple[int, int]]:
    """Cut a length into spans of at most `side`, which a flip maps onto each other."""
    outer = list(range(0, length // 2 + 1, side))
    if length - 2 * outer[-1] > side:
        outer.append(outer[-1] + side // 2)
    return list(pairwise(sorted({*outer, *(length - edge for edge in outer)})))


def symmetric_tiles(shape: tuple[int, int], side: int) -> tuple[Array, Array]:
    """Return tiles, (top, bottom, left, right), and the runs of them that any symmetry keeps."""
    (height, width), orbits = shape, defaultdict(list)
    for rows, columns in product(_symmetric_spans(height, side), _symmetric_spans(width, side)):
        margins = min(rows[0], height - rows[1]), min(columns[0], width - columns[1])
        orbits[tuple(sorted(margins))].append((*rows, *columns))
    bounds = np.cumsum([0, *map(len, orbits.values())])
    return np.array([*chain(*orbits.values())], np.intp), np.stack([bounds[:-1], bounds[1:]], 1)


def _row_tiles(shape: tuple[int, int]) -> tuple[Array, Array]:
    """Return tiles of long rows, in which memory is written most quickly."""
    height, width = shape
    spans = runs(width, WIDEST_TILE**2 // 2)
    bands = runs(height, WIDEST_TILE**2 // (-(-width // len(spans)) + NARROW))
    tiles = [(band.start, band.stop, span.start, span.stop) for band in bands for span in spans]
    return np.array(tiles, np.intp), np.arange(len(tiles))[:, None] + np.arange(2)


def view_lines(scan: Scan, symmetry: Symmetry, pieces: Pieces, dtype: str) -> Lines:
    """Return the lines of a backprojection: one for each group of symmetric views."""
    shifts = np.array([round(motion.shift * pieces.count) for motion in symmetry.motions], np.intp)
    sources = Sources(symmetry.groups, scan.view_weights.astype(dtype), symmetry.backwards, shifts)
    leaders, shift = symmetry.leaders(scan.views), pieces.table_shift - 0.5 / pieces.count
    views = rescale_positions(leaders, scan.kind, shift, pieces.count)
    return Lines(views, (scan.n_bins + EXTRA_CELLS) * pieces.count, sources)


def pixel_points(scan: Scan, symmetry: Symmetry, variant: Variant, by_view: bool = False) -> Points:
    """Return the pixels as points: of one image or, `by_view`, of an image for each view."""
    height, width = shape = scan.image_shape
    tiles, tile_sets = _row_tiles(shape) if by_view else symmetric_tiles(shape, _tile_side(variant))
    starts, steps = symmetry.in_image(shape)
    slices = variant.lanes // len(steps)
    i, j = ((np.arange(side) - (side - 1) / 2).astype(variant.dtype) for side in shape)
    columns = PATCH_COLUMNS if variant.window else variant.width
    grid = Grid(
        tiles,
        (variant.width // columns, columns),
        i,
        j,
        np.ascontiguousarray(
            np.hstack([starts + k * height * width for k in range(slices)]), np.intp
        ),
        np.tile(steps, slices),
        height * width * by_view,
    )
    return Points(grid, tile_sets)
