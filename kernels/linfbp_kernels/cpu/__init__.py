"""Implement `Backend` for fan and parallel beams on the CPU. cone/ has the cone beam's sweeps."""

from .beam2d.backprojection import (
    backproject,
    backproject_adjoint,
    backproject_gradient,
    backproject_views,
    backproject_views_adjoint,
    backproject_views_gradient,
)
from .beam2d.joseph import project, project_adjoint, project_gradient

__all__ = [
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
