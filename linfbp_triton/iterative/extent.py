"""Find from a sinogram whether its object reaches beyond the image, and by how much.

A method that projects must explain each ray by the image alone, so whatever lies outside becomes
false values at the border. Such a method solves on a padded image, and crops the result.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from linfbp_kernels.cone.sweep import centred
from linfbp_kernels.views import Floats

from .._util.registry import is_captured
from .._util.room import check_memory
from ..geometry.base import Geometry, describe, is_cone
from ..geometry.beams.changes import with_padding
from ..geometry.constants import derived
from ..geometry.rays import Indices, Lines, spread_indices, spread_views, trace
from .levels import measure

Padding = tuple[tuple[int, int], ...]  # the pixels to add before and after each axis of the image

_FAINT, _SIGMAS = 0.05, 4  # a ray is in air below this share of the mean, or this much noise
_RIM = 0.93  # of the detector's reach; the rays beyond it tell of truncation
# Radii are rounded up to these parts of that reach, so that slices can share their padding.
_STEP, _TRUNCATED_STEP = 1 / 4, 1 / 32
_MARGIN = 1.04  # on an estimated radius, as too little room does more harm than too much
_LEAST_COPIES = 6  # of the image, which every method holds
_WIDEST = 2.5  # times that reach, for an object whose edge is never seen


class Extent(NamedTuple):
    """An object needs this much room beyond its image."""

    padding: Padding = ()
    radius: float | None = None  # its estimated radius, if it is wider than the detector too


class _Rays(NamedTuple):
    """These rows, views and bins of a scan stand for all of it."""

    rows: Indices
    views: Indices
    bins: Indices

    def of(self, sinograms: Tensor, geom: Geometry) -> Tensor:
        """Take their values from a batch, as (items, rows, views, bins)."""
        rows, views, bins = [
            describe(geom).scan.on_device(
                ("rays", index.shape, index.tobytes()), index.copy, torch.int64, sinograms.device
            )
            for index in np.ix_(*self)
        ]
        by_row = sinograms.detach().reshape(len(sinograms), -1, *sinograms.shape[-2:])
        return by_row[:, rows, views, bins]


class _Sample(NamedTuple):
    """This is all that the host reads of one sinogram."""

    air: float  # the largest value that a ray in air may have
    from_above: Floats
    from_the_side: Floats | None = None


def _some_rays(geom: Geometry, rows: int, views: int, bins: int) -> tuple[_Rays, Lines]:
    n_rows = math.prod(geom.sinogram_shape[:-2])
    rays = _Rays(
        spread_indices(n_rows, rows),
        spread_views(describe(geom), views),
        spread_indices(geom.n_bins, bins),
    )
    return rays, trace(describe(geom), *rays)


def _half_sides(geom: Geometry) -> Floats:
    """Return how far the image reaches from its middle along x, y and z, with Joseph's weights."""
    return (np.add(geom.image_shape, 1) / 2 * describe(geom).spacings)[::-1]


def _seen_from_above(geom: Geometry) -> tuple[_Rays, Floats, Floats]:
    """Return some rays, their distances from the axis, and their lengths in the image's outline."""
    rays, lines = _some_rays(geom, 12, 120 if is_cone(geom) else 360, 192)
    point, direction = lines.point[..., :2] - geom.image_center[:2], lines.direction[..., :2]
    direction = np.where(np.abs(direction) < 1e-12, 1e-12, direction)
    middle, half = -point / direction, _half_sides(geom)[:2] / np.abs(direction)
    lengths = np.maximum((middle + half).min(-1) - (middle - half).max(-1), 0)
    return rays, lines.distance.astype(np.float32), lengths.astype(np.float32)


