"""Define the sweep that backprojection and Joseph's projector share: points look up planes.

                      a plane                    a sheet of points    their layers and columns
    backprojection    one view's detector        one row of voxels    slices and columns
    projection        one layer of the volume    one view's rays      rows and bins

Coefficients are (C, rows, planes, bins), and the points' values are (layers, sheets, columns).
Both may have any strides. A plane is read by `Pieces` along its bins, and linearly along its rows.
"""

from itertools import accumulate
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..pieces import Pieces
from ..runs import runs
from ..views import FLAT

# A table has two rows of zeros on each side, which take the positions that miss it.
ROWS_BEFORE, EXTRA_ROWS = 2, 4


class Rays(NamedTuple):
    """A ray's sum counts only in the sweep of the axis that it runs most nearly along.

    There it is multiplied by its step, which is its length from one plane to the next.
    """

    # (views, 3, 3) in float64. Each takes a ray's (row, bin, 1), counted from the middle, to its
    # direction along the volume's axes, in voxels.
    directions: Tensor
    spacings: tuple[float, float, float]  # of the voxels


class Sweep(NamedTuple):
    """This says where each sheet of points reads each plane, and with which weight."""

    # (views, 2, 3, 3) in float64. For the volume's layer n across `axis`, counted from the middle,
    # a view's matrix is the first of its two plus n times the second. It takes a point's (layer,
    # column, 1), counted from the middle, to (up, across, along). That point reads the table's row
    # up / along and piece across / along.
    matrices: Tensor
    spans: Tensor  # (views, 2): the first column that matters, and the end, not before it
    view_weights: Tensor  # on the host
    axis: int
    pieces: Pieces
    upright: bool  # only `up` depends on the layer
    rays: Rays | None = None  # if these are the points; voxels are weighted by 1 / along²
    kind: int = FLAT
    curves: Tensor | None = None  # unless it is FLAT: a `Curve` for voxels, or a `Bend` for rays
    sources: Tensor | None = None  # each view's plane in the coefficients, if not all in order
    groups: Tensor | None = None  # in a wedge, a rising number that each view's partners share
    # The (views, 12) that it was planned from, if they are moved. A GPU plans again from these.
    moved: Tensor | None = None
    every_view: bool = True  # takes part, and not only those that look along `axis`
    picks: Tensor | None = None  # the view of each sheet of rays, if they are not all in order

    @property
    def views_are_planes(self) -> bool:
        return self.rays is None

    def of_views(self, views: slice | Tensor) -> "Sweep":
        rays = self.rays and self.rays._replace(directions=self.rays.directions[views])
        return self._replace(
            matrices=self.matrices[views],
            spans=self.spans[views],
            view_weights=self.view_weights[views],
            rays=rays,
            curves=None if self.curves is None else self.curves[views],
            sources=None if self.sources is None else self.sources[views],
            groups=None if self.groups is None else self.groups[views],
            moved=None if self.moved is None else self.moved[views],
        )

    def picked(self) -> "Sweep":
        """Return the sweep with a view for each sheet. This reads `picks` on the host."""
        return self if self.picks is None else self._replace(picks=None).of_views(self.picks)

    def fold(self, by_matrix: Tensor, layers: Tensor) -> Tensor:
        """Turn a gradient (planes, sheets, 3, 3) at these `layers` into one for `matrices`."""
        by_view = (by_matrix if self.views_are_planes else by_matrix.transpose(0, 1)).double()
        return torch.stack([by_view.sum(1), (by_view * layers[:, None, None]).sum(1)], 1)


class Sweeper(Protocol):
    """A backend runs sweeps, on tensors that it was given or has made."""

    GATHERS: bool  # whether its transpose walks the sheets, which must then cross the rays
    SLAB: int  # the slices of a helix that it takes at once

    def zeros(self, like: Tensor, *shape: int) -> Tensor: ...

    def add_forward(self, sweep: Sweep, coeffs: Tensor, values: Tensor) -> None: ...

    def add_transposed(self, sweep: Sweep, coeffs: Tensor, values: Tensor) -> None: ...


def for_table(matrices: Tensor, rows: int, bins: int, pieces: Pieces) -> Tensor:
    """Convert matrices that count from a plane's middle to a table's rows and pieces."""
    up, across, along = matrices.unbind(-2)
    up = up + ((rows - 1) / 2 + ROWS_BEFORE) * along
    across = (across + ((bins - 1) / 2 + pieces.table_shift) * along) * pieces.count
    return torch.stack([up, across, along], -2)


def centred(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device) - (count - 1) / 2


def plane_runs(groups: Tensor | None, count: int, most: int) -> list[slice]:
    """Cut planes into even runs of at most `most`, but keep each group of partners in one."""
    if groups is None:
        return runs(count, most)
    sizes = groups.unique_consecutive(return_counts=True)[1].tolist()
    bounds = [0, *accumulate(sizes)]
    return [
        slice(bounds[run.start], bounds[run.stop]) for run in runs(len(sizes), most // max(sizes))
    ]


def group_bounds(groups: Tensor) -> tuple[Tensor, Tensor]:
    """Return where each view's partners start, and where they end."""
    return torch.searchsorted(groups, groups), torch.searchsorted(groups, groups, right=True)
