"""The Triton operators, for contiguous float32 or float64 tensors with one batch dimension."""

from .forward import backproject
from .joseph import project, project_adjoint
from .launch import INTERPRETED
from .transpose import backproject_adjoint

__all__ = ["INTERPRETED", "backproject", "backproject_adjoint", "project", "project_adjoint"]
