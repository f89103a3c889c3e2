"""Reconstruct a helical scan by weighted FBP (Stierstorfer et al., Phys. Med. Biol. 49, 2209).

    1. rebin         each row to a wedge, whose rays (φ, p) are parallel as seen from above
    2. filter        f(p, v, φ) = (rays · cos κ) * ramp, along p
    3. backproject   volume = π / H · Σ_φ f · W / Σ_n W(φ + nπ)

κ is the angle by which a ray leaves the level. W falls to zero towards the detector's outer rows,
and the kernels divide it by its sum over the views that are whole half turns apart.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from linfbp_kernels.cone.sweep import centred
from linfbp_kernels.runs import runs
from linfbp_kernels.views import Floats

from .._util.in_parts import in_parts
from .._util.registry import is_watched
from ..geometry.base import Geometry, describe, is_helix
from ..geometry.beams import ParallelBeam
from ..geometry.beams.changes import with_slices
from ..geometry.constants import Constant, derived
from ..ops.autograd import is_differentiated
from ..ops.functional import in_full_precision, result_dtype
from .filters import FilterName, weigh_and_filter
from .interpolation import Settings, as_coefficients, backproject_filtered
from .rebinning import gantry_of, over_wedge, rebin, rows_last, views_at_once, views_for
from .widening import wide_geometry

# Thin slabs are slow, as a view sees several. So a slab's window of filtered views may hold this
# many times what one slice needs, or these bytes if the scan is in memory anyway.
_WINDOW_GROWTH, _WORKING_BYTES = 2.5, 1 << 30
_VIEWS_A_READ = 256

ReadViews = Callable[[slice], Tensor]  # gives a run of a helix's views, as (..., rows, views, bins)


def _every_other_bin(wedge: Any) -> ParallelBeam:
    """Return a scan whose filter is that of a wedge's even or odd bins."""
    width = 2 * wedge.bin_width
    return ParallelBeam(
        image_shape=1, pixel_size=width, angles=1, n_bins=wedge.n_bins // 2, bin_width=width
    )


@Constant
def wedge_slopes(wedge: Any, _: None) -> Floats:
    """Return (2, spots, bins): a ray's tan κ in the middle row, and its change from row to row."""
    gantry = gantry_of(wedge)
    a, b, c = wedge.spots.T[..., None]
    places = (np.arange(wedge.n_bins) - (wedge.n_bins - 1) / 2) * wedge.bin_width
    sines = (places / np.hypot(a, gantry.radius - b)).clip(-0.98, 0.98)
    far = gantry.level_distance(np.arcsin(sines) - np.arctan2(a, gantry.radius - b), a, b)
    return np.stack([(wedge.row_offset - c) / far, wedge.row_height / far])


def filter_wedge(rays: Tensor, wedge: Any, filter: FilterName | Tensor, views: slice) -> Tensor:
    """Take step 2 on these views of a wedge. Its even and its odd bins are filtered apart."""
    middle, change = wedge_slopes.borrowed(wedge, rays)
    slopes = middle + change * centred(wedge.n_rows, rays)[:, None, None]
    weights = (1 + slopes.square()).rsqrt() / (2 * wedge.bin_width)
    if len(middle) > 1:
        first, end, _ = views.indices(wedge.count)
        numbers = torch.arange(wedge.first + first, wedge.first + end, device=rays.device)
        weights = weights[:, numbers % len(middle)]

    def apart(x: Tensor) -> Tensor:
        return x.unflatten(-1, (-1, 2)).mT

    filtered = weigh_and_filter(
        apart(rays), apart(weights), derived(_every_other_bin, wedge), filter
    )
    return filtered.mT.flatten(-2)


def filtered_coefficients(projections: Tensor, geom: Geometry, settings: Settings) -> Tensor:
    """Take steps 1 and 2 on a helix, or step 2 alone on a wedge."""
    wedge = wide_geometry(geom, settings.truncated)

    def step(rays: Tensor, views: slice) -> Tensor:
        return as_coefficients(filter_wedge(rays, wedge, settings.filter, views), wedge, settings)

    if is_helix(geom):
        return over_wedge(step, projections, geom, settings.truncated)
    rays = in_full_precision(projections)
    most = views_at_once(wedge, rays)
    return in_parts(step, rays, -2, most)


def views_of_slices(geom: Geometry, slices: range) -> slice:
    """Return the run of a helix's or a wedge's views that holds all which see these slices."""
    scan: Any = describe(geom).scan
    own = np.flatnonzero((scan.seen[:, 0] < slices.stop - 1) & (scan.seen[:, 1] > slices.start))
    return slice(int(own[0]), int(own[-1]) + 1) if len(own) else slice(0, 0)


