"""Reconstruct iteratively, with `project` and its transpose."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any, Literal, NamedTuple, get_args

import torch
from torch import Tensor

from .._util import checks
from .._util.registry import is_found
from ..geometry.base import Geometry
from ..geometry.beams.changes import with_finer_detector, with_margins
from ..geometry.constants import derived
from ..ops.functional import (
    Interpolation,
    check_image,
    check_interpolation,
    check_sinogram,
    in_full_precision,
    result_dtype,
)
from .extent import Extent, allowed_pixels, padded, solve_padded
from .finer import finer_factors, interpolated
from .least_squares import cgls, sirt
from .levels import Levels, measure
from .subsets import sart
from .system import System, ratio
from .total_variation import total_variation
from .upright import is_worth_levelling, levelled

Method = Literal["sirt", "sart", "cgls", "tv"]
METHODS: tuple[Method, ...] = get_args(Method)
_DEFAULT_ITERATIONS: dict[Method, int] = {"sirt": 200, "sart": 10, "cgls": 30, "tv": 100}
_MOST_ITERATIONS, _MOST_WEIGHT = 10**12, 1e12


class Settings(NamedTuple):
    """These are the checked options of `iterate`, with their defaults filled in."""

    method: Method
    iterations: int
    weight: float
    nonnegative: bool
    interpolation: Interpolation = "linear"


def check_settings(
    method: Method, iterations: int | None, weight: float | None, nonnegative: bool | None
) -> Settings:
    checks.choice("method", method, METHODS)
    if weight is not None and method != "tv":
        raise ValueError(f"weight applies only to the method 'tv', got {weight} with {method!r}")
    if weight is not None and not 0 <= checks.number("weight", weight) <= _MOST_WEIGHT:
        raise ValueError(f"weight must not be negative or above {_MOST_WEIGHT:g}, got {weight}")
    if nonnegative not in (None, False, True):
        raise TypeError(f"nonnegative must be True, False or None, got {nonnegative!r}")
    if nonnegative and method == "cgls":
        raise ValueError("nonnegative needs the method 'sirt', 'sart' or 'tv', got 'cgls'")
    count = _DEFAULT_ITERATIONS[method] if iterations is None else iterations
    return Settings(
        method,
        checks.integer("iterations", count, 0, _MOST_ITERATIONS),
        1.0 if weight is None else float(weight),
        method == "tv" if nonnegative is None else bool(nonnegative),
    )


def _broadcast(name: str, value: Any, like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return a tensor or an array in this shape, with the dtype and the device of `like`."""
    tensor = value if isinstance(value, Tensor) else torch.tensor(checks.real_array(name, value))
    checks.broadcasts_to(name, tensor, shape)
    if tensor.is_complex() or is_found(~tensor.isfinite()):
        raise ValueError(f"{name} must be finite and real, got NaN, infinity or complex values")
    return tensor.to(like).expand(shape)


class _Problem(NamedTuple):
    """Each tensor has one batch dimension."""

    data: Tensor  # NaN where a ray is left out
    ray_weights: Tensor | None
    start: Tensor
    support: Tensor | None

    def items(self, index: list[int] | slice) -> "_Problem":
        return _Problem._make(None if x is None else x[index] for x in self)

    def padded(self, geom: Geometry, extent: Extent) -> "_Problem":
        """Continue the start and the support, and keep a truncated object within its radius."""
        support = None if self.support is None else padded(self.support, extent.padding)
        if extent.radius:
            allowed = allowed_pixels(geom, extent, self.start)
            support = allowed if support is None else support * allowed
        return self._replace(start=padded(self.start, extent.padding), support=support)


def _check_problem(
    data: Tensor, geom: Geometry, start: Any, ray_weights: Any, support: Any
) -> _Problem:
    axes = len(geom.image_shape)
    shape = data.shape[:-axes] + geom.image_shape
    if start is not None:
        check_image(start, geom, "start")
    start = data.new_zeros(shape) if start is None else _broadcast("start", start, data, shape)
    usable = data.isfinite()
    if ray_weights is not None:
        ray_weights = _broadcast("ray_weights", ray_weights, data, data.shape)
        if is_found(ray_weights < 0):
            raise ValueError(f"ray_weights must not be negative, got {float(ray_weights.min()):g}")
        data, usable = data.masked_fill(ray_weights == 0, torch.nan), usable | (ray_weights == 0)
    if is_found(~usable):
        raise ValueError(
            "sinogram must be finite wherever ray_weights is not 0, got NaN or infinity"
        )
    if support is not None:
        support = _broadcast("support", support, data, shape).detach()
        if is_found((support != 0) & (support != 1)):
            raise ValueError("support must be boolean, got values other than 0 and 1")
    tensors = data, ray_weights, start, support
    return _Problem._make(None if x is None else x.reshape(-1, *x.shape[-axes:]) for x in tensors)