def _seen_from_the_side(geom: Geometry) -> tuple[_Rays, Floats, Floats, Floats]:
    """Return some rays of a cone, their distances from the axis, their z there and their slopes."""
    parts = describe(geom)
    turns = math.ceil(parts.coverage.span / (2 * np.pi)) if parts.is_helical else 1
    rays, lines = _some_rays(geom, 256 // min(turns, 8), 16 * turns, 48)
    slopes = lines.direction[..., 2] / np.linalg.norm(lines.direction[..., :2], axis=-1).clip(1e-6)
    return rays, lines.distance, lines.point[..., 2].copy(), np.abs(slopes)


def _samples(sinograms: Tensor, geom: Geometry) -> list[_Sample]:
    """Read a whole batch back in one copy, as each copy waits for a GPU."""
    rays = derived(_seen_from_above, geom)[0]
    mean, noise = measure(
        rays._replace(bins=np.arange(geom.n_bins)).of(sinograms, geom), (-3, -2, -1)
    )
    parts = [torch.maximum(_FAINT * mean, _SIGMAS * noise), rays.of(sinograms, geom)]
    if is_cone(geom):
        parts.append(derived(_seen_from_the_side, geom)[0].of(sinograms, geom))
    joined = torch.cat([part.flatten(1) for part in parts], 1).cpu()
    on_host = joined.split([part[0].numel() for part in parts], 1)
    airs, *values = (x.reshape(part.shape).numpy() for x, part in zip(on_host, parts, strict=True))
    return [_Sample(air.item(), *own) for air, *own in zip(airs, *values, strict=True)]


def _many(marked: NDArray[np.bool_], among: NDArray[np.bool_]) -> bool:
    """Say whether more of these rays are marked than noise would explain."""
    return bool((marked & among).sum() > 2 + 2e-4 * among.sum())


def _keeps_its_value(values: tuple[float, float], lengths: tuple[float, float]) -> bool:
    """Say whether the first rays, which are shorter in the image, lose under half as much value."""
    return lengths[0] < lengths[1] and 2 * values[0] * lengths[1] > values[1] * sum(lengths) > 0


def _extrapolated_radii(values: Floats, distances: Floats) -> Floats:
    """Continue each truncated view as the chords of a disc, whose squares fall linearly in u²."""
    reach, radii = np.abs(distances).max(), []
    for side in (distances / reach, -distances / reach):
        rings = (side > _RIM, (side > 0.55) & (side < 0.75))
        seen = np.logical_and(*(ring.any(-1) for ring in rings))
        (edge, at_edge), (inner, at_inner) = (
            [(x * ring)[seen].sum(-1) / ring[seen].sum(-1) for x in (values**2, side**2)]
            for ring in rings
        )
        fall = np.maximum(inner - edge, 1e-3 * edge + 1e-30) / (at_edge - at_inner)
        radii += list(np.sqrt(at_edge + edge / fall))
    return np.asarray(reach * np.clip(radii or [1], 1, _WIDEST))


class _Outline(NamedTuple):
    """The rays show this much of an object from above."""

    radius: float
    too_wide: bool  # for the image
    truncated: bool  # it is wider than the detector, so its radius is an estimate


def _find_outline(sample: _Sample, geom: Geometry) -> _Outline:
    _, distances, lengths = derived(_seen_from_above, geom)
    known = np.isfinite(sample.from_above)
    values = np.where(known, sample.from_above / sample.air, 0)
    reach, misses, attenuated = np.abs(distances).max(), known & (lengths == 0), np.abs(values) > 1
    too_wide = _many(attenuated, misses)
    # In heavy noise no single ray stands out, but their mean does.
    if not too_wide and misses.sum() > 16 and values[misses].mean() > 0.1 * np.abs(values).mean():
        return _Outline(float(reach), True, False)
    rim = known & (np.abs(distances) > _RIM * reach)
    if rim.sum() < 16 or attenuated[rim].mean() < 0.05:
        return _Outline(float(np.abs(distances[attenuated]).max(initial=0)), too_wide, False)
    radii = _extrapolated_radii(values, distances)
    if np.median(radii) > 1.1 * (_half_sides(geom)[:2] - np.abs(geom.image_center[:2])).min():
        # Every ray may meet the image. Compare those that cut its corners with the others.
        short, long = (
            rim & (sign * lengths <= np.quantile(sign * lengths[rim], 0.3)) for sign in (1, -1)
        )
        too_wide |= _keeps_its_value(
            *((x[short].mean(), x[long].mean()) for x in (values, lengths))
        )
    return _Outline(_MARGIN * float(np.quantile(radii, 0.8)), bool(too_wide), True)


def _padding_of_ends(sample: _Sample, geom: Geometry, radius: float) -> tuple[int, int]:
    """Return the slices to add at each end, where an object of this radius goes on past it."""
    assert sample.from_the_side is not None
    _, distances, z, slopes = derived(_seen_from_the_side, geom)
    values = np.nan_to_num(sample.from_the_side) / sample.air
    half_chords = np.sqrt(np.maximum(radius**2 - distances**2, 0))
    rise, attenuated, padding = slopes * half_chords, np.abs(values) > 1, []
    for end in (-1, 1):
        excess = end * (z - geom.image_center[2]) + rise - _half_sides(geom)[2]
        # Joseph's weights begin to fall a slice before they end.
        outside = ((excess + describe(geom).spacings[0] / 2) / (2 * rise + 1e-30)).clip(0, 1)
        leaves = (outside > 0) & (half_chords > 0)
        goes_on = _many(attenuated, leaves & (excess > 2 * rise))
        if not goes_on and _many(attenuated, leaves):
            # Every ray may meet the volume. Compare each column's outermost with the last inside.
            order = slice(None, None, 1 if outside[0].sum() > outside[-1].sum() else -1)
            last_inside = leaves.sum(0, keepdims=True).clip(0, len(z) - 1)
            columns = leaves[order][0] & ~leaves.all(0)
            sums = [
                (x[0][columns].sum(), np.take_along_axis(x, last_inside, 0)[0][columns].sum())
                for x in (values[order], (half_chords * (1 - outside))[order])
            ]
            goes_on = _keeps_its_value(*sums)
        furthest = excess[leaves & attenuated].max() if goes_on else -math.inf
        padding.append(max(math.ceil(max(furthest / describe(geom).spacings[0], -2)) + 2, 0))
    return padding[0], padding[1]


def _padding_of_sides(geom: Geometry, radius: float) -> Padding:
    """Return the rows and the columns with which the image holds a disc round the axis."""
    (x, y, *_), half = geom.image_center, (np.array(geom.image_shape[-2:]) - 1) / 2
    middles = np.array([-y, x]) / geom.pixel_size
    ends = np.ceil(radius / geom.pixel_size - half + [middles, -middles]).clip(0).T
    return tuple((int(before), int(after)) for before, after in ends)


def _fits(geom: Geometry, padding: Padding) -> bool:
    try:
        derived(with_padding, geom, padding)
    except ValueError:  # it would hold the source, or be larger than any image may be
        return False
    return True


def _find_extent(sample: _Sample, geom: Geometry) -> Extent:
    """Return the room that one sinogram needs, and warn if the image cannot be so large."""
    radius, too_wide, truncated = _find_outline(sample, geom)
    ends = (_padding_of_ends(sample, geom, radius),) if is_cone(geom) else ()
    if not (too_wide or np.any(ends)):
        return Extent()
    step = float(np.abs(derived(_seen_from_above, geom)[1]).max()) * (
        _TRUNCATED_STEP if truncated else _STEP
    )
    rounded = math.ceil(radius / step - 1e-6) * step + geom.pixel_size / 2 if step else 0
    for tried in (rounded, *(share * radius for share in (1, 0.9, 0.8, 0.6))):
        padding = *ends, *(_padding_of_sides(geom, tried) if too_wide else [(0, 0)] * 2)
        if fits := _fits(geom, padding):
            break
    if not fits or tried < radius:
        warnings.warn(
            "the object reaches beyond the largest image that this scan can have, or air is not at "
            "0, so values near the border may be false",
            stacklevel=5,
        )
    return Extent(padding, rounded if too_wide and truncated else None) if fits else Extent()


def find_extents(sinograms: Tensor, geom: Geometry) -> list[Extent]:
    """Return the room that each sinogram of a batch needs.

    A CUDA graph cannot look at its data, so it takes the most room of the call before its capture.
    """
    latest: list[Extent] = describe(geom).scan.cached("latest extent", lambda: [Extent()])
    if is_captured(sinograms):
        return latest * len(sinograms)
    extents = list(map(partial(_find_extent, geom=geom), _samples(sinograms, geom)))
    latest[0] = max(extents, key=lambda extent: np.sum(extent.padding))
    return extents


def allowed_pixels(geom: Geometry, extent: Extent, like: Tensor) -> Tensor:
    """Return 1 in the geometry's own image and within the object's radius, on the padded grid."""
    large = derived(with_padding, geom, extent.padding)
    rows, columns = (centred(side, like) * geom.pixel_size for side in large.image_shape[-2:])
    x, y = large.image_center[:2]
    inside = torch.hypot(x + columns, y - rows[:, None]) <= (extent.radius or math.inf)
    inside[interior(geom, extent.padding[-2:])].fill_(True)
    return inside.to(like.dtype)


def padded(image: Tensor, padding: Padding) -> Tensor:
    """Repeat the image's border into the padding."""
    for axis, (before, after) in enumerate(padding, -len(padding)):
        if before or after:
            places = torch.arange(-before, image.shape[axis] + after, device=image.device)
            image = image.index_select(axis, places.clamp(0, image.shape[axis] - 1))
    return image


def interior(geom: Geometry, padding: Padding) -> tuple[Any, ...]:
    """Return the index of the geometry's own image in one with this padding of its last axes."""
    sides = geom.image_shape[len(geom.image_shape) - len(padding) :]
    ends = zip(padding, sides, strict=True)
    return ..., *(slice(before, before + side) for (before, _), side in ends)


def _check_room(count: int, large: Geometry) -> None:
    what = f"the image of {large.image_shape} that holds the whole object"
    with suppress(ImportError):  # the core alone cannot tell how much memory is free
        check_memory(what, 4 * count * math.prod(large.image_shape), _LEAST_COPIES)


def solve_padded(
    solve: Callable[[list[int] | slice, Geometry, Extent], Tensor],
    sinograms: Tensor,
    geom: Geometry,
) -> Tensor:
    """Call `solve` for the items of a batch that share each extent, and join its cropped results.

    It takes their indices, the padded geometry and the extent.
    """
    groups: dict[Extent, list[int]] = {}
    for index, extent in enumerate(find_extents(sinograms, geom)):
        groups.setdefault(extent, []).append(index)
    parts = []
    for extent, items in groups.items():
        large = derived(with_padding, geom, extent.padding) if extent.padding else geom
        if extent.padding and sinograms.is_cpu:
            _check_room(len(items), large)
        images = solve(items if len(groups) > 1 else slice(None), large, extent)
        parts.append(images[interior(geom, extent.padding)])
    if len(parts) == 1:
        return parts[0].contiguous()
    return torch.cat(parts)[np.argsort(np.concatenate(list(groups.values()))).tolist()]
