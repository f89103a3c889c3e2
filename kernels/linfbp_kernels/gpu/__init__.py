"""The Triton operators, for contiguous float32 or float64 tensors with one batch dimension."""

from .by_view import backproject_views, backproject_views_adjoint, backproject_views_gradient
from .forward import backproject
from .gradient import backproject_gradient
from .joseph import project, project_adjoint, project_gradient
from .launch import INTERPRETED
from .transpose import backproject_adjoint

__all__ = [
    "INTERPRETED",
    "backproject",
    "backproject_adjoint",
    "backproject_gradient",
    "backproject_views",
    "backproject_views_adjoint",
    "backproject_views_gradient",
    "project",
    "project_adjoint",
    "project_gradient",
]
