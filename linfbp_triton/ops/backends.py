"""Choose a backend for a tensor, and run one operator on it."""

import importlib
import warnings
from functools import cache
from types import ModuleType

import torch
from torch import Tensor

from .. import reference
from ..bases import basis_from_spec, kernel_pieces
from ..geometry.base import Geometry

BACKENDS = ("auto", "triton", "cpu", "reference")


@cache
def _kernels(backend: str) -> ModuleType:
    """Import Numba or Triton on first use, which keeps our own import light."""
    try:
        return importlib.import_module("linfbp_kernels." + ("cpu" if backend == "cpu" else "gpu"))
    except ImportError as error:
        package = "numba" if backend == "cpu" else "triton"
        raise ImportError(f"backend={backend!r} needs the {package} package: {error}") from error


def choose_backend(backend: str, device: torch.device) -> str:
    if backend == "auto":
        backend = {"cpu": "cpu", "cuda": "triton"}.get(device.type, "reference")
        if backend == "triton":
            try:
                _kernels(backend)
            except ImportError as error:
                warnings.warn(f"using the slow reference backend, as {error}", RuntimeWarning, 2)
                return "reference"
    elif backend == "cpu" and device.type != "cpu":
        raise ValueError(f"backend='cpu' needs a CPU tensor, got one on {device}")
    elif backend == "triton":
        interpreted = _kernels(backend).INTERPRETED
        if device.type != "cuda" and not (interpreted and device.type == "cpu"):
            raise ValueError(
                "backend='triton' needs a GPU tensor, or TRITON_INTERPRET=1 set before Python "
                f"starts; got a tensor on {device}"
            )
    return backend


def run(
    operator: str,
    x: Tensor,
    geom: Geometry,
    basis: str,
    channels: int,
    ensemble: bool,
    backend: str,
) -> Tensor:
    """`x` is contiguous, float32 or float64, with one batch dimension that is not empty."""
    backend = choose_backend(backend, x.device)
    name = operator.replace("_views", "")
    result: Tensor
    if operator.startswith("project"):
        if backend == "reference":
            result = getattr(reference, name)(x, geom)
        else:
            result = getattr(_kernels(backend), name)(x, geom._scan)
    elif backend == "reference":
        phi = basis_from_spec(basis, channels)
        result = getattr(reference, name)(x, geom, phi, ensemble, by_view=name != operator)
    else:
        pieces = kernel_pieces(basis, channels, ensemble, x.dtype == torch.float64)
        result = getattr(_kernels(backend), name)(x, geom._scan, pieces)
    return result
