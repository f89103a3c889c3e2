"""Reconstruct a circular cone-beam scan by the method of Feldkamp, Davis and Kress (FDK).

FDK takes each row of the detector as a tilted fan. With p the line integrals,

    1. weight        p₁(u, v, θ) = p · w(u, θ) · cos κ(u, v)
    2. filter        p₂(u, v, θ) = (p₁ * ramp)(u), along each row
    3. backproject   f(x, y, z)  = Σ_θ Δθ (R / d)² p₂(u(x, y, θ), v(x, y, z, θ), θ)

w is the weight of the fan in the orbit's plane: its cosine and its redundancy. κ is the angle by
which a ray leaves that plane, and d is a voxel's depth from the source, which is R at the axis.

A panel that is tilted about its rows, as in laminography, is filtered along the same lines as an
upright one would be. So it needs no resampling, and only its weights differ.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from linfbp_kernels.cone.sweep import centred
from linfbp_kernels.runs import runs
from linfbp_kernels.views import ARC, Floats

from .._util.in_parts import ALL_ROWS, by_rows
from ..geometry.base import Geometry, describe
from ..geometry.cone import Cone
from ..geometry.constants import Constant, derived
from ..geometry.frames import turned
from ..ops.functional import result_dtype
from .filters import filter_weights, weigh_and_filter
from .interpolation import Settings, as_coefficients, backproject_filtered, backproject_wide
from .slabs import Slab, find_slabs
from .weights.changes import redundancy_factors
from .weights.redundancy import one_row_if_alike
from .widening import find_widening, rows_to_widen, wide_geometry, widen_rows

_LEAST_TILT = np.radians(1)  # with less, the weights of an upright panel are within 0.5%
_WORKING_BYTES = 210 << 20  # for the filtered projections, beside the kernels' tables
_LONG_COLUMN, _LEAST_VIEWS = 256, 32  # beyond these, setting columns and volumes up costs little
_GPU_SHARE = 2  # a GPU may also take one part in this many of the projections' size


@Constant
def cone_rays(geom: Geometry, _: None) -> Floats:
    """Return the middle ray and its two steps in the scanner's frame: (3, 3, 1 or views, 1)."""
    parts = describe(geom)
    source, centre, *steps = Cone.of(turned(parts.vectors, parts.frames.cos, -parts.frames.sin))
    shifts = 0 if parts.gantry is None else parts.gantry.shifts  # the filter is the unshifted fan's
    rays = np.stack([centre - source + shifts, *steps], 1)
    alike = np.abs(rays - rays[0]).max() <= 1e-13 * np.abs(rays).max()
    return np.moveaxis(rays[:1] if alike else rays, 0, -1)[..., None]


def _is_tilted(geom: Geometry) -> bool:
    return bool(np.abs(Cone.of(describe(geom).vectors).normal[:, 2]).max() > np.sin(_LEAST_TILT))


@Constant
def tilted_lengths(geom: Geometry, _: None) -> Floats:
    """Return what takes the place of a ray's level length in cos κ, as (1 or views, bins).

    The kernels measure depth along the panel's normal, and the fan's weights measure it level.
    So the length of the fan's own ray is scaled by the square of their two magnifications' ratio.
    """
    frames, cone = describe(geom).frames, Cone.of(describe(geom).vectors)
    depths = (np.sum(cone.normal * way, -1) for way in (cone.centre - cone.source, -cone.source))
    ratio = np.divide(*depths) * frames.source_to_origin / frames.source_to_detector
    lengths = np.hypot(frames.detector_positions(geom.n_bins), frames.source_to_detector[:, None])
    return one_row_if_alike(ratio[:, None] ** 2 * lengths)


def weights(geom: Geometry, like: Tensor, rows: slice) -> Tensor:
    """Return w · cos κ of step 1 for these rows of the detector, as (rows, 1 or views, bins)."""
    middle, bin_step, row_step = cone_rays(geom, like)[:, :, None]
    v, u = centred(geom.sinogram_shape[0], like)[rows, None, None], centred(geom.n_bins, like)
    x, y, z = middle + u * bin_step + v * row_step
    flat = y * y if describe(geom).kind == ARC else x * x + y * y
    level = tilted_lengths(geom, like).square() if derived(_is_tilted, geom) else flat
    return filter_weights(geom, like) * (level / (flat + z * z)).sqrt()


