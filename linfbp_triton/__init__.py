"""Reconstruct CT scans by fast, differentiable backprojection with learned interpolation."""

import sys

from . import io, metrics, training
from .adapters.odl.geometry import from_odl
from .analytic.fbp import fbp, filter_sinogram
from .analytic.widening import widen
from .bases import Basis, CustomBasis, FourierBasis, LinearBasis
from .diagnosis import diagnose
from .geometry.astra import from_astra
from .geometry.base import Geometry
from .geometry.beams import ConeBeam, FanBeam, ParallelBeam, VectorGeometry
from .geometry.standard import lodopab_geometry, standard_geometry
from .iterative import iterate
from .iterative.conjugate_gradient import conjugate_gradient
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
from .preprocess.axis import find_axis
from .preprocess.counts import line_integrals
from .projector import Projector
from .simulation import attenuation_to_hu, chest_phantom, hu_to_attenuation, simulate_low_dose

__version__ = "0.2.0"

# A pickle names a function by its module, so a saved model that holds one, as in
# `partial(fbp, geom=geom)`, needs the module that the function was in at format version 1.
for _stored_as, _function in {
    "axis": find_axis,
    "counts": line_integrals,
    "filters": filter_sinogram,
    "phantom": chest_phantom,
    "reconstruction": fbp,
    "widening": widen,
}.items():
    sys.modules[f"{__name__}.{_stored_as}"] = sys.modules[_function.__module__]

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
    "Projector",
    "VectorGeometry",
    "attenuation_to_hu",
    "backproject",
    "backproject_adjoint",
    "backproject_views",
    "chest_phantom",
    "conjugate_gradient",
    "diagnose",
    "fbp",
    "filter_sinogram",
    "find_axis",
    "from_astra",
    "from_odl",
    "hu_to_attenuation",
    "io",
    "iterate",
    "line_integrals",
    "load_checkpoint",
    "load_pretrained",
    "lodopab_geometry",
    "metrics",
    "project",
    "project_adjoint",
    "save_checkpoint",
    "simulate_low_dose",
    "standard_geometry",
    "training",
    "widen",
]
