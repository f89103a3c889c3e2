"""Scan a CT slice, and reconstruct it through `backproject(coeffs, geom)` with k = 2."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import linfbp_triton as lf
from linfbp_triton.cli.kernel_checks import relative_error

from ..speed.emulator import emulator
from .comparisons import Comparison

_VIEWS, _EMULATED_SIDE, _EMULATED_VIEWS = 580, 32, 24
_TOLERANCE = 5e-5  # against the reference, on a real image and not on white noise
_MOST_ERROR = 0.1  # of FBP against the slice itself, which only a wrong image exceeds


def _attenuation(path: Path | None, side: int | None = None) -> Tensor:
    image = lf.hu_to_attenuation(lf.io.read_slices(path)[0]) if path else lf.chest_phantom()
    if image.shape[0] != image.shape[1]:
        raise ValueError(f"{path} must hold a square slice, got {tuple(image.shape)}")
    return torch.nn.functional.adaptive_avg_pool2d(image[None], side or len(image))[0]


def _coefficients(image: Tensor, views: int) -> tuple[Tensor, lf.Geometry]:
    """With the filtered view in each of the five hat functions, the result is FBP's."""
    geom = lf.standard_geometry(views, len(image))
    sinogram, geom = lf.widen(lf.project(image, geom), geom)
    return lf.filter_sinogram(sinogram, geom).repeat(5, 1, 1), geom


def _against_reference(name: str, result: Tensor, coeffs: Tensor, geom: lf.Geometry) -> Comparison:
    def error() -> float:
        return relative_error(result, lf.backproject(coeffs.double(), geom, backend="reference"))

    return Comparison(f"{name} against the reference", error, _TOLERANCE)


def at_full_size(path: Path | None, device: str, output: Path) -> Iterator[Comparison]:
    image = _attenuation(path).to(device)
    coeffs, geom = _coefficients(image, _VIEWS)
    result = lf.backproject(coeffs, geom)
    np.save(output / "slice.npy", lf.attenuation_to_hu(result).cpu().numpy())
    name = f"{path.name if path else 'the phantom'} at {len(image)}²"
    yield _against_reference(name, result, coeffs, geom)
    name += f" against the truth, with a PSNR of {lf.metrics.psnr(result, image):.1f} dB"
    yield Comparison(name, partial(relative_error, result, image), _MOST_ERROR)


def emulated(path: Path | None) -> Iterator[Comparison]:
    """Run Triton's compiled kernels without a GPU, for a slice alone and in a batch."""
    coeffs, geom = _coefficients(_attenuation(path, _EMULATED_SIDE), _EMULATED_VIEWS)
    for batch in (1, 16):
        with emulator() as ptxsim, ptxsim.emulate("sm_80"):
            result = lf.backproject(coeffs.repeat(batch, 1, 1, 1), geom)[-1]
        yield _against_reference(f"batch {batch} at {_EMULATED_SIDE}²", result, coeffs, geom)