def plan_slabs(
    wedge: Geometry, slices: range, fewest: float, most: float
) -> tuple[list[range], int]:
    """Cut the slices into slabs, and return those with the most views that any of them needs.

    A slab may need the `fewest` views, and if it can avoid that, no more than the `most`.
    """
    scan: Any = describe(wedge).scan
    per_slice = (wedge.n_views - 1) / abs(scan.seen[-1].mean() - scan.seen[0].mean())
    least = min(np.ptp(scan.seen, axis=1).max() * per_slice, wedge.n_views)
    room = max(min(max(fewest, _WINDOW_GROWTH * least), most), least)
    depth = len(slices) if room >= wedge.n_views else 1 + int((room - least) / per_slice)
    slabs = [slices[run] for run in runs(len(slices), depth)]
    needs = [views_of_slices(wedge, slab) for slab in slabs]
    return slabs, max(2, *(run.stop - run.start for run in needs))


class _Window:
    """This holds a run of filtered views, and moves along the wedge. Each view is filtered once."""

    def __init__(self, read: ReadViews, geom: Any, settings: Settings, count: int) -> None:
        self.read, self.geom, self.settings, self.count = read, geom, settings, count
        self.wedge: Any = wide_geometry(geom, settings.truncated)
        self.first, self.coeffs = -count, torch.empty(0)

    def _filtered(self, views: slice) -> Iterator[Tensor]:
        native = views_for(self.geom, self.wedge, views)
        projections = self.read(native)
        columns = rows_last(projections)
        for run in runs(views.stop - views.start, views_at_once(self.wedge, projections)):
            own = slice(views.start + run.start, views.start + run.stop)
            rays = rebin(columns, self.geom, self.settings.truncated, own, native.start)
            filtered = filter_wedge(rays, self.wedge, self.settings.filter, own)
            yield as_coefficients(filtered, self.wedge, self.settings)

    def move_to(self, first: int) -> None:
        """Hold the views from `first` on, which is not before those that are held."""
        kept = max(self.first + self.count - first, 0)
        for row in self.coeffs.flatten(0, -3) if 0 < kept < self.count else ():
            row[:kept] = row[self.count - kept :].clone()
        self.first, place = first, kept
        for run in runs(self.count - kept, _VIEWS_A_READ):
            for part in self._filtered(slice(first + kept + run.start, first + kept + run.stop)):
                if not self.coeffs.numel():
                    self.coeffs = part.new_empty(*part.shape[:-2], self.count, part.shape[-1])
                self.coeffs[..., place : place + part.shape[-2], :] = part
                place += part.shape[-2]


def in_slabs(
    read: ReadViews, geom: Geometry, settings: Settings, slabs: list[range], count: int
) -> Iterator[tuple[range, Tensor]]:
    """Yield each slab of `plan_slabs` with its volume, in the order of the wedge's views."""
    window = _Window(read, geom, settings, count)
    for slab in slabs if window.wedge.feed > 0 else slabs[::-1]:
        first = max(views_of_slices(window.wedge, slab).start, window.first, 0)
        window.move_to(min(first, window.wedge.n_views - count))
        part = with_slices(window.wedge[window.first : window.first + count], slab)
        yield slab, backproject_filtered(window.coeffs, part, settings)


def _whole_plan(wedge: Geometry, bytes_a_value: int) -> tuple[list[range], int]:
    fitting = _WORKING_BYTES / (bytes_a_value * wedge.sinogram_shape[0] * wedge.n_bins)
    return plan_slabs(wedge, range(wedge.image_shape[0]), fitting, np.inf)


def weighted_fbp(projections: Tensor, geom: Geometry, settings: Settings) -> Tensor:
    """Take all three steps, slab by slab if the wedge is large or much longer than the volume."""
    wedge, dtype, batch = (
        wide_geometry(geom, settings.truncated),
        result_dtype(projections),
        projections.shape[:-3],
    )
    gains = settings.filter if isinstance(settings.filter, Tensor) else None
    if (
        is_helix(geom)
        and projections.numel()
        and not (is_watched(projections) or is_differentiated(projections, gains))
    ):
        size = max(projections.itemsize, 4) * settings.channels * batch.numel()
        slabs, count = derived(_whole_plan, wedge, size)
        if count < wedge.n_views:
            volume = projections.new_empty(*batch, *geom.image_shape, dtype=dtype)
            for slab, part in in_slabs(
                lambda run: projections[..., run, :], geom, settings, slabs, count
            ):
                volume[..., slab.start : slab.stop, :, :] = part
            return volume
    coeffs = filtered_coefficients(projections, geom, settings)
    return backproject_filtered(coeffs, geom, settings).to(dtype)
