"""Project by Joseph's method on the CPU, with the transpose and the gradient.

A call finds its rays (patches.py), and copies the images' rows and columns into lanes (lines.py).
Then the rays are walked across those lines (sweeps.py), by the inner loops of loops.py.
"""

import numpy as np
import torch
from torch import Tensor

from ....pieces import LINEAR_INTERPOLATION
from ....rays import views_gradient
from ....scan import Scan
from ....symmetry import Layout
from ....views import Array
from ...simd.processor import aligned_empty
from ...threads import run_kernel
from ..batches import (
    MOST_COPIES,
    MOST_LANES,
    Group,
    Packing,
    by_geometry,
    map_batch,
    over_batch,
    rounded_up,
)
from . import sweeps
from .lines import empty_lines, exchange_lines
from .loops import PATCH, Walk
from .patches import Patches, find_patches

# Symmetric views share their rays, but each symmetry needs its own turned or mirrored copy of the
# image. A copy pays off only if it serves at least this many views.
_VIEWS_A_COPY = 16


def _packing(scan: Scan, batch: int) -> Packing:
    most = min(MOST_LANES // rounded_up(batch), scan.n_views // _VIEWS_A_COPY, MOST_COPIES)
    return Packing(1 << max(most.bit_length() - 1, 0), pads=lambda _: True)


def _walk(group: Group, **kind: bool) -> Walk:
    """Two lanes would take as long as four."""
    return Walk(4 if group.lanes == 2 else group.lanes, group.dtype, **kind)


def _rays(group: Group) -> tuple[tuple[int, ...], Patches, Layout]:
    scan = group.scan
    layout = group.shared("in sinogram", lambda: group.symmetry.in_sinogram(scan.n_bins))
    patches = find_patches(scan, group.leaders, group.dtype, group.threads)
    return (*scan.image_shape, scan.n_bins), patches, layout


def _sum_rays(group: Group, images: Array, sums: Array) -> Patches:
    """Fill (1 or 3, slices, views, bins) with the line integrals, or those and their slopes."""
    walk, (sizes, patches, layout) = _walk(group, slopes=len(sums) > 1), _rays(group)
    lines, flat = empty_lines(group.scan.image_shape, walk), sums.reshape(*sums.shape[:2], -1)
    exchange_lines(group, walk, images, lines)
    kernel = sweeps.forward_kernel(walk)
    run_kernel(group.threads, kernel, lines, sizes, patches, layout, flat, long=group.is_long)
    return patches


def _spread_rays(group: Group, sinograms: Array, images: Array) -> None:
    walk, (sizes, patches, layout) = _walk(group, transposed=True), _rays(group)
    values = aligned_empty((*patches.rays.shape[:2], PATCH, walk.lanes), walk.dtype)
    flat, lines = sinograms.reshape(len(sinograms), -1), empty_lines(images.shape[1:], walk)
    run_kernel(
        group.threads, sweeps.values_kernel(walk.dtype), values, sizes[2], patches, layout, flat
    )
    kernel = sweeps.transposed_kernel(walk)
    run_kernel(group.threads, kernel, lines, sizes, patches, values, long=group.is_long)
    exchange_lines(group, walk, images, lines)


def project(images: Tensor, scan: Scan) -> Tensor:
    def run(group: Group, inputs: Array, outputs: Array) -> None:
        _sum_rays(group, inputs, outputs[None])

    packing, shape = _packing(scan, len(images)), (scan.n_views, scan.n_bins)
    return map_batch(scan, images.numpy(), LINEAR_INTERPOLATION, run, packing, shape, np.empty)


def project_adjoint(sinograms: Tensor, scan: Scan) -> Tensor:
    source, packing = sinograms.numpy(), _packing(scan, len(sinograms))
    return map_batch(scan, source, LINEAR_INTERPOLATION, _spread_rays, packing, scan.image_shape)


def project_gradient(images: Tensor, sinograms: Tensor, scan: Scan) -> Tensor:
    """Return the gradient of ⟨sinograms, project(images)⟩ for `scan.moved`."""
    x, y, parts, by_columns = images.numpy(), sinograms.numpy(), {}, {}

    def run(group: Group) -> None:
        sums = np.empty((3, *y[group.items].shape), y.dtype)
        steps = _sum_rays(group, x[group.items], sums).rays[:, :, 2].reshape(scan.n_views, -1)
        parts[group.items.start] = np.einsum("kbvn,bvn->kvn", sums, y[group.items])
        by_columns[group.items.start] = np.signbit(steps[:, : scan.n_bins])

    over_batch(scan, x, LINEAR_INTERPOLATION, run, _packing(scan, len(x)))
    found = by_geometry(scan, parts), by_geometry(scan, by_columns) > 0
    return views_gradient(scan, *map(torch.from_numpy, found))
