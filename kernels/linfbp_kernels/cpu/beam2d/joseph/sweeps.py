"""Compile the walks of all patches across all bands.

A thread owns some rays, or in the transpose a band, so no result depends on the threads. The same
patch of neighbouring views meets mostly the same pixels, so those views are walked together.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import uintp

from ....symmetry import Layout
from ...compilation import compile_variant, helper, inlined
from ...simd.emitting import as_constant
from ...simd.scratch import clear, on_cache_line
from ...threads import borrow, is_stopped, take_ticket
from .loops import BAND, MARGIN, PATCH, Band, Walk, read_band, write_band
from .patches import Patches

Kernel = Callable[..., None]
_VIEWS, _PATCHES = 16, 16  # that are walked together


@helper
def _new_scratch(like: Any) -> Any:
    size = BAND * PATCH + 16
    offsets, fractions = np.empty(size, np.int32), np.empty(size, like.dtype)
    return np.empty(3, like.dtype), on_cache_line(offsets), on_cache_line(fractions)


@helper
def _band(lines: Any, shape: Any, turned: int, top: int, scratch: Any) -> Band:
    numbers, offsets, fractions = borrow(scratch[0]), borrow(scratch[1]), borrow(scratch[2])
    numbers[0], numbers[1] = top - (shape[turned] - 1) / 2, shape[1 - turned] + MARGIN
    numbers[2] = 1 - 2 * turned
    pixels = borrow(lines[turned])[top : top + BAND]
    return Band(pixels.reshape(-1), pixels[0].size, numbers, offsets, fractions)


@inlined
def _meets(spans: Any, view: int, patch: int, top: int) -> Any:
    first, end = spans[uintp(view), uintp(patch), 0], spans[uintp(view), uintp(patch), 1]
    return (first < top + BAND) & (end > top)


@inlined
def _exchange_rays(
    sums: Any, rays: Any, sinograms: Any, layout: Layout, view: int, bins: Any, taking: bool
) -> None:
    """Write one view's (patches, PATCH, lanes) to the sinograms, or take those, times the steps."""
    for item, copy in np.ndindex(len(sinograms), len(layout.steps)):
        lane, step = uintp(item * len(layout.steps) + copy), layout.steps[copy]
        if layout.starts[view, copy] < 0:
            continue
        there = layout.starts[view, copy] + bins[0] * step
        for n in range(uintp(bins[1] - bins[0])):
            patch, ray = n // uintp(PATCH), n % uintp(PATCH)
            length = abs(rays[patch, 2, ray])
            if taking:
                sums[patch, ray, lane] = sinograms[uintp(item), uintp(there)] * length
            else:
                sinograms[uintp(item), uintp(there)] = sums[patch, ray, lane] * length
            there += step


@cache
def forward_kernel(walk: Walk) -> Kernel:
    """Compile the kernel that fills (sums, slices, rays) from the lines."""
    constant, lanes, n_sums = as_constant(walk), walk.lanes, walk.sums

    def project(
        tickets: Any, lines: Any, sizes: Any, patches: Patches, layout: Layout, sinograms: Any
    ) -> None:
        rays, spans, sinograms = borrow(patches.rays), borrow(patches.spans), borrow(sinograms)
        n_views, n_patches, size = rays.shape[0], rays.shape[1], n_sums * PATCH * lanes
        memory = on_cache_line(np.empty(_VIEWS * _PATCHES * size + 16, rays.dtype))
        sums = memory[: _VIEWS * _PATCHES * size]
        scratch, across = _new_scratch(rays), -(-n_patches // _PATCHES)
        while True:
            ticket = take_ticket(tickets)
            if ticket >= across * -(-n_views // _VIEWS):
                break
            first, left = ticket // across * _VIEWS, ticket % across * _PATCHES
            end, right = min(first + _VIEWS, n_views), min(left + _PATCHES, n_patches)
            clear(sums)
            for turned in range(2):
                for top in range(0, sizes[turned], BAND):
                    band, own_spans = _band(lines, sizes, turned, top, scratch), spans[turned]
                    for patch in range(left, right):
                        for view in range(first, end):
                            if _meets(own_spans, view, patch, top):
                                own = (view - first) * _PATCHES + patch - left
                                read_band(constant, band, rays, sums, view * n_patches + patch, own)
            bins = left * PATCH, min(right * PATCH, sizes[2])
            by_ray = sums.reshape(_VIEWS, _PATCHES, n_sums, PATCH, lanes)
            for view in range(first, end):
                for k in range(n_sums):
                    found, target = by_ray[view - first, :, k], sinograms[k]
                    _exchange_rays(found, rays[view, left:], target, layout, view, bins, False)

    return compile_variant(project, *walk)


@cache
def values_kernel(dtype: str) -> Kernel:
    """Compile the kernel that fills (views, patches, PATCH, lanes) from the sinograms."""

    def take_rays(
        tickets: Any, values: Any, n_bins: int, patches: Patches, layout: Layout, sinograms: Any
    ) -> None:
        values, rays, sinograms = borrow(values), borrow(patches.rays), borrow(sinograms)
        while True:
            view = take_ticket(tickets)
            if view >= len(rays):
                break
            clear(values[view].reshape(-1))
            _exchange_rays(values[view], rays[view], sinograms, layout, view, (0, n_bins), True)

    return compile_variant(take_rays, dtype)


@cache
def transposed_kernel(walk: Walk) -> Kernel:
    """Compile the kernel that fills the lines from the values of `values_kernel`."""
    constant = as_constant(walk)

    def spread_rays(tickets: Any, lines: Any, sizes: Any, patches: Patches, values: Any) -> None:
        rays, spans, values = borrow(patches.rays), borrow(patches.spans), borrow(values)
        n_views, n_patches, scratch = rays.shape[0], rays.shape[1], _new_scratch(rays)
        while True:
            top = take_ticket(tickets) * BAND
            if top >= len(lines[0]) + len(lines[1]):
                break
            turned = int(top >= len(lines[0]))
            top -= turned * len(lines[0])
            band, own_spans = _band(lines, sizes, turned, top, scratch), spans[turned]
            clear(band.pixels)
            for first in range(0, n_views, _VIEWS):
                if is_stopped(tickets):
                    return
                for patch in range(n_patches):
                    for view in range(first, min(first + _VIEWS, n_views)):
                        if _meets(own_spans, view, patch, top):
                            write_band(constant, band, rays, values, view * n_patches + patch)

    return compile_variant(spread_rays, *walk)
