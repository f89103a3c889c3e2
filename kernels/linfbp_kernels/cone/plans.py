"""Plan the sweeps of backprojection and of Joseph's projector, for views of shape (views, 12)."""

import torch
from torch import Tensor

from ..pieces import LINEAR_INTERPOLATION, Pieces
from ..runs import runs
from .curves import Curve
from .scan import ACROSS, ALONG, COLUMN, ROW, SLICE, UP, ConeScan, as_matrices, inverse
from .sweep import ROWS_BEFORE, Rays, Sweep, centred, for_table

# The volume's axes in the order of a sweep, by the middle one, whose layers are sheets or planes.
ORDERS = {ROW: (SLICE, ROW, COLUMN), COLUMN: (SLICE, COLUMN, ROW), SLICE: (ROW, SLICE, COLUMN)}
# A later axis must be ahead by this factor, so that rounding does not decide a diagonal ray's.
AHEAD = 1.0001
NEARLY = 0.999  # a span takes in the rays that are this close to choosing its axis
_MOST_COLUMNS = 1 << 19  # of rays, whose spans are worked out at once


def main_axes(k: Tensor, i: Tensor, j: Tensor) -> Tensor:
    """Return the axis that each of these directions runs most nearly along."""
    steep = k.abs() > AHEAD * torch.maximum(i.abs(), j.abs())
    return torch.where(j.abs() > AHEAD * i.abs(), COLUMN, ROW).masked_fill(steep, SLICE)


def _curves_for_table(scan: ConeScan, pieces: Pieces) -> Tensor | None:
    """Convert curves that count from the detector's middle to a table's rows and pieces."""
    if scan.curves is None:
        return None
    curve = Curve.of(scan.curves)
    first = curve.position + (scan.n_bins - 1) / 2 + pieces.table_shift
    row = curve.row + (scan.n_rows - 1) / 2 + ROWS_BEFORE
    in_table = curve._replace(
        scale=curve.scale * pieces.count, position=first * pieces.count, row=row
    )
    return torch.from_numpy(in_table.stacked())


def _moved(scan: ConeScan, views: Tensor) -> Tensor | None:
    return None if scan.moved is None else views.detach()


def voxel_sweep(scan: ConeScan, views: Tensor, pieces: Pieces, axis: int | None = None) -> Sweep:
    """Plan a backprojection, in which the voxels look up the views.

    With `axis`, the sheets lie across that axis, and only the views that look along it take part.
    """
    layers, sheets, columns = ORDERS[ROW if axis is None else axis]
    matrix = as_matrices(views)
    zero = torch.zeros_like(matrix[..., 3])
    middle = torch.stack([matrix[..., layers], matrix[..., columns], matrix[..., 3]], -1)
    change = torch.stack([zero, zero, matrix[..., sheets]], -1)
    spans = views.new_zeros(len(views), 2, dtype=torch.int32)
    chosen = 1 if axis is None else main_axes(*matrix[:, ALONG, :3].unbind(-1)) == axis
    spans[:, 1] = scan.volume_shape[columns] * chosen
    matrices, curves = torch.stack([middle, change], 1), _curves_for_table(scan, pieces)
    return Sweep(
        for_table(matrices, scan.n_rows, scan.n_bins, pieces) if curves is None else matrices,
        spans,
        torch.tensor(scan.view_weights, device="cpu"),
        sheets,
        pieces,
        upright=scan.upright and layers == SLICE,
        kind=scan.kind,
        curves=curves,
        moved=_moved(scan, views),
        every_view=axis is None,
    )


def _spans(scan: ConeScan, directions: Tensor, angles: Tensor | None) -> Tensor:
    """Bound the bins in which some ray may run along each axis, as (views, axes, 2)."""
    by_row, by_bin, middle, *bend = directions[..., None].unbind(-2)
    if angles is None:
        level = (by_bin * centred(scan.n_bins, directions) + middle).abs()
    else:
        level = (by_bin * angles.sin() + middle + bend[0] * (angles.cos() - 1)).abs()
    swing = by_row.abs() * ((scan.n_rows - 1) / 2)
    most, least = level + swing, level - swing
    possible = most >= NEARLY * least.amax(1, keepdim=True)
    bins = torch.arange(scan.n_bins, dtype=torch.int32, device=directions.device)
    first, last = bins.where(possible, scan.n_bins).amin(-1), bins.where(possible, -1).amax(-1)
    return torch.stack([first, torch.maximum(first, last + 1)], -1)


def rays_of(scan: ConeScan, views: Tensor) -> Rays:
    spacings = scan.slice_thickness, scan.pixel_size, scan.pixel_size
    return Rays(inverse(as_matrices(views)[..., :3]), spacings)


def _arc_rays(curve: Curve) -> Tensor:
    """Return matrices (views, 3, 4) from a ray's (row, sin α, 1, cos α - 1) to its direction."""
    matrices = curve.row.new_zeros(len(curve.row), 3, 4)
    matrices[:, UP, 0] = matrices[:, ACROSS, 1] = matrices[:, ALONG, 3] = 1
    matrices[:, :, 2] = torch.stack([-curve.row, -curve.shift_across, 1 - curve.shift_along], -1)
    return matrices


def ray_sweeps(scan: ConeScan, views: Tensor) -> list[Sweep]:
    """Plan a projection, in which rays look up the layers across each axis in turn."""
    rays, shape, sweeps = rays_of(scan, views), scan.volume_shape, []
    to_rays, pieces, angles = rays.directions, LINEAR_INTERPOLATION, None
    source = -(to_rays * as_matrices(views)[:, None, :, 3]).sum(-1, keepdim=True)
    if (
        scan.curves is not None
    ):  # a fourth column then goes along, until it is split off as a `Bend`
        curve = Curve.of(torch.from_numpy(scan.curves))
        to_rays, steps = (
            to_rays @ _arc_rays(curve),
            torch.stack([1 / curve.scale, -curve.position / curve.scale], 1),
        )
        rays, angles = (
            rays._replace(directions=to_rays[..., :3]),
            steps[0, 0] * centred(scan.n_bins, views) + steps[0, 1],
        )
    parts = runs(len(views), _MOST_COLUMNS // scan.n_bins)
    spans = torch.cat([_spans(scan, to_rays[run].detach(), angles) for run in parts])
    for axis, (rows, _, bins) in ORDERS.items():
        along = to_rays[:, axis]
        up, across = (
            source[:, side] * along - source[:, axis] * to_rays[:, side] for side in (rows, bins)
        )
        middle = torch.stack([up, across, along], -2)
        change = torch.stack([to_rays[:, rows], to_rays[:, bins], torch.zeros_like(along)], -2)
        matrices = for_table(torch.stack([middle, change], 1), shape[rows], shape[bins], pieces)
        ones, upright = views.new_ones(len(views), device="cpu"), scan.upright and axis != SLICE
        sweep = Sweep(matrices, spans[:, axis], ones, axis, pieces, upright, rays, scan.kind)
        if angles is not None:
            bends = torch.cat(
                [matrices[:, 0, :, 3], matrices[:, 1, :2, 3], to_rays[..., 3], steps], 1
            )
            sweep = sweep._replace(matrices=matrices[..., :3].contiguous(), curves=bends)
        sweeps.append(sweep._replace(moved=_moved(scan, views)))
    return sweeps
