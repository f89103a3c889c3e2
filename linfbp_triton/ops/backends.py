"""Choose a backend for a tensor. Numba and Triton load on first use, to keep our import light."""

import importlib
import warnings
from functools import cache
from typing import Any

import torch

from linfbp_kernels.cone import ConeKernels

BACKENDS = ("auto", "triton", "cpu", "reference")


def _import(module: str, backend: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"backend={backend!r} needs the {package} package: {error}") from error


@cache
def cpu() -> Any:
    return _import("linfbp_kernels.cpu", "cpu", "numba")


@cache
def gpu() -> Any:
    return _import("linfbp_kernels.gpu", "triton", "triton")


@cache
def kernels(backend: str, cone: bool) -> Any:
    """An object with a function for each operator, and for the gradients of those."""
    flat = cpu() if backend == "cpu" else gpu()
    return ConeKernels(importlib.import_module(".cone", flat.__name__)) if cone else flat


def choose_backend(backend: str, device: torch.device) -> str:
    if backend == "auto":
        backend = {"cpu": "cpu", "cuda": "triton"}.get(device.type, "reference")
        if backend == "triton":
            try:
                gpu()
            except ImportError as error:
                warnings.warn(f"using the slow reference backend, as {error}", RuntimeWarning, 2)
                return "reference"
    elif backend == "cpu" and device.type != "cpu":
        raise ValueError(f"backend='cpu' needs a CPU tensor, got one on {device}")
    elif backend == "triton":
        interpreted = gpu().INTERPRETED
        if device.type != "cuda" and not (interpreted and device.type == "cpu"):
            raise ValueError(
                "backend='triton' needs a GPU tensor, or TRITON_INTERPRET=1 set before Python "
                f"starts; got a tensor on {device}"
            )
    return backend
