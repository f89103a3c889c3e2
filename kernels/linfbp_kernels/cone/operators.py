"""Apply the cone beam's linear operators, as sweeps that a backend's `Sweeper` runs."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial

import torch
from torch import Tensor

from ..pieces import Pieces
from .blocks import Block, ray_blocks, voxel_blocks
from .plans import ORDERS, ray_sweeps
from .scan import COLUMN, ROW, SLICE, ConeScan
from .sweep import Sweep, Sweeper


def _own_rays(scan: ConeScan) -> list[Sweep]:
    """Plan the rays of all the scan's own views, in those sweeps that any of them takes."""
    sweeps = ray_sweeps(scan.with_moved(None), torch.from_numpy(scan.views))
    return [sweep for sweep in sweeps if (sweep.spans[:, 0] < sweep.spans[:, 1]).any()]


def _blocks(
    scan: ConeScan, batch: int, key: Hashable, plan: Callable[[Tensor], Iterable[Block]]
) -> Iterator[tuple[int, Block]]:
    """Yield each item of the batch with each of its blocks. A geometry keeps them, on the host."""
    if scan.moved is None:
        planned = [scan.cached(key, lambda: list(plan(torch.from_numpy(scan.views))))]
    elif scan.picks_views:
        whole = scan.cached("all rays", lambda: _own_rays(scan))
        planned = [[Block(sweep._replace(picks=own)) for sweep in whole] for own in scan.moved]
    else:
        planned = [list(plan(views)) for views in scan.moved]
    for item in range(batch):
        yield from ((item, block) for block in planned[item * scan.per_sample])


def voxel_parts(
    sweep: Sweep, coeffs: Tensor, volume: Tensor
) -> Iterator[tuple[Sweep, Tensor, Tensor]]:
    """Yield the arguments of one item's sweep, for each view in turn if that has its own volume."""
    if volume.ndim == 3:
        yield sweep, coeffs, volume.permute(ORDERS[sweep.axis])
        return
    views = range(len(volume)) if sweep.sources is None else sweep.sources.tolist()
    for place, view in enumerate(views):
        own = sweep.of_views(slice(place, place + 1))._replace(sources=None)
        yield own, coeffs[:, :, view : view + 1], volume[view].permute(ORDERS[sweep.axis])


def as_planes(volume: Tensor, sweep: Sweep) -> Tensor:
    """Return a volume as the coefficients of a sweep of rays."""
    return volume.permute(ORDERS[sweep.axis])[None]


def _voxel_sweeps(
    sweeper: Sweeper,
    scan: ConeScan,
    pieces: Pieces,
    axes: tuple[int | None, ...],
    coeffs: Tensor,
    volumes: Tensor,
) -> Iterator[tuple[Sweep, Tensor, Tensor]]:
    def plan(views: Tensor) -> Iterator[Block]:
        for axis in axes:
            yield from voxel_blocks(scan, views, pieces, axis, sweeper.SLAB)

    for item, block in _blocks(scan, len(coeffs), ("voxels", pieces, axes, sweeper.SLAB), plan):
        yield from voxel_parts(block.sweep, coeffs[item], volumes[item][..., block.slices, :, :])


def _ray_sweeps(
    scan: ConeScan, volumes: Tensor, projections: Tensor
) -> Iterator[tuple[Sweep, Tensor, Tensor]]:
    for item, (sweep, slices, views) in _blocks(
        scan, len(volumes), "rays", partial(ray_blocks, scan)
    ):
        yield sweep, as_planes(volumes[item, slices], sweep), projections[item, :, views]


def backproject(
    sweeper: Sweeper, coeffs: Tensor, scan: ConeScan, pieces: Pieces, by_view: bool = False
) -> Tensor:
    volumes = sweeper.zeros(coeffs, len(coeffs), *[scan.n_views] * by_view, *scan.volume_shape)
    for part in _voxel_sweeps(sweeper, scan, pieces, (None,), coeffs, volumes):
        sweeper.add_forward(*part)
    return volumes


def backproject_adjoint(
    sweeper: Sweeper, volumes: Tensor, scan: ConeScan, pieces: Pieces
) -> Tensor:
    """Apply the transpose of `backproject`, by view if there is a volume for each."""
    shape = len(volumes), pieces.channels, scan.n_rows, scan.n_views, scan.n_bins
    coeffs = sweeper.zeros(volumes, *shape)
    axes = (ROW, COLUMN, SLICE)[: 3 - scan.upright] if sweeper.GATHERS else (None,)
    for part in _voxel_sweeps(sweeper, scan, pieces, axes, coeffs, volumes):
        sweeper.add_transposed(*part)
    return coeffs


def project(sweeper: Sweeper, volumes: Tensor, scan: ConeScan) -> Tensor:
    n_views = scan.n_views if scan.moved is None else scan.moved.shape[1]
    projections = sweeper.zeros(volumes, len(volumes), scan.n_rows, n_views, scan.n_bins)
    for part in _ray_sweeps(scan, volumes, projections):
        sweeper.add_forward(*part)
    return projections


def project_adjoint(sweeper: Sweeper, projections: Tensor, scan: ConeScan) -> Tensor:
    volumes = sweeper.zeros(projections, len(projections), *scan.volume_shape)
    for part in _ray_sweeps(scan, volumes, projections):
        sweeper.add_transposed(*part)
    return volumes
