"""Fast, differentiable CT backprojection with learned interpolation (LInFBP)."""

from . import io, metrics, training
from .axis import find_axis
from .bases import Basis, CustomBasis, FourierBasis, LinearBasis
from .counts import line_integrals
from .filters import filter_sinogram
from .geometry.astra import from_astra
from .geometry.base import Geometry
from .geometry.beams import ConeBeam, FanBeam, ParallelBeam, VectorGeometry
from .geometry.standard import standard_geometry
from .iterative import iterate
from .modules.checkpoint import load_checkpoint, save_checkpoint
from .modules.linfbp import LearnedBackprojection, LInFBP
from .modules.network import CoefficientNetwork
from .modules.pretrained import load_pretrained
from .ops.functional import (
    backproject,
    backproject_adjoint,
    backproject_views,
    project,
    project_adjoint,
)
from .phantom import chest_phantom
from .reconstruction import fbp
from .simulation import attenuation_to_hu, hu_to_attenuation, simulate_low_dose
from .widening import widen

__version__ = "0.1.0"

__all__ = [
    "Basis",
    "CoefficientNetwork",
    "ConeBeam",
    "CustomBasis",
    "FanBeam",
    "FourierBasis",
    "Geometry",
    "LInFBP",
    "LearnedBackprojection",
    "LinearBasis",
    "ParallelBeam",
    "VectorGeometry",
    "attenuation_to_hu",
    "backproject",
    "backproject_adjoint",
    "backproject_views",
    "chest_phantom",
    "fbp",
    "filter_sinogram",
    "find_axis",
    "from_astra",
    "hu_to_attenuation",
    "io",
    "iterate",
    "line_integrals",
    "load_checkpoint",
    "load_pretrained",
    "metrics",
    "project",
    "project_adjoint",
    "save_checkpoint",
    "simulate_low_dose",
    "standard_geometry",
    "training",
    "widen",
]
