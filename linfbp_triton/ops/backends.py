"""Choose a backend for a tensor. Numba and Triton load on first use, to keep our import light."""

import importlib
import warnings
from functools import cache
from typing import Any

import torch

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
