"""Stand in for ODL's PyTorch wrapper, with ray transforms and FBP on our kernels."""

from .modules import OperatorModule, fbp_module

__all__ = ["OperatorModule", "fbp_module"]