def filtered_coefficients(
    projections: Tensor, geom: Geometry, settings: Settings, views: slice = ALL_ROWS
) -> Tensor:
    """Take steps 1 and 2 for these views, on an upright, widened detector, a few rows at a time."""
    wide = wide_geometry(geom, settings.truncated)
    factors = redundancy_factors(geom, wide, projections, settings.vectors, settings.uniform)

    def of_rows(part: Tensor, rows: slice) -> Tensor:
        rays = widen_rows(part, geom, settings.truncated, rows, not settings.uniform)
        own = weights(wide, rays, rows)
        own = own if factors is None else own * factors.unsqueeze(-3).to(own)
        own = own if own.shape[-2] == 1 else own[..., views, :]
        filtered = weigh_and_filter(rays, own, wide, settings.filter)
        return as_coefficients(filtered, wide, settings)

    return by_rows(of_rows, projections[..., views, :], reads=partial(rows_to_widen, geom))


def _whole(projections: Tensor, geom: Geometry, settings: Settings) -> Tensor:
    coeffs = filtered_coefficients(projections, geom, settings)
    return backproject_filtered(coeffs, geom, settings).to(result_dtype(projections))


def _pairs_views(geom: Geometry, truncated: bool) -> bool:
    """Say whether widening weights a view by the others, as for an offset detector."""
    widening = derived(find_widening, geom, truncated)
    return widening is not None and bool(widening.offset_turn or widening.two_sided)


def _slabs(geom: Geometry, truncated: bool, item_size: int, on_cpu: bool = True) -> list[Slab]:
    """Split the volume into slabs. Return none if all the filtered projections fit at once.

    A CPU is quickest on long columns of voxels, so its slabs are thick, and take their views in
    runs. Thinner slabs filter some rows twice, which costs much beside a GPU's backprojection.
    """
    n_rows, n_views, n_bins = wide_geometry(geom, truncated).sinogram_shape
    count, height, width = geom.image_shape
    row_bytes, slice_bytes = n_views * n_bins * item_size, height * width * item_size
    room = max(_WORKING_BYTES, 0 if on_cpu else n_rows * row_bytes // _GPU_SHARE)
    if n_rows * row_bytes <= room:
        return []
    most_rows, most_slices = room * 3 // 4 // row_bytes, room // 4 // slice_bytes
    if on_cpu and not _pairs_views(geom, truncated):
        thickest = min(max(most_slices, -(-count // 2)), _LONG_COLUMN)
        most_rows, most_slices = n_rows, -(-count // len(runs(count, thickest)))
    return find_slabs(geom, range(count), most_rows, most_slices)


def _view_runs(geom: Geometry, truncated: bool, item_size: int) -> list[tuple[slice, Geometry]]:
    """Cut a slab's views into runs that fit the CPU's budget, each with its widened geometry."""
    wide = wide_geometry(geom, truncated)
    most = _WORKING_BYTES * 3 // 4 // (wide.sinogram_shape[0] * wide.n_bins * item_size)
    return [(views, wide[views]) for views in runs(geom.n_views, max(most, _LEAST_VIEWS))]


def _in_runs(
    projections: Tensor, geom: Geometry, settings: Settings, item_size: int
) -> Iterator[Tensor]:
    """Yield the parts of a slab's volume that runs of its views give."""
    whole = describe(wide_geometry(geom, settings.truncated)).scan.view_weights
    for views, own in derived(_view_runs, geom, settings.truncated, item_size):
        coeffs = filtered_coefficients(projections, geom, settings, views)
        coeffs *= coeffs.new_tensor(whole[views] / describe(own).scan.view_weights)[:, None]
        yield backproject_wide(coeffs, own, settings)
        del coeffs


def fdk(projections: Tensor, geom: Geometry, settings: Settings) -> Tensor:
    """Take all three steps, in parts if the filtered projections are too large to hold."""
    batch, slabs = projections.shape[:-3], []
    # Moved views may need any row, and autograd would keep every slab's rows anyway.
    if settings.vectors is None and not (
        projections.requires_grad or torch.compiler.is_compiling()
    ):
        item_size = max(projections.itemsize, 4) * settings.channels * batch.numel()
        slabs = derived(_slabs, geom, settings.truncated, item_size, projections.is_cpu)
    if not slabs:
        return _whole(projections, geom, settings)
    dtype = torch.promote_types(projections.dtype, torch.float32)
    volume = projections.new_zeros(*batch, *geom.image_shape, dtype=dtype)
    for slab in slabs:
        rows, target = projections[..., slab.rows, :, :], volume[..., slab.slices, :, :]
        if not projections.is_cpu or _pairs_views(slab.geom, settings.truncated):
            target.copy_(_whole(rows, slab.geom, settings))
            continue
        for part in _in_runs(rows, slab.geom, settings, item_size):
            target += part
            del part  # before the next is made
    return volume.to(result_dtype(projections))
