"""Solve the least-squares problem by SIRT or CGLS. Each yields its images as it goes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import torch
from torch import Tensor

from .._util.registry import is_captured
from ..ops.autograd import is_differentiated
from .implicit import Operator, with_derivative
from .system import System, ratio

Dot = Callable[[Tensor, Tensor], Tensor]

_GRAZING = 1e-5  # of the largest sum of weights; below it, a sum is rounding
_RINGING = 4.0  # pixels


def reciprocal(sums: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Return 1 / sums, or 0 for the rays or pixels that barely take part."""
    return torch.where(sums > _GRAZING * sums.amax(axes, keepdim=True), 1 / sums, 0)


def row_and_column_sums(system: System, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return each ray's length within the support, and the weighted rays through each pixel."""
    inside = system.within_support(like.new_ones(system.geom.image_shape))
    linear = replace(system, interpolation="linear")  # whose weights are never negative
    lengths = replace(linear, ray_scales=None).project(inside)
    if system.interpolation == "sinc":  # it rings into the rays that only graze the image
        lengths = lengths.clamp(min=_RINGING)
    return lengths, linear.adjoint(linear.scaled(torch.ones_like(lengths)))


def relax(system: System, data: Tensor, image: Tensor, by_ray: Tensor, by_pixel: Tensor) -> Tensor:
    """Take one step of SIRT: add the backprojected misfit, with these factors on both sides."""
    change = system.adjoint(by_ray * (data - system.project(image)))
    return system.constrain(image.addcmul(by_pixel, change))


def sirt(system: System, data: Tensor, image: Tensor) -> Iterator[Tensor]:
    """Yield images that add the backprojected misfit, divided by the sums of rows and columns."""
    by_ray, by_pixel = (
        reciprocal(sums, system.axes) for sums in row_and_column_sums(system, image)
    )
    while True:
        image = relax(system, data, image, by_ray, by_pixel)
        yield image


def _conjugate_gradients(
    forward: Operator, transposed: Operator, dot: Dot, data: Tensor, image: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the images of CGLS, each with whether it had converged before its step."""
    misfit = data - forward(image)
    direction = descent = transposed(misfit)
    power = dot(descent, descent)
    least = torch.finfo(power.dtype).eps * power.detach()
    settled = power <= least

    def quotient(above: Tensor, below: Tensor) -> Tensor:
        """Divide. Quotients of rounding errors take no gradient, which could be infinite."""
        return ratio(*(torch.where(settled, x.detach(), x) for x in (above, below)))

    while True:
        change = forward(direction)
        # The textbook's step, power / ‖change‖², diverges once rounding is all that is left.
        step = quotient(dot(misfit, change), dot(change, change))
        image, misfit = image.addcmul(step, direction), misfit.addcmul(-step, change)
        yield image, settled
        descent, previous = transposed(misfit), power
        power = dot(descent, descent)
        settled = settled | (power <= least)
        direction = descent.addcmul(quotient(power, previous), direction)


def _pseudo_inverse(
    forward: Operator, transposed: Operator, dot: Dot, iterations: int, data: Tensor
) -> Tensor:
    """Apply the pseudo-inverse of `forward`, as far as so many iterations reach."""
    unit = dot(data.abs(), torch.ones_like(data))
    data = ratio(data, unit)
    images = _conjugate_gradients(
        forward, transposed, dot, data, torch.zeros_like(transposed(data))
    )
    return next(islice(images, iterations - 1, None))[0] * unit


def _as_solution(
    system: System, data: Tensor, start: Tensor, image: Tensor, iterations: int
) -> Tensor:
    """Return `image` with the derivatives of the least-squares solution that is nearest `start`."""
    image = image.detach() + (start - start.detach())
    misfit, scales = data - system.project(image), system.ray_scales
    if scales is not None:  # they weight the misfit a second time, in the normal equations
        misfit = misfit + misfit.detach() * ratio(scales, scales.detach())
    project, adjoint, dot = system.project, system.adjoint, system.dot
    solve = partial(_pseudo_inverse, project, adjoint, dot, iterations)
    transposed = partial(
        _pseudo_inverse, adjoint, lambda x: project(system.within_support(x)), dot, iterations
    )
    return with_derivative(image, misfit, solve, transposed)


def cgls(system: System, data: Tensor, start: Tensor, iterations: int) -> Iterator[Tensor]:
    """Yield so many images of conjugate gradients on the normal equations.

    Steps stop once the data are fitted, even if a change of the data would need more. So the last
    image takes its derivatives from the solution wherever it has converged.
    """
    images = _conjugate_gradients(system.project, system.adjoint, system.dot, data, start)
    for count, (image, settled) in enumerate(islice(images, iterations), 1):
        is_wanted = count == iterations and is_differentiated(image)
        if is_wanted and (is_captured(image) or settled.any()):
            image = torch.where(settled, _as_solution(system, data, start, image, count), image)
        yield image
