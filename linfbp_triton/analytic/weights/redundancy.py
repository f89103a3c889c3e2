"""Weight each measured ray for FBP, and tell whether the rays suffice for an exact image."""

import math

import numpy as np

from linfbp_kernels.views import PARALLEL, Array, Floats, library_of

from ...geometry.base import Geometry, describe, is_cone
from ...geometry.cone import Cone
from ...geometry.coverage import find_coverage, look_like_degrees
from ...geometry.reach import detector_reach, opposite_sides


def rise(distance: Array, width: Array) -> Array:
    """Go smoothly from 0 to 1, as `distance` goes from 0 to `width`."""
    xp = library_of(distance)
    return xp.sin(math.pi / 2 * xp.clip(distance / xp.clip(width, 1e-12, None), 0, 1)) ** 2


def parker_weights(from_first: Array, span: Array, gamma: Array) -> Array:
    """Return Parker's weights, widened to use the whole span, in NumPy or in PyTorch.

    Ray (θ, γ) returns as (θ + π - 2γ, -γ).
    """
    spare = span - math.pi
    return rise(from_first, spare + 2 * gamma) * rise(span - from_first, spare - 2 * gamma)


def _fan_angles(geom: Geometry) -> Floats:
    parts = describe(geom)
    return parts.frames.fan_angles(parts.kind, geom.n_bins)


def one_row_if_alike(weights: Floats) -> Floats:
    return weights[:1] if np.allclose(weights, weights[:1], rtol=1e-12, atol=0) else weights


def redundancy_weights(geom: Geometry) -> Floats:
    """Return weights for (views, bins) that sum to one over the rays on each line."""
    parts = describe(geom)
    coverage = parts.coverage
    if parts.kind == PARALLEL:
        distinct = find_coverage(parts.frames.angles, np.pi).view_weights
        return (distinct / parts.scan.view_weights)[:, None]
    if not coverage.holes:
        return np.full((1, 1), 0.5)
    first, last = coverage.directions[[0, -1]]
    before, after = coverage.steps
    first, last = first - before[0] / 2, last + after[-1] / 2
    angles, gamma = coverage.directions[coverage.direction_of_view, None], _fan_angles(geom)
    return np.asarray(parker_weights(angles - first, last - first, gamma))


def ray_weights(geom: Geometry) -> Floats:
    """Return all that multiplies a sinogram before a ramp of unit spacing: (views, bins)."""
    parts = describe(geom)
    frames, coverage = parts.frames, parts.coverage
    weights = redundancy_weights(geom) / np.abs(frames.bin_width)[:, None]
    if parts.kind == PARALLEL:
        return np.broadcast_to(weights, geom.sinogram_shape)
    # The source's speed across each ray: R cos γ on a circle, and more where the radius changes.
    radius = frames.orbit_radii
    by_direction = coverage.mean(radius)
    rises = np.where(coverage.hole_follows, 0, np.roll(by_direction, -1) - by_direction)
    outward = coverage.share((rises + np.roll(rises, 1)) / 2) / coverage.view_weights
    gamma = _fan_angles(geom)
    speed = radius[:, None] * np.cos(gamma) + outward[:, None] * np.sin(gamma)
    return np.asarray(
        weights * speed * (frames.source_to_detector / frames.source_to_origin**2)[:, None]
    )


def _needed_span(geom: Geometry) -> float:
    """Return the angle that a short scan needs: half a turn, and the fan on the image."""
    reach = math.hypot(*geom.image_shape[-2:]) * geom.pixel_size / 2 + math.hypot(
        *geom.image_center[:2]
    )
    meets_image = np.arcsin(min(1.0, reach / describe(geom).frames.source_to_origin.min()))
    return float(np.pi + 2 * min(np.abs(_fan_angles(geom)).max(), meets_image))


def _offset_warnings(geom: Geometry) -> list[str]:
    reach = detector_reach(geom)
    if reach.short < -reach.spacing:
        return ["the detector misses the rotation axis, so the coverage has a hole at the centre"]
    if describe(geom).coverage.holes and 0 < 3 * (reach.short + reach.spacing) < reach.long:
        return [
            "the axis is near the detector's edge, and the views' coverage is not a full turn; "
            f"the image is exact only for an object within {max(reach.short, 0):.3g} of the axis"
        ]
    return []


def has_level_orbit(geom: Geometry) -> bool:
    parts = describe(geom)
    rise = np.ptp(Cone.of(parts.vectors).source[:, 2]) if is_cone(geom) else 0
    return bool(rise <= 0.05 * parts.frames.orbit_radii.mean())


def coverage_warnings(geom: Geometry) -> list[str]:
    """Return the first reason why FBP cannot be exact on this scan, if there is one."""
    parts = describe(geom)
    if parts.is_helical:  # pitch.py has FBP's own needs
        return []
    angles = getattr(geom, "angles", None)
    if angles is not None and look_like_degrees(angles):
        return [
            f"the angles run from {angles.min():g} to {angles.max():g}, which looks like degrees; "
            "they are read as radians"
        ]
    if opposite_sides(geom) or not has_level_orbit(geom):  # these are left to the self-check
        return []
    parallel = parts.kind == PARALLEL
    coverage = find_coverage(parts.frames.angles, np.pi) if parallel else parts.coverage
    if len(coverage.directions) == 1:
        return ["all views have one direction, which is too small a coverage for an exact image"]
    if coverage.holes > 1:
        return [f"the angular coverage has {coverage.holes} holes, so the image is not exact"]
    needed = np.pi if parallel else _needed_span(geom) if coverage.holes else 0.0
    if coverage.span < needed - 1e-6:
        return [
            f"the views' coverage is {np.degrees(coverage.span):.1f} degrees, and an exact image "
            f"needs {np.degrees(needed):.1f}"
        ]
    return _offset_warnings(geom)
