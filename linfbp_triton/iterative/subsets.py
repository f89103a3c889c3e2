"""Run SIRT on ordered subsets of the views, which is SART with several views in each step."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..geometry.base import Geometry, describe, is_cone
from ..geometry.constants import derived
from ..geometry.rays import Indices
from ..ops.functional import Interpolation
from .least_squares import reciprocal, relax, row_and_column_sums
from .system import System

_SUBSETS = 20
_RELAXATION = 1.5  # a step may be up to twice SIRT's, but from here on it mostly adds noise
_GOLDEN = (5**0.5 - 1) / 2


def _subsets(geom: Geometry) -> list[tuple[Indices, Geometry]]:
    """Deal the views out by angle, and order the subsets so that each is far from the last few."""
    order = np.argsort(describe(geom).coverage.direction_of_view, kind="stable")
    count = min(_SUBSETS, geom.n_views)
    firsts = np.argsort(np.argsort(np.arange(count) * _GOLDEN % 1))
    return [(order[first::count], geom[order[first::count]]) for first in firsts]


def _parts(system: System, device: torch.device) -> list[tuple[Tensor, System]]:
    """Return the views of each subset, and the system that has only those."""
    parts, scales = [], system.ray_scales
    for number, (indices, geom) in enumerate(derived(_subsets, system.geom)):
        views = describe(system.geom).scan.on_device(
            ("subset", number), indices.copy, torch.int64, device
        )
        own_scales = None if scales is None else scales[..., views, :]
        part = replace(system, geom=geom, ray_scales=own_scales)
        if system.interpolation == "sinc":  # a fan's subset is no even turn
            part = replace(part, geom=system.geom, views=views)
        parts.append((views, part))
    return parts


def _factors(system: System, like: Tensor) -> tuple[list[Tensor], Tensor]:
    """Return the factors of each subset's rays, and those of the pixels."""
    by_ray, most_rays = [], like.new_zeros(())
    for _, part in _parts(system, like.device):
        lengths, rays = row_and_column_sums(part, like)
        by_ray.append(reciprocal(lengths, system.axes))
        # All subsets share the pixels' factors. Their own would cancel a view's small weight.
        most_rays = torch.maximum(most_rays, rays)
    return by_ray, _RELAXATION * reciprocal(most_rays, system.axes)


def _plain_factors(
    geom: Geometry, interpolation: Interpolation, dtype: torch.dtype, device: torch.device
) -> tuple[list[Tensor], Tensor]:
    with torch.inference_mode(False):  # a later call may need them for a gradient
        return _factors(
            System(geom, interpolation=interpolation), torch.empty(0, dtype=dtype, device=device)
        )


def sart(system: System, data: Tensor, image: Tensor) -> Iterator[Tensor]:
    """Yield the image after each pass through all the subsets."""
    # The factors cost as much as a pass, so those of a slice are kept with its geometry.
    if system.ray_scales is None and system.support is None and not is_cone(system.geom):
        by_ray, by_pixel = derived(
            _plain_factors, system.geom, system.interpolation, image.dtype, image.device
        )
    else:
        by_ray, by_pixel = _factors(system, image)
    parts = [(part, data[..., views, :]) for views, part in _parts(system, data.device)]
    while True:
        for (part, own_data), own_factors in zip(parts, by_ray, strict=True):
            image = relax(part, own_data, image, own_factors, by_pixel)
        yield image
