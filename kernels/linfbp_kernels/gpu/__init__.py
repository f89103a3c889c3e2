"""Implement `Backend` for fan and parallel beams in Triton. cone/ has the cone beam's sweeps."""

from .beam2d.backprojection import backproject
from .beam2d.backprojection_adjoint import backproject_adjoint
from .beam2d.backprojection_gradient import backproject_gradient
from .beam2d.by_view import backproject_views, backproject_views_adjoint, backproject_views_gradient
from .beam2d.projection import project, project_adjoint, project_gradient
from .beam2d.vectors import gradient_for_vectors, views_from_vectors
from .launch import INTERPRETED
from .spoiling import spoil

__all__ = [
    "INTERPRETED",
    "backproject",
    "backproject_adjoint",
    "backproject_gradient",
    "backproject_views",
    "backproject_views_adjoint",
    "backproject_views_gradient",
    "gradient_for_vectors",
    "project",
    "project_adjoint",
    "project_gradient",
    "spoil",
    "views_from_vectors",
]
