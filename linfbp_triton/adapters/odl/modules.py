"""Turn ODL's operators into modules, part by part."""

from typing import Any

from torch import Tensor, nn

from ..._util import checks
from ...projector import Projector
from .arrays import InOdl, shape_of, weight_of
from .filtering import ViewFilter, as_view_filter, fbp_kernel
from .geometry import from_odl, geometry_of, is_adjoint


class _Scaled(nn.Module):
    def __init__(self, factor: float) -> None:
        super().__init__()
        self.factor = factor

    def forward(self, x: Tensor) -> Tensor:
        return x * self.factor


class _Adjoint(nn.Module):
    """ODL's adjoint is the transpose in the weighted inner products of its spaces."""

    def __init__(self, projector: Projector, sinograms: Any, images: Any) -> None:
        super().__init__()
        self.projector, self.scale = projector, weight_of(sinograms) / weight_of(images)

    def forward(self, y: Tensor) -> Tensor:
        return self.projector.T(y) * self.scale


def _steps(operator: Any) -> list[nn.Module]:
    """Return modules that do what the operator does, in the order in which they run."""
    kind = type(operator).__name__
    if hasattr(operator, "geometry"):
        projector = Projector(geometry_of(operator))
        spaces = operator.domain, operator.range
        return [_Adjoint(projector, *spaces) if is_adjoint(operator) else projector]
    if kind == "OperatorComp":
        last = _steps(operator.left)
        view_filter = as_view_filter(operator.right) if isinstance(last[0], _Adjoint) else None
        first = [view_filter] if view_filter else _steps(operator.right)
        is_ours = not all(isinstance(step, InOdl) for step in (*first, *last))
        return [*first, *last] if is_ours else [InOdl(operator)]
    if kind == "OperatorLeftScalarMult":
        return [*_steps(operator.operator), _Scaled(operator.scalar)]
    if kind == "OperatorRightScalarMult":
        return [_Scaled(operator.scalar), *_steps(operator.operator)]
    return [InOdl(operator)]


class OperatorModule(nn.Module):
    """This module applies an ODL operator to the last axes of a tensor, and has no state.

    Ray transforms, their adjoints and `fbp_op` run on our kernels, also within a product of
    operators. Any other operator runs in ODL, on the CPU.

    Args:
        operator: An ODL operator, which stays in the attribute of this name.
    """

    def __init__(self, operator: Any) -> None:
        super().__init__()
        if not hasattr(operator, "domain"):
            raise TypeError(f"operator must be an ODL operator, got {type(operator).__name__}")
        self.operator, self._shape = operator, shape_of(operator.domain)
        self.steps = nn.Sequential(*_steps(operator))

    def forward(self, x: Tensor) -> Tensor:
        checks.ends_in_shape("x", checks.real_part(x), self._shape, ("the operator's domain",))
        result: Tensor = self.steps(x)
        return result


def fbp_module(
    ray_transform: Any,
    filter_type: str = "Ram-Lak",
    frequency_scaling: float = 1.0,
    padding: bool = True,
) -> nn.Module:
    """Return the module of ODL's `fbp_op`, which is the adjoint after a filter.

    It has no weights for a fan, and its ramp raises the image's mean. `fbp` has neither fault.

    Args:
        ray_transform: A `RayTransform`, as `from_odl` takes it.
        filter_type: "Ram-Lak", "Shepp-Logan", "Cosine", "Hamming" or "Hann", in any case.
        frequency_scaling: The share of the Nyquist frequency at which the filter ends.
        padding: Whether to pad each view, so that the filter does not wrap round.
    """
    adjoint = _Adjoint(from_odl(ray_transform), ray_transform.range, ray_transform.domain)
    kernel = fbp_kernel(ray_transform, filter_type, frequency_scaling, padding)
    return nn.Sequential(ViewFilter(kernel), adjoint)
