"""Change the weights that a geometry gives its views: to those of `vectors`, or to uniform ones.

The angles of `vectors` may be on a GPU, so this does in PyTorch what geometry/coverage.py does on
the host, in shapes that do not depend on the values.
"""

import math
from typing import Literal, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor

from linfbp_kernels.views import PARALLEL, Floats

from ..._util.registry import is_watched
from ...geometry.base import Geometry, describe, is_cone
from ...geometry.constants import Constant, derived
from ...geometry.coverage import SAME_ANGLE, find_coverage, least_hole
from ...geometry.frames import exact_dtype
from ...geometry.reach import is_offset_turn, opposite_sides
from .redundancy import has_level_orbit, one_row_if_alike, parker_weights, redundancy_weights

ViewWeights = Literal["auto", "uniform"]
VIEW_WEIGHTS: tuple[ViewWeights, ...] = get_args(ViewWeights)


class _Rule(NamedTuple):
    """A scan's views are weighted on a circle of this period."""

    period: float
    same_angle: float  # views that are no further apart share a direction


class _Steps(NamedTuple):
    """Each of these is (..., views), or (..., 1)."""

    weights: Tensor  # Δθ
    from_first: Tensor  # each view's angle, from the start of what the views cover
    span: Tensor
    has_hole: Tensor


def _is_offset(geom: Geometry) -> bool:
    """Say whether `widen` weights the rays, which then needs a full turn."""
    return bool(opposite_sides(geom) or is_offset_turn(geom))


def _is_parallel(geom: Geometry) -> bool:
    return describe(geom).kind == PARALLEL


def _rule(geom: Geometry) -> _Rule:
    period = math.pi if _is_parallel(geom) and not _is_offset(geom) else 2 * math.pi
    angles = describe(geom).frames.angles
    coverage = find_coverage(angles, period)
    order = np.argsort(angles % period)
    gaps = np.diff(angles[order] % period, append=angles[order[0]] % period + period)
    repeats = (
        np.diff(coverage.direction_of_view[order], append=coverage.direction_of_view[order[0]]) == 0
    )
    jitter = gaps[repeats & (gaps < period / 2)].max(initial=0)
    return _Rule(period, float(jitter) + SAME_ANGLE)


@Constant
def turning_array(geom: Geometry, _: None) -> Floats:
    """Stack each view's angle, the x and the y of its first vector, and its Δθ."""
    parts = describe(geom)
    weights = find_coverage(parts.frames.angles, _rule(geom).period).view_weights
    return np.stack([parts.frames.angles, *parts.vectors.T[:2], weights])


def _steps(angles: Tensor, rule: _Rule) -> _Steps:
    period, places = rule.period, torch.arange(angles.shape[-1], device=angles.device)
    # Count from the end of the widest gap, so that no direction straddles zero.
    ordered = (angles % period).sort().values
    widest = ordered.diff(prepend=ordered[..., -1:] - period).argmax(-1, keepdim=True)
    ordered, order = ((angles % period - ordered.gather(-1, widest)) % period).sort()
    direction = (ordered.diff(prepend=ordered[..., :1]) > rule.same_angle).cumsum(-1)
    last, zeros = direction[..., -1:], torch.zeros_like(ordered)
    views = zeros.scatter_add(-1, direction, zeros + 1).clamp(min=1)
    directions = zeros.scatter_add(-1, direction, ordered) / views
    following = torch.where(places < last, directions.roll(-1, -1), directions[..., :1] + period)
    gaps = torch.where(places <= last, following - directions, 0)
    is_hole = gaps >= least_hole(gaps.sort(descending=True).values, last[..., 0] + 1.0)[..., None]
    # A hole takes the step on the other side, or between two holes a typical one.
    after = gaps.masked_fill(is_hole | (places > last), math.nan)
    before = torch.where(places > 0, after.roll(1, -1), after.gather(-1, last))
    known, ranked = (~after.isnan()).sum(-1, keepdim=True), after.sort().values
    typical = (ranked.gather(-1, (known - 1).clamp(min=0) // 2) + ranked.gather(-1, known // 2)) / 2
    steps = torch.stack([before, after]).nanmean(0)
    steps = torch.where(steps.isnan(), typical, steps)
    first = directions[..., :1] - steps[..., :1] / 2
    span = (directions + steps / 2).gather(-1, last) - first
    own = direction.gather(-1, order.argsort())
    weights, from_first = (steps / views).gather(-1, own), directions.gather(-1, own) - first
    return _Steps(weights, from_first, span, is_hole.any(-1, keepdim=True))


def _moved_steps(geom: Geometry, vectors: Tensor) -> tuple[_Steps, Tensor]:
    """Return the steps of views that turn as their sources or rays do, and the scan's own Δθ."""
    vectors = vectors.detach().to(exact_dtype(vectors.device))
    angles, own_x, own_y, own_weights = turning_array(geom, vectors).unbind()
    x, y = vectors[..., 0], vectors[..., 1]
    turns = torch.atan2(own_x * y - own_y * x, own_x * x + own_y * y).nan_to_num()
    return _steps(angles + turns, derived(_rule, geom)), own_weights


def with_own_steps(coeffs: Tensor, geom: Geometry, vectors: Tensor) -> Tensor:
    """Scale each view, so that `backproject` gives it the Δθ that the angles of `vectors` do."""
    if not derived(has_level_orbit, geom):  # its sources have no angles about z
        return coeffs
    steps, own_weights = _moved_steps(geom, vectors)
    factors = (steps.weights / own_weights).to(coeffs.dtype)[..., None, :, None]
    return coeffs * (factors.unsqueeze(-3) if is_cone(geom) else factors)


@Constant
def redundancy_array(geom: Geometry, _: None) -> Floats:
    return redundancy_weights(geom)


@Constant
def fan_angles_array(geom: Geometry, _: None) -> Floats:
    parts = describe(geom)
    return one_row_if_alike(parts.frames.fan_angles(parts.kind, geom.n_bins))


@Constant
def uniform_factors(geom: Geometry, _: None) -> Floats:
    own = describe(geom).scan.view_weights[:, None] * redundancy_weights(geom)
    return one_row_if_alike(np.pi / geom.n_views / own)


def redundancy_factors(
    geom: Geometry, wide: Geometry, like: Tensor, vectors: Tensor | None, uniform: bool
) -> Tensor | None:
    """Return what multiplies the filter's weights on the `wide` detector, or None for nothing.

    Parker's weights follow the angles of `vectors`, as (..., views, bins).
    """
    dtype = torch.promote_types(like.dtype, torch.float32)
    if uniform:
        return uniform_factors(wide, like, None, dtype)
    if vectors is None or _is_parallel(geom) or not derived(has_level_orbit, geom):
        return None
    if derived(_is_offset, geom):
        return None
    steps, like_steps = _moved_steps(wide, vectors)
    own = redundancy_array(wide, like_steps)
    is_readable = like.is_cpu and not is_watched(vectors)
    if is_readable and own.numel() == 1 and not steps.has_hole.any():
        return None
    gamma = fan_angles_array(wide, own)
    parker = parker_weights(steps.from_first[..., None], steps.span[..., None], gamma)
    return (torch.where(steps.has_hole[..., None], parker, 0.5) / own).to(dtype)
