"""Find where rays cross the image's lines, as `rays.crossings` does, in patches of neighbours."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import uintp

from ....scan import Scan
from ....views import ARC, Array, Floats, Views
from ...compilation import compile_variant, helper
from ...simd.processor import aligned_empty
from ...threads import borrow, run_kernel, take_ticket
from .loops import MARGIN, PATCH

_VIEWS_AT_ONCE = 8
_NO_LINE = 2**16 - 1


class Patches(NamedTuple):
    """Line m from the middle is crossed at start + slope · m, counted from the line's margin.

    The step is a ray's length from one line to the next. It is negative if the lines are columns.
    """

    rays: Array  # (views, patches, 3, PATCH): slopes, starts and steps
    spans: Array  # (rows or columns, views, patches, 2): the lines from and before which to walk


@helper
def _find_ratios(is_arc: bool, view: Any, ratios: Any) -> None:
    for n in range(len(ratios)):
        ratios[n] = n - view.origin
    for n in range(len(ratios) if is_arc else 0):
        # Rays at a right angle to the central one already miss the image.
        ratios[n] = np.tan(min(max(ratios[n] / view.scale, -np.pi / 2), np.pi / 2))


@helper
def _find_rays(
    view: Any, ratios: Any, shape: Any, pixel_size: float, found: Any, spans: Any
) -> None:
    """Fill `found` and `spans` as one view of `Patches`, but with each ray on the last axis."""
    height, width = float(shape[0]), float(shape[1])
    for n in range(uintp(len(ratios))):
        alpha = view.across_i - ratios[n] * view.along_i
        beta = view.across_j - ratios[n] * view.along_j
        turned = abs(alpha) > abs(beta)
        scale = -1 / (alpha if turned else beta)
        slope = (beta if turned else alpha) * scale
        intercept = (view.across_0 - ratios[n] * view.along_0) * scale
        count, length = (width, height) if turned else (height, width)
        found[0, n], found[1, n] = slope, intercept + ((length - 1) / 2 + MARGIN)
        found[2, n] = (-pixel_size if turned else pixel_size) * np.sqrt(1 + slope * slope)
        by_slope = 1 / (slope if abs(slope) > 1e-12 else 1e-12)
        middle, half = (count - 1) / 2 - intercept * by_slope, (length / 2 + 1) * abs(by_slope)
        first, end = max(middle - half, 0.0), min(middle + half + 1, count)
        for own in range(2):
            meets = (first < end) & (turned == own)
            spans[own, 0, n] = np.int32(first if meets else _NO_LINE)
            spans[own, 1, n] = np.int32(end if meets else 0)


@helper
def _store_patches(found: Any, spans: Any, view: int, patches: Patches) -> None:
    for patch in range(uintp(patches.rays.shape[1])):
        for k in range(uintp(3)):
            for ray in range(uintp(PATCH)):
                patches.rays[view, patch, k, ray] = found[k, patch * uintp(PATCH) + ray]
        for turned in range(uintp(2)):
            first, end = uintp(_NO_LINE), uintp(0)
            for n in range(patch * uintp(PATCH), (patch + uintp(1)) * uintp(PATCH)):
                first, end = min(first, spans[turned, 0, n]), max(end, spans[turned, 1, n])
            patches.spans[turned, view, patch, 0], patches.spans[turned, view, patch, 1] = (
                first,
                end,
            )


@cache
def _kernel(dtype: str) -> Callable[..., None]:
    def find_patches(tickets: Any, views: Any, sizes: Any, patches: Patches) -> None:
        is_arc, shape, pixel_size, n_bins = sizes
        patches = Patches(borrow(patches.rays), borrow(patches.spans))
        ratios, found = np.empty(n_bins), np.zeros((3, patches.rays.shape[1] * PATCH), dtype)
        spans = np.zeros((2, 2, found.shape[1]), np.uint16)
        spans[:, 0] = _NO_LINE
        detector = np.nan, np.nan
        while True:
            first = take_ticket(tickets) * _VIEWS_AT_ONCE
            if first >= len(views):
                break
            for k in range(first, min(first + _VIEWS_AT_ONCE, len(views))):
                n = views[k]
                view = Views(n[0], n[1], n[2], n[3], n[4], n[5], n[6], n[7])
                if detector != (view.origin, view.scale):  # tangents are slow
                    detector = view.origin, view.scale
                    _find_ratios(is_arc, view, ratios)
                _find_rays(view, ratios, shape, pixel_size, found, spans)
                _store_patches(found, spans, k, patches)

    return compile_variant(find_patches, dtype)


def find_patches(scan: Scan, views: Floats, dtype: str, threads: int) -> Patches:
    """Find the rays of these views, which is too quick for a geometry to keep them."""
    shape = len(views), -(-scan.n_bins // PATCH)
    patches = Patches(aligned_empty((*shape, 3, PATCH), dtype), np.empty((2, *shape, 2), np.uint16))
    sizes = scan.kind == ARC, scan.image_shape, float(scan.pixel_size), scan.n_bins
    run_kernel(threads, _kernel(dtype), np.ascontiguousarray(views), sizes, patches)
    return patches
