"""The CPU operators. They take contiguous float32 or float64 tensors with one batch dimension.

Only NumPy and Numba touch the data: after a torch operation its idle threads spin for a while,
on the cores that these kernels need.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..pieces import LINEAR_INTERPOLATION, Pieces
from ..scan import Scan
from .plans import Array, backprojection_plan, projection_plan
from .schedule import prepare
from .symmetry import Symmetry, find_symmetry
from .threads import run_on_threads

_UPDATES_PER_THREAD = 1 << 20  # waking a thread costs about as much as a third of this
_MOST_LANES = 8


def _symmetry(scan: Scan, pieces: Pieces) -> Symmetry:
    # A mirrored view would round a position on the edge of two pieces the other way.
    mirrors = pieces.continuous
    return scan.cached(("symmetry", mirrors), lambda: find_symmetry(scan, mirrors))


def _over_batch(scan: Scan, batch: int, copies: int, run: Callable[[slice, int], None]) -> None:
    """Call run(slices, threads) on groups of slices that fill 8, 4, 2 or 1 lanes."""
    groups = []
    start, size = 0, _MOST_LANES // copies
    while start < batch:
        while size > batch - start:
            size //= 2
        groups.append(slice(start, start + size))
        start += size

    updates = scan.updates
    available = torch.get_num_threads()
    if len(groups) >= available > 1 and updates < 4 * _UPDATES_PER_THREAD:
        remaining = iter(groups)

        def take_groups() -> None:
            for group in remaining:
                run(group, 1)

        run_on_threads(available, take_groups)
    else:
        for group in groups:
            useful = updates * (group.stop - group.start) // _UPDATES_PER_THREAD
            run(group, max(1, min(available, useful)))


def _backproject(
    coeffs: Array, images: Array, scan: Scan, pieces: Pieces, transposed: bool
) -> None:
    symmetry = _symmetry(scan, pieces)

    def run(group: slice, threads: int) -> None:
        slices, dtype = group.stop - group.start, coeffs.dtype
        runner = scan.cached(
            ("backproject", pieces, slices, dtype, transposed, threads),
            lambda: prepare(
                backprojection_plan(scan, symmetry, pieces, slices, dtype.name),
                pieces,
                scan.n_bins,
                transposed,
                threads,
            ),
        )
        runner(coeffs[group], images[group].reshape(-1), threads)

    _over_batch(scan, len(coeffs), len(symmetry.motions), run)


def _project(images: Array, sinograms: Array, scan: Scan, transposed: bool) -> None:
    symmetry = _symmetry(scan, LINEAR_INTERPOLATION)

    def run_half(group: slice, threads: int, by_columns: bool) -> None:
        slices, dtype = group.stop - group.start, images.dtype
        lanes = [motion.orient(image) for image in images[group] for motion in symmetry.motions]
        lanes = [lane.T if by_columns else lane for lane in lanes]
        plan = scan.cached(
            ("rays", by_columns, slices, dtype),
            lambda: projection_plan(scan, symmetry, by_columns, slices, dtype.name),
        )
        runner = scan.cached(
            ("project", by_columns, slices, dtype, transposed, threads),
            lambda: prepare(plan, LINEAR_INTERPOLATION, lanes[0].shape[1], transposed, threads),
        )
        rows = np.empty((len(lanes), 1, *lanes[0].shape), dtype)
        if not transposed:
            np.stack(lanes, out=rows[:, 0])
        runner(rows, sinograms[group].reshape(-1), threads)
        if transposed:
            for lane, part in zip(lanes, rows[:, 0], strict=True):
                lane += part

    def run(group: slice, threads: int) -> None:
        with np.errstate(all="ignore"):  # infinite data is the caller's to see in the result
            run_half(group, threads, by_columns=False)
            run_half(group, threads, by_columns=True)

    _over_batch(scan, len(images), len(symmetry.motions), run)


def backproject(coeffs: Tensor, scan: Scan, pieces: Pieces) -> Tensor:
    source = coeffs.numpy()
    images = np.zeros((len(source), *scan.image_shape), source.dtype)
    _backproject(source, images, scan, pieces, transposed=False)
    return torch.from_numpy(images)


def backproject_adjoint(images: Tensor, scan: Scan, pieces: Pieces) -> Tensor:
    source = images.numpy()
    coeffs = np.empty((len(source), pieces.channels, scan.n_views, scan.n_bins), source.dtype)
    _backproject(coeffs, source, scan, pieces, transposed=True)
    return torch.from_numpy(coeffs)


def project(images: Tensor, scan: Scan) -> Tensor:
    source = images.numpy()
    sinograms = np.zeros((len(source), scan.n_views, scan.n_bins), source.dtype)
    _project(source, sinograms, scan, transposed=False)
    return torch.from_numpy(sinograms)


def project_adjoint(sinograms: Tensor, scan: Scan) -> Tensor:
    source = sinograms.numpy()
    images = np.zeros((len(source), *scan.image_shape), source.dtype)
    _project(images, source, scan, transposed=True)
    return torch.from_numpy(images)