def _ray_scales(weights: Tensor, data: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Return the roots of the weights, over their mean behind the object so as to have no unit."""
    weights = ratio(weights, weights.detach().amax(axes, keepdim=True))
    size = data.detach().abs()
    mean = ratio((weights.detach() * size).sum(axes, keepdim=True), size.sum(axes, keepdim=True))
    weights = weights / torch.where(mean > 0, mean, 1)
    return torch.where(weights > 0, torch.where(weights > 0, weights, 1).sqrt(), 0)


def _iterates(
    problem: _Problem, geom: Geometry, settings: Settings
) -> tuple[Iterator[Tensor], Tensor]:
    """Return the images of a method, from the start on, and the unit that they are in."""
    system = System(geom, support=problem.support, nonnegative=settings.nonnegative)
    peak = problem.data.detach().abs().nan_to_num(0).amax(system.axes, keepdim=True)
    unit = torch.where(peak > 0, peak, 1)
    data, weights, scales = problem.data, problem.ray_weights, None
    image = system.within_support(problem.start * (geom.pixel_size / unit))
    if weights is None and is_worth_levelling(geom):
        data, scales = levelled(data, geom)
        geom = derived(with_margins, geom, 0, 0)
    factors = derived(finer_factors, geom)
    if max(factors) > 1:
        geom, data = derived(with_finer_detector, geom, factors), interpolated(data, factors)
    if weights is not None:
        weights = interpolated(weights, factors).masked_fill(data.isnan(), 0)
        data = data.masked_fill(data.isnan(), 0)
        scales = _ray_scales(weights, data, system.axes)
    elif scales is not None:
        scales = interpolated(scales, factors).expand_as(data)
    system = replace(system, geom=geom, ray_scales=scales, interpolation=settings.interpolation)
    data = system.scaled(data / unit)
    if settings.method == "tv":
        # Interpolated rays repeat the noise of the measured ones, and do not average it.
        mean, noise = measure(problem.data / unit, system.axes)
        levels = Levels(mean, noise * (math.prod(factors) / math.sqrt(factors[-1])))
        later = total_variation(system, data, image, settings.weight, levels)
    elif settings.method == "cgls":
        later = cgls(system, data, image, settings.iterations)
    else:
        later = {"sirt": sirt, "sart": sart}[settings.method](system, data, image)
    return chain([image], later), unit / geom.pixel_size


def iterate(
    sinogram: Tensor,
    geom: Geometry,
    method: Method,
    *,
    iterations: int | None = None,
    weight: float | None = None,
    start: Tensor | None = None,
    progress: bool = True,
    nonnegative: bool | None = None,
    ray_weights: Tensor | None = None,
    support: Tensor | None = None,
    interpolation: Interpolation = "linear",
) -> Tensor:
    """Reconstruct an image by an iterative method, which fits its projections to the sinogram.

    If the data show that the object is wider or longer than the image, it is solved on a larger one
    and cropped. If the pixels are much finer than the bins, the sinogram is interpolated first.
    A slightly rolled detector is resampled onto an upright one, unless there are `ray_weights`.

    Args:
        sinogram: Line integrals, as (..., views, bins), or (..., rows, views, bins) for a cone
            beam.
        geom: The scan. Its `sinogram_shape` must match the last axes of `sinogram`.
        method: "sirt", "sart", "cgls" or "tv". "sart" is SIRT in ordered subsets of the views, and
            "tv" is least squares with total variation.
        iterations: The passes through all the views. By default there are 200 for "sirt", 10 for
            "sart", 30 for "cgls" and 100 for "tv".
        weight: The strength of "tv", which has no unit. The default of 1 suits the noise that is
            found in each sinogram, and more is smoother.
        start: The first image, which broadcasts to the result. By default it is zero.
        progress: Whether to show a progress bar.
        nonnegative: Whether to forbid negative values, which by default only "tv" does. "cgls"
            cannot.
        ray_weights: How much each ray's squared misfit counts. They broadcast to `sinogram`, and
            only their ratios matter. A ray of weight 0 is left out, and its value may be NaN.
        support: A boolean mask that broadcasts to the result. Pixels outside it stay at zero.
        interpolation: How rays read the image, as in `Projector`. "sinc" is quicker with many
            views, except in "sart".

    Returns:
        Attenuation per unit length, as (..., H, W), or (..., Z, H, W) for a cone beam.

    Example:
        >>> geom = lf.standard_geometry(views=90, size=64)
        >>> sinogram = lf.project(lf.chest_phantom(64), geom)
        >>> lf.iterate(sinogram, geom, "cgls", iterations=5, progress=False).shape
        torch.Size([64, 64])
    """
    from tqdm.auto import tqdm

    settings = check_settings(method, iterations, weight, nonnegative)
    check_sinogram(sinogram, geom)
    settings = settings._replace(interpolation=check_interpolation(interpolation, geom))
    whole = _check_problem(in_full_precision(sinogram), geom, start, ray_weights, support)
    shape = sinogram.shape[: -len(geom.sinogram_shape)] + geom.image_shape

    def solve(items: list[int] | slice, large: Geometry, extent: Extent) -> Tensor:
        problem = whole.items(items).padded(geom, extent)
        images, unit = _iterates(problem, large, settings)
        image, count = next(images), settings.iterations
        for latest in tqdm(islice(images, count), method, count, leave=False, disable=not progress):
            image = latest
        return image * unit

    images = solve_padded(solve, whole.data, geom) if len(whole.data) else whole.start
    return images.reshape(shape).to(result_dtype(sinogram))
