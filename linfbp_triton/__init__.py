"""Fast, differentiable CT backprojection with learned interpolation (LInFBP)."""

from .bases import Basis, CustomBasis, FourierBasis, LinearBasis
from .filters import fbp, filter_sinogram
from .geometry.astra import from_astra
from .geometry.base import Geometry
from .geometry.beams import FanBeam, ParallelBeam, VectorGeometry
from .ops.functional import (
    backproject,
    backproject_adjoint,
    backproject_views,
    project,
    project_adjoint,
)

__version__ = "0.1.0"
