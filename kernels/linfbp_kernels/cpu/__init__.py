"""The CPU operators. They take contiguous float32 or float64 tensors with one batch dimension.

Only NumPy and Numba touch the data: after a torch operation its idle threads spin for a while,
on the cores that these kernels need.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..pieces import LINEAR_INTERPOLATION, Pieces
from ..rays import rays_at, views_gradient
from ..scan import Scan
from ..views import Array, rescale_positions
from .batches import Group, over_batch
from .plans import backprojection_plan, projection_plans
from .schedule import Schedule


def _backprojection(group: Group, pieces: Pieces, dtype: str) -> Schedule:
    def build() -> Schedule:
        plan = backprojection_plan(group.scan, group.symmetry, pieces, group.size, dtype)
        return Schedule(plan, pieces, group.scan.n_bins, group.threads)

    return group.cached(("backproject", pieces, dtype, group.threads), build)


def backproject(coeffs: Tensor, scan: Scan, pieces: Pieces) -> Tensor:
    source = coeffs.numpy()
    images = np.zeros((len(source), *scan.image_shape), source.dtype)

    def run(group: Group) -> None:
        schedule = _backprojection(group, pieces, source.dtype.name)
        schedule.forward(source[group.items], images[group.items].ravel())

    over_batch(scan, source, pieces, run)
    return torch.from_numpy(images)


def backproject_adjoint(images: Tensor, scan: Scan, pieces: Pieces) -> Tensor:
    source = images.numpy()
    coeffs = np.empty((len(source), pieces.channels, scan.n_views, scan.n_bins), source.dtype)

    def run(group: Group) -> None:
        schedule = _backprojection(group, pieces, source.dtype.name)
        schedule.transposed(coeffs[group.items], source[group.items].ravel())

    over_batch(scan, source, pieces, run)
    return torch.from_numpy(coeffs)


def _by_geometry(scan: Scan, parts: dict[int, Array]) -> Array:
    """Each group's part, keyed by its first slice, for each slice or else summed in fixed order."""
    ordered = np.stack([parts[start] for start in sorted(parts)])
    return ordered if scan.per_sample else ordered.sum(0, keepdims=True)


def backproject_gradient(coeffs: Tensor, images: Tensor, scan: Scan, pieces: Pieces) -> Tensor:
    """The gradient of ⟨images, backproject(coeffs)⟩ for `scan.moved`."""
    x, y, parts = coeffs.numpy(), images.numpy(), {}

    def run(group: Group) -> None:
        schedule = _backprojection(group, pieces, x.dtype.name)
        parts[group.items.start] = schedule.line_gradients(x[group.items], y[group.items].ravel())

    over_batch(scan, x, pieces, run)
    # A plan counts positions in pieces.
    return torch.from_numpy(
        rescale_positions(_by_geometry(scan, parts), scan.kind, 0, pieces.count)
    )


def _projection(group: Group, images: Array) -> Iterator[tuple[Schedule, list[Array]]]:
    """For the rays that cross rows, and then columns: the schedule, and each lane's lines."""
    scan, dtype = group.scan, images.dtype.name

    def build() -> list[Schedule]:
        plans = group.cached(
            ("rays", dtype), lambda: projection_plans(scan, group.symmetry, group.size, dtype)
        )
        return [
            Schedule(plan, LINEAR_INTERPOLATION, length, group.threads)
            for plan, length in zip(plans, scan.image_shape[::-1], strict=True)
        ]

    by_rows, by_columns = group.cached(("project", dtype, group.threads), build)
    motions = group.symmetry.motions
    lanes = [motion.orient(image) for image in images[group.items] for motion in motions]
    yield by_rows, lanes
    yield by_columns, [lane.T for lane in lanes]


def _as_coeffs(lanes: list[Array]) -> Array:
    return np.array(lanes, order="C").reshape(len(lanes), 1, *lanes[0].shape)


def project(images: Tensor, scan: Scan) -> Tensor:
    source = images.numpy()
    sinograms = np.zeros((len(source), scan.n_views, scan.n_bins), source.dtype)

    def run(group: Group) -> None:
        for schedule, lanes in _projection(group, source):
            schedule.forward(_as_coeffs(lanes), sinograms[group.items].ravel())

    over_batch(scan, source, LINEAR_INTERPOLATION, run)
    return torch.from_numpy(sinograms)


def project_adjoint(sinograms: Tensor, scan: Scan) -> Tensor:
    source = sinograms.numpy()
    images = np.zeros((len(source), *scan.image_shape), source.dtype)

    @np.errstate(all="ignore")  # infinite data is the caller's to see in the result
    def run(group: Group) -> None:
        for schedule, lanes in _projection(group, images):
            lines = np.empty((len(lanes), 1, *lanes[0].shape), source.dtype)
            schedule.transposed(lines, source[group.items].ravel())
            for lane, part in zip(lanes, lines[:, 0], strict=True):
                lane += part

    over_batch(scan, source, LINEAR_INTERPOLATION, run)
    return torch.from_numpy(images)


def project_gradient(images: Tensor, sinograms: Tensor, scan: Scan) -> Tensor:
    """The gradient of ⟨sinograms, project(images)⟩ for `scan.moved`."""
    x, y, parts = images.numpy(), sinograms.numpy(), {}

    def run(group: Group) -> None:
        sums = parts[group.items.start] = np.zeros((3, *y.shape[1:]), y.dtype)
        for schedule, lanes in _projection(group, x):
            schedule.add_point_gradients(_as_coeffs(lanes), y[group.items].ravel(), sums)

    over_batch(scan, x, LINEAR_INTERPOLATION, run)
    by_columns = rays_at(
        np.asarray(scan.moved), scan.kind, np.arange(float(scan.n_bins))
    ).by_columns
    return views_gradient(scan, *map(torch.from_numpy, (_by_geometry(scan, parts), by_columns)))
