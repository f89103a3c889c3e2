"""Backproject on the CPU, with the transpose and the gradient.

A call splits its batch into groups (batches.py), and runs a `Schedule` for each (schedule.py). That
fills a table of pieces (tables.py), and sweeps it over tiles of pixels (sweep.py), whose inner loop
is `loops._read`. `by_view` leaves out the sum over views.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...bounds import rounding
from ...pieces import Pieces
from ...scan import Scan
from ...views import Array, rescale_positions
from ..simd.processor import NARROW
from ..simd.variant import Variant
from .batches import Group, Packing, by_geometry, map_batch, over_batch
from .choice import backprojection_packing, pixel_window, strip_window
from .chunks import Chunks
from .plans import pixel_points, view_lines
from .schedule import Schedule
from .strips import fill_by_strips, padded_images


def _chunks(group: Group, pieces: Pieces, window: int) -> Chunks:
    def build() -> Chunks:
        variant = Variant(
            group.scan.kind, pieces.continuous, pieces.terms, group.lanes, window, group.dtype
        )
        lines = view_lines(group.scan, group.symmetry, pieces, group.dtype)
        return Chunks(lines, pieces, variant, group.threads)

    return group.cached(("views", pieces, window), build)


def _schedule(group: Group, pieces: Pieces, window: int, by_view: bool) -> Schedule:
    def build() -> Schedule:
        chunks = _chunks(group, pieces, window)
        points = partial(pixel_points, group.scan, group.symmetry, chunks.variant, by_view)
        return Schedule(chunks, group.shared((chunks.variant, by_view), points))

    return group.cached(("backproject", pieces, window, by_view), build)


def backproject(coeffs: Tensor, scan: Scan, pieces: Pieces, by_view: bool = False) -> Tensor:
    def run(group: Group, inputs: Array, outputs: Array) -> None:
        schedule = _schedule(group, pieces, 0 if by_view else pixel_window(group, pieces), by_view)
        schedule.forward(inputs, outputs.ravel())

    packing = backprojection_packing(pieces, len(coeffs), by_view, transposed=False)
    shape = *[scan.n_views] * by_view, *scan.image_shape
    return map_batch(
        scan, coeffs.numpy(), pieces, run, packing, shape, np.empty if by_view else np.zeros
    )


def _gather(group: Group, pieces: Pieces, window: int, coeffs: Array, images: Array) -> None:
    """Fill the coefficients by walking the strip of pixels that falls in each piece."""
    scan, chunks = group.scan, _chunks(group, pieces, window)
    margins = group.cached("rounding", lambda: rounding(scan, group.leaders)) * pieces.count
    padded = padded_images(group.in_lanes(images), group.threads)
    for run, table in chunks.emptied_into(coeffs):
        lines = chunks.lines.numbers[run]
        long = chunks.is_long(run, images[0].size)
        fill_by_strips(chunks.variant, lines, margins[run], table, padded, group.threads, long)


def backproject_adjoint(
    images: Tensor, scan: Scan, pieces: Pieces, by_view: bool = False
) -> Tensor:
    def run(group: Group, values: Array, target: Array) -> None:
        if not by_view and (window := strip_window(group, pieces)):
            _gather(group, pieces, window, target, values)
        else:
            _schedule(group, pieces, 0, by_view).transposed(target, values.ravel())

    packing = backprojection_packing(pieces, len(images), by_view, transposed=True)
    shape = pieces.channels, scan.n_views, scan.n_bins
    return map_batch(scan, images.numpy(), pieces, run, packing, shape, np.empty)


def backproject_gradient(
    coeffs: Tensor, images: Tensor, scan: Scan, pieces: Pieces, by_view: bool = False
) -> Tensor:
    """Return the gradient of ⟨images, backproject(coeffs)⟩ for `scan.moved`."""
    x, y, parts = coeffs.numpy(), images.numpy(), {}

    def run(group: Group) -> None:
        schedule = _schedule(group, pieces, 0 if by_view else pixel_window(group, pieces), by_view)
        parts[group.items.start] = schedule.line_gradients(x[group.items], y[group.items].ravel())

    over_batch(scan, x, pieces, run, Packing(most_lanes=1 if by_view else NARROW))
    # The lines count positions in pieces.
    return torch.from_numpy(rescale_positions(by_geometry(scan, parts), scan.kind, 0, pieces.count))


backproject_views = partial(backproject, by_view=True)
backproject_views_adjoint = partial(backproject_adjoint, by_view=True)
backproject_views_gradient = partial(backproject_gradient, by_view=True)
