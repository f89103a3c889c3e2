"""Describe a cone-beam scan as the kernels see it."""

from dataclasses import dataclass, replace

import numpy as np

from ..scan import Scan
from ..views import Array, Floats, library_of

# The axes of a volume, and so the columns of a matrix.
SLICE, ROW, COLUMN = range(3)
# The rows of a matrix.
UP, ACROSS, ALONG = range(3)


@dataclass(eq=False, kw_only=True)
class ConeScan(Scan):
    """Each of its views is a 3 x 4 matrix that takes (k, i, j, 1) to (up, across, along).

    A voxel (k, i, j) meets the detector in row up / along and bin across / along, all counted from
    the middle. Its distance weight is 1 / along². That holds if `kind` is FLAT, and curves.py
    describes an ARC and a WEDGE.

    No matrix could stand for an arc's view. So for the projector, `moved` may also be indices of
    the scan's own views, as (1 or the batch, any number).
    """

    n_slices: int
    n_rows: int
    slice_thickness: float
    curves: Floats | None = None  # (views, 11), with the columns of `Curve`
    # On a helix, a view's rays meet only the slices between these two, which count from 0.
    seen: Floats | None = None
    half_turn: int = 0  # in a wedge, the views that are this far apart are partners

    @property
    def volume_shape(self) -> tuple[int, int, int]:
        return self.n_slices, *self.image_shape

    @property
    def picks_views(self) -> bool:
        return self.moved is not None and not self.moved.is_floating_point()

    @property
    def upright(self) -> bool:
        """Say whether a voxel's bin and weight are the same in every slice."""

        def check() -> bool:
            rows = np.abs(as_matrices(self.views)[:, ACROSS:, :3])
            return bool((rows[..., SLICE] <= 1e-15 * rows.max(-1)).all())

        return self.moved is None and self.cached("upright", check)

    def part(self, views: Array, slices: slice) -> "ConeScan":
        """Return the scan with only these of its views and slices."""
        matrices = as_matrices(self.views[views]).copy()
        matrices[..., 3] += (slices.start + slices.stop - self.n_slices) / 2 * matrices[..., SLICE]
        return replace(
            self,
            views=matrices.reshape(-1, 12),
            view_weights=self.view_weights[views],
            n_slices=slices.stop - slices.start,
            curves=None if self.curves is None else self.curves[views],
            seen=None,
            _kept={},
        )


def as_matrices(views: Array) -> Array:
    return views.reshape(*views.shape[:-1], 3, 4)


def inverse(matrices: Array) -> Array:
    """Invert (..., 3, 3) matrices. `torch.linalg.inv` would wait for the device to check them."""
    xp = library_of(matrices)

    def rolled(rows: int, columns: int) -> Array:
        return xp.roll(matrices, (-rows, -columns), (-2, -1))

    cofactors = rolled(1, 1) * rolled(2, 2) - rolled(1, 2) * rolled(2, 1)
    determinants = (cofactors[..., 0, :] * matrices[..., 0, :]).sum(-1)
    return cofactors.swapaxes(-2, -1) / determinants[..., None, None]


def corners_in_view(views: Array, half_sides: Array) -> Array:
    """Return up, across and along at the corners of a centred box: (..., views, 3, 8)."""
    matrices = as_matrices(views)
    corners = matrices[..., 3:]
    for axis, half in enumerate(half_sides):
        step = half * matrices[..., axis : axis + 1]
        corners = library_of(views).concatenate([corners - step, corners + step], -1)
    return corners
