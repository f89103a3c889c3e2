"""The cone-beam operators, as sweeps that either backend runs."""

from .operators import ConeKernels
from .scan import ConeScan

__all__ = ["ConeKernels", "ConeScan"]
