"""Move filtered sinograms from the measured views to ordered rows, and on to sub-views."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from linfbp_kernels.scan import PARALLEL, Floats

from ..geometry.base import Geometry
from ..geometry.redundancy import redundancy_weights
from ..geometry.subviews import direction_frames, ordered_rows, subview_offsets
from ..ops.constants import constant, recipe


@recipe
def view_directions(geom: Geometry, _: None) -> NDArray[Any]:
    return geom._coverage.direction_of_view


@recipe
def view_shares(geom: Geometry, keep_redundancy: int | None) -> Floats:
    """Each view's share in its direction's mean. A parallel beam's redundancy is taken out too:
    it jumps from view to view, and would be interpolated as if it were part of the object."""
    shares = geom._coverage.share(np.ones(len(geom._coverage.directions)))[:, None]
    return shares if keep_redundancy else shares / parallel_redundancy(geom, None)


@recipe
def parallel_redundancy(geom: Geometry, _: None) -> Floats:
    return redundancy_weights(geom) if geom._kind == PARALLEL else np.ones((1, 1))


@recipe
def row_directions(geom: Geometry, halo: int) -> NDArray[Any]:
    return ordered_rows(geom, halo).direction


@recipe
def halo_positions(geom: Geometry, halo: int) -> Floats:
    """Where each bin of the halo's rows reads its direction: reflected in the axis, if mirrored."""
    rows, bins = ordered_rows(geom, halo), np.arange(geom.n_bins)
    axis = direction_frames(geom).axis_positions(geom.n_bins)[rows.direction, None]
    positions = np.where(rows.mirrored[:, None], 2 * axis - bins, bins).clip(0, geom.n_bins - 1)
    return np.vstack([positions[:halo], positions[-halo:]])


@recipe
def neighbour_shares(geom: Geometry, subviews: int) -> Floats:
    """(2, directions, subviews, 1): how much of the previous and the next row a sub-view takes."""
    joined, offsets = ordered_rows(geom, 1).joined, subview_offsets(subviews)
    shares = (
        np.outer(joined[:-2], np.maximum(-offsets, 0)),
        np.outer(joined[1:-1], np.maximum(offsets, 0)),
    )
    return np.array(shares, np.float64)[..., None]


def to_rows(
    filtered: Tensor, geom: Geometry, directions: int, halo: int, keep_redundancy: bool
) -> Tensor:
    """(N, views, bins) -> (N, halo + directions + halo, bins), in order of angle."""
    merged = filtered.new_zeros(len(filtered), directions, geom.n_bins).index_add(
        1,
        constant("view_directions", geom, filtered, dtype=torch.long),
        filtered * constant("view_shares", geom, filtered, "1" if keep_redundancy else "null"),
    )
    order = constant("row_directions", geom, filtered, str(halo), torch.long)
    ends = merged.index_select(1, torch.cat([order[:halo], order[-halo:]]))
    positions = constant("halo_positions", geom, filtered, str(halo))
    below, above = (
        ends.gather(2, bins.long().expand_as(ends))
        for bins in (positions.floor(), positions.ceil())
    )
    ends = below + (above - below) * positions.frac()
    return torch.cat([ends[:, :halo], merged, ends[:, halo:]], 1)


def interpolate_rows(rows: Tensor, geom: Geometry, subviews: int, halo: int) -> Tensor:
    """Linear interpolation between views: (N, rows, bins) -> (N, directions · subviews, bins)."""
    count = rows.shape[1] - 2 * halo
    previous, own, following = (rows[:, halo + k : halo + k + count, None] for k in (-1, 0, 1))
    back, ahead = constant("neighbour_shares", geom, rows, str(subviews))
    return (own + back * (previous - own) + ahead * (following - own)).flatten(1, 2)
