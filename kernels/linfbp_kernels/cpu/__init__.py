"""The CPU operators. They take contiguous float32 or float64 tensors with one batch dimension.

Only NumPy and Numba touch the data: after a torch operation its idle threads spin for a while,
on the cores that these kernels need.
"""

from .backprojection import backproject, backproject_adjoint, backproject_gradient
from .joseph import project, project_adjoint, project_gradient

__all__ = [
    "backproject",
    "backproject_adjoint",
    "backproject_gradient",
    "project",
    "project_adjoint",
    "project_gradient",
]
