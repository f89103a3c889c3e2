"""Choose a backend for a tensor. Numba and Triton load on first use, to keep our import light."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, Literal, get_args

import torch

from linfbp_kernels.backend import (
    Backend,
    CpuFourierKernels,
    FourierKernels,
    GpuBackend,
    GpuSliceBackend,
    RowConvolutions,
)
from linfbp_kernels.cone import ConeScan
from linfbp_kernels.scan import Scan

BackendName = Literal["auto", "triton", "cpu", "reference"]
BACKENDS: tuple[BackendName, ...] = get_args(BackendName)


@contextmanager
def _needing(package: str, backend: BackendName) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise ImportError(f"backend={backend!r} needs the {package} package: {error}") from error


@cache
def cpu() -> Backend[Scan]:
    with _needing("numba", "cpu"):
        from linfbp_kernels import cpu
    return cpu


@cache
def cpu_cone() -> Backend[ConeScan]:
    with _needing("numba", "cpu"):
        from linfbp_kernels.cpu import cone
    return cone


@cache
def cpu_convolutions() -> RowConvolutions:
    with _needing("numba", "cpu"):
        from linfbp_kernels.cpu import convolution
    return convolution


@cache
def gpu() -> GpuSliceBackend:
    with _needing("triton", "triton"):
        from linfbp_kernels import gpu
    return gpu


@cache
def gpu_cone() -> GpuBackend[ConeScan]:
    with _needing("triton", "triton"):
        from linfbp_kernels.gpu import cone
    return cone


@cache
def cpu_fourier() -> CpuFourierKernels:
    with _needing("numba", "cpu"):
        from linfbp_kernels.cpu import fourier
    return fourier


@cache
def gpu_fourier() -> FourierKernels:
    with _needing("triton", "triton"):
        from linfbp_kernels.gpu import fourier
    return fourier


@cache
def _is_interpreted() -> bool:
    """Say whether Triton runs its kernels in Python, where they take CPU tensors."""
    with _needing("triton", "triton"):
        from linfbp_kernels.gpu import INTERPRETED
    return INTERPRETED


def kernels(backend: str, cone: bool) -> Backend[Any]:
    """Return the kernels of the backend "cpu" or "triton", for a cone beam or for a slice."""
    if backend == "cpu":
        return cpu_cone() if cone else cpu()
    return gpu_cone() if cone else gpu()


@cache
def _warn_once_of_reference(device_type: str) -> None:
    warnings.warn(
        f"there are no kernels for {device_type} tensors, so backend='auto' takes the slow "
        "reference; tensors on the CPU are likely to be faster",
        RuntimeWarning,
        3,
    )


def choose_backend(backend: str, device: torch.device) -> str:
    """Resolve "auto" for this device, and refuse a backend that cannot run there."""
    if backend == "auto":
        backend = {"cpu": "cpu", "cuda": "triton"}.get(device.type, "reference")
        if backend == "reference":
            _warn_once_of_reference(device.type)
        elif backend == "triton":
            try:
                gpu()
            except ImportError as error:
                warnings.warn(f"using the slow reference backend, as {error}", RuntimeWarning, 2)
                return "reference"
    elif backend == "cpu" and device.type != "cpu":
        raise ValueError(f"backend='cpu' needs a CPU tensor, got one on {device}")
    elif backend == "triton":
        interpreted = _is_interpreted()
        if device.type != "cuda" and not (interpreted and device.type == "cpu"):
            raise ValueError(
                "backend='triton' needs a GPU tensor, or TRITON_INTERPRET=1 set before Python "
                f"starts; got a tensor on {device}"
            )
    return backend
