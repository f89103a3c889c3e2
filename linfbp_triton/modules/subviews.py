"""Move filtered sinograms from the measured views to ordered rows, and on to sub-views."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from linfbp_kernels.views import PARALLEL, Floats

from ..analytic.weights.redundancy import redundancy_weights
from ..geometry.base import Geometry, describe
from ..geometry.beams.subviews import (
    direction_frames,
    ordered_rows,
    subview_geometry,
    subview_neighbours,
    subview_offsets,
)
from ..geometry.constants import Constant, derived
from ..geometry.frames import Frames, exact_dtype, turned
from ..geometry.vectors import frames_array, own_vectors


@Constant
def view_directions(geom: Geometry, first_view: int | None) -> NDArray[Any]:
    """Return each view's direction, counted from that of `first_view` if there is one."""
    coverage = describe(geom).coverage
    first = 0 if first_view is None else coverage.direction_of_view[first_view]
    return (coverage.direction_of_view - first) % len(coverage.directions)


def _first_view(geom: Geometry) -> int:
    return int(describe(geom).coverage.direction_of_view.argmin())


def _directions(geom: Geometry, like: Tensor) -> Tensor:
    """Return `view_directions`, in the order that the geometry of the sub-views has.

    Rounding decides where an even turn starts, and differs between processors. So an exported
    program must store that choice beside the sub-views.
    """
    return view_directions(geom, like, derived(_first_view, geom), torch.long)


@Constant
def view_shares(geom: Geometry, keep_redundancy: bool | None) -> Floats:
    """Return each view's share in the mean of its direction.

    Unless it is kept, a parallel beam's redundancy is taken out too. It jumps from view to view,
    and would be interpolated as if it were part of the object.
    """
    parts = describe(geom)
    shares = parts.coverage.share(np.ones(len(parts.coverage.directions)))[:, None]
    return shares if keep_redundancy else shares / parallel_redundancy.array(geom, None)


@Constant
def parallel_redundancy(geom: Geometry, _: None) -> Floats:
    return redundancy_weights(geom) if describe(geom).kind == PARALLEL else np.ones((1, 1))


@Constant
def row_directions(geom: Geometry, halo: int) -> NDArray[Any]:
    return ordered_rows(geom, halo).direction


@Constant
def halo_positions(geom: Geometry, halo: int) -> Floats:
    """Return where each bin of the halo reads its direction, reflected if it is mirrored."""
    rows, bins = ordered_rows(geom, halo), np.arange(geom.n_bins)
    axis = direction_frames(geom).axis_positions(geom.n_bins)[rows.direction, None]
    positions = np.where(rows.mirrored[:, None], 2 * axis - bins, bins).clip(0, geom.n_bins - 1)
    return np.vstack([positions[:halo], positions[-halo:]])


@Constant
def neighbour_shares(geom: Geometry, subviews: int) -> Floats:
    """Return what a sub-view takes of the rows beside it: (2, directions, subviews, 1)."""
    joined, offsets = ordered_rows(geom, 1).joined, subview_offsets(subviews)
    shares = (
        np.outer(joined[:-2], np.maximum(-offsets, 0)),
        np.outer(joined[1:-1], np.maximum(offsets, 0)),
    )
    return np.array(shares, np.float64)[..., None]


@Constant
def blended_directions(geom: Geometry, subviews: int) -> NDArray[Any]:
    return subview_neighbours(geom, subviews)


@Constant
def blend_shares(geom: Geometry, subviews: int) -> Floats:
    return np.abs(subview_offsets(subviews))[:, None]


def to_rows(
    filtered: Tensor, geom: Geometry, directions: int, halo: int, keep_redundancy: bool
) -> Tensor:
    """Sort (N, views, bins) by angle, into (N, halo + directions + halo, bins)."""
    merged = filtered.new_zeros(len(filtered), directions, geom.n_bins).index_add(
        1, _directions(geom, filtered), filtered * view_shares(geom, filtered, keep_redundancy)
    )
    order = row_directions(geom, filtered, halo, torch.long)
    ends = merged.index_select(1, torch.cat([order[:halo], order[-halo:]]))
    positions = halo_positions(geom, filtered, halo)
    below, above = (
        ends.gather(2, bins.long().expand_as(ends))
        for bins in (positions.floor(), positions.ceil())
    )
    ends = below + (above - below) * positions.frac()
    return torch.cat([ends[:, :halo], merged, ends[:, halo:]], 1)


def interpolate_rows(rows: Tensor, geom: Geometry, subviews: int, halo: int) -> Tensor:
    """Interpolate (N, rows, bins) linearly to (N, directions · subviews, bins)."""
    count = rows.shape[1] - 2 * halo
    previous, own, following = (rows[:, halo + k : halo + k + count, None] for k in (-1, 0, 1))
    back, ahead = neighbour_shares(geom, rows, subviews)
    return (own + back * (previous - own) + ahead * (following - own)).flatten(1, 2)


def subview_vectors(vectors: Tensor, geom: Geometry, subviews: int) -> Tensor:
    """Move the sub-views as `vectors` moves the views beside them, as seen from the scanner."""
    vectors, fine = (
        vectors.to(exact_dtype(vectors.device)),
        derived(subview_geometry, geom, subviews),
    )
    frames, fine_frames = (Frames(*frames_array(g, vectors).unbind()) for g in (geom, fine))
    moves = turned(vectors - own_vectors(geom, vectors), frames.cos, -frames.sin)
    own = moves.new_zeros(*moves.shape[:-2], fine.n_views // subviews, moves.shape[-1]).index_add(
        -2, _directions(geom, moves), moves * view_shares(geom, moves, True)
    )
    beside = own[..., blended_directions(geom, moves, subviews, torch.long), :]
    blended = torch.lerp(own.unsqueeze(-2), beside, blend_shares(geom, moves, subviews))
    moves = turned(blended.flatten(-3, -2), fine_frames.cos, fine_frames.sin)
    result: Tensor = own_vectors(fine, vectors) + moves
    return result
