"""Run code that was written for other libraries, with their numbers. None of them is imported."""

from . import odl, torch_radon

__all__ = ["odl", "torch_radon"]
