"""Project a band-limited image through its spectrum, in N² log N steps, and apply the transpose.

The transpose of Fourier FBP's backprojection gives parallel views with a bin for each pixel. Other
bins are interpolated from those. A fan's ray (β, γ) is the parallel ray at the angle β - γ, so a
phase ramp along the views then turns each of its bins by that bin's own angle.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from linfbp_kernels.fourier.plan import LANES, suits_gridding
from linfbp_kernels.views import Array, Floats

from .._util.in_parts import in_parts
from ..geometry.base import MOST_VIEWS, Geometry, describe
from ..geometry.beams import FanBeam, ParallelBeam
from ..geometry.constants import derived

Gridding = Callable[[Tensor, Geometry], Tensor]  # `backproject_sinc`, or its transpose
_TAPS = 6  # along the detector; as accurate as Joseph's method
_SAME_WIDTH = 0.02  # between a bin and a pixel, for which no interpolation is needed
_VIEWS_A_PIXEL = 2.2  # in a turn, for each pixel across the image
_EVEN = 1e-3  # of a step


class _Taps(NamedTuple):
    """Each row of a sparse matrix has these columns and values, padded with zeros."""

    columns: Array
    values: Floats


class _Plan(NamedTuple):
    parallel: Geometry | None  # unless the scan's own views serve
    scales: Floats  # (views, 1), which turn the sums of its views into line integrals
    taps: tuple[_Taps, _Taps] | None = None  # from its bins to the scan's, and their transpose
    turns: Floats | None = None  # a fan's phase factors, as (bins, frequencies, 2)
    picks: Array | None = None  # of a fan's views, from the whole turn


def _lagrange(places: Floats, count: int) -> tuple[_Taps, _Taps]:
    """Return the matrix that interpolates `count` bins at these places, and its transpose."""
    offsets = np.arange(_TAPS)
    columns = np.floor(places.clip(-_TAPS, count + _TAPS)).astype(int)[:, None] + offsets
    columns -= _TAPS // 2 - 1
    others = offsets[:, None] != offsets
    shares = (places[:, None] - columns)[:, None] / np.where(others, offsets[:, None] - offsets, 1)
    values = shares.prod(-1, where=others) * ((columns >= 0) & (columns < count))
    rows, taps = np.nonzero(values)
    order = np.argsort(columns[rows, taps], kind="stable")
    rows, taps = rows[order], taps[order]
    own = columns[rows, taps]
    place = np.arange(len(own)) - np.searchsorted(own, own)
    shape = count, place.max(initial=0) + 1
    transposed = _Taps(np.zeros(shape, int), np.zeros(shape))
    transposed.columns[own, place], transposed.values[own, place] = rows, values[rows, taps]
    return _Taps(columns.clip(0, count - 1), values), transposed


def _on_pixels(geom: Geometry, angles: Floats, distances: Floats) -> _Plan:
    """Plan parallel views with a bin for each pixel, to be read so far from the origin."""
    radius = math.hypot(*geom.image_shape) / 2 + math.hypot(*geom.image_center) / geom.pixel_size
    places = distances / geom.pixel_size
    half = math.ceil(np.clip(abs(places).max(), radius / 4, radius)) + _TAPS
    grid = {name: getattr(geom, name) for name in ("image_shape", "pixel_size", "image_center")}
    parallel = ParallelBeam(**grid, angles=angles, n_bins=2 * half + 1, bin_width=geom.pixel_size)
    return _Plan(parallel, _scales(parallel), _lagrange(places + half, parallel.n_bins))


def _scales(geom: ParallelBeam) -> Floats:
    return geom.pixel_size**2 / geom.bin_width / describe(geom).scan.view_weights[:, None]


def _plan_fan(geom: FanBeam) -> _Plan:
    parts = describe(geom)
    count = len(parts.coverage.directions)
    steps = (geom.angles - geom.angles[0]) * count / (2 * np.pi)
    if abs(steps - steps.round()).max() > _EVEN or count < 2:
        raise ValueError(
            "interpolation='sinc' needs a fan's views to be evenly spaced over a full turn; build "
            "the projector on the whole turn, and pick from it with views="
        )
    across = max(geom.image_shape) + 2 * math.hypot(*geom.image_center) / geom.pixel_size
    denser = math.ceil(min(_VIEWS_A_PIXEL * across, MOST_VIEWS / 2) / count)
    denser += count * denser % 2  # the second half of the turn mirrors the first
    half_turn, gamma = count * denser // 2, parts.frames.fan_angles(parts.kind, geom.n_bins)[0]
    distances = geom.source_to_origin * np.sin(gamma)[:, None] * [1, -1]
    angles = geom.angles[0] + np.pi * np.arange(half_turn) / half_turn
    phases = -gamma[:, None] * np.arange(half_turn + 1)
    return _on_pixels(geom, angles, distances.ravel())._replace(
        turns=np.stack([np.cos(phases), np.sin(phases)], -1),
        picks=steps.round().astype(int) % count * denser,
    )


def _plan(geom: Geometry) -> _Plan:
    if isinstance(geom, FanBeam):
        return _plan_fan(geom)
    if not isinstance(geom, ParallelBeam):
        raise ValueError(
            f"interpolation='sinc' needs a ParallelBeam or a FanBeam, got a {type(geom).__name__}"
        )
    is_alike = abs(geom.bin_width / geom.pixel_size - 1) < _SAME_WIDTH
    if is_alike and suits_gridding(describe(geom).scan):
        return _Plan(None, _scales(geom))
    bins = np.arange(geom.n_bins) - (geom.n_bins - 1) / 2
    return _on_pixels(geom, geom.angles, bins * geom.bin_width + geom.detector_offset)


def check_band_limited(geom: Geometry) -> None:
    """Refuse a scan that this projector cannot take."""
    derived(_plan, geom)


class _Steps:
    """These take a few slices between the parallel views and the scan's own."""

    def __init__(self, geom: Geometry, like: Tensor) -> None:
        self.geom, self.plan, self.like = geom, derived(_plan, geom), like
        self.parallel = self.plan.parallel or geom

    def array(self, name: object, values: Array) -> Tensor:
        dtype = self.like.dtype if values.dtype.kind == "f" else torch.int64
        scan = describe(self.geom).scan
        return scan.on_device(("band-limited", name), lambda: values, dtype, self.like.device)

    def _interpolated(self, x: Tensor, transposed: bool) -> Tensor:
        """Multiply the taps with each slice of (slices, bins, views)."""
        assert self.plan.taps is not None
        columns, values = (
            self.array((k, transposed), part) for k, part in enumerate(self.plan.taps[transposed])
        )
        starts = x.shape[1] * torch.arange(len(x), device=x.device)[:, None, None]
        rows = torch.nn.functional.embedding_bag(
            (columns + starts).flatten(0, 1),
            x.contiguous().flatten(0, 1),
            mode="sum",
            per_sample_weights=values.repeat(len(x), 1),
        )
        return rows.unflatten(0, (len(x), -1))

    def _turned(self, x: Tensor, transposed: bool) -> Tensor:
        turns = torch.view_as_complex(self.array("turns", self.plan.turns))
        spectra = torch.fft.rfft(x).mul_(turns.conj_physical() if transposed else turns)
        result: Tensor = torch.fft.irfft(spectra)
        return result

    def to_scan(self, sums: Tensor) -> Tensor:
        views = sums.mul_(self.array("scales", self.plan.scales))
        if self.plan.taps is None:
            return views
        by_bin = self._interpolated(views.mT, transposed=False)
        if self.plan.picks is None:
            return by_bin.mT.contiguous()
        turn = self._turned(by_bin.view(len(views), self.geom.n_bins, -1), transposed=False)
        return turn.mT.contiguous().index_select(1, self.array("picks", self.plan.picks))

    def from_scan(self, views: Tensor) -> Tensor:
        if self.plan.picks is not None:
            turn = views.new_zeros(len(views), 2 * self.parallel.n_views, self.geom.n_bins)
            turn.index_add_(1, self.array("picks", self.plan.picks), views)
            by_bin = self._turned(turn.mT.contiguous(), transposed=True)
            views = by_bin.view(len(views), 2 * self.geom.n_bins, -1).mT
        if self.plan.taps is not None:
            views = self._interpolated(views.mT, transposed=True).mT
        return views.contiguous() * self.array("scales", self.plan.scales)


def _in_groups(compute: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return in_parts(lambda part, _: compute(part), x, 0, LANES if x.is_cpu else 8 * LANES)


def project(images: Tensor, geom: Geometry, gridding: Gridding) -> Tensor:
    steps = _Steps(geom, images)
    return _in_groups(lambda x: steps.to_scan(gridding(x, steps.parallel)), images)


def project_adjoint(sinograms: Tensor, geom: Geometry, gridding: Gridding) -> Tensor:
    steps = _Steps(geom, sinograms)
    return _in_groups(lambda y: gridding(steps.from_scan(y), steps.parallel), sinograms)
