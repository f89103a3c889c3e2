"""Find the spectral norm of a projector, by the Lanczos method on its normal operator."""

import builtins
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from unittest import mock

import numpy as np
import torch
from torch.utils._python_dispatch import _disable_current_modes

from ..geometry.base import Geometry, describe
from ..geometry.constants import derived
from ..ops.functional import Interpolation
from ..ops.moved import checked_views
from .selection import Selection

_MOST_STEPS = 100
_RESIDUAL = 3e-4  # of the squared norm, which bounds its error
_KEPT_NORMS = 1024  # of sets of views, for each geometry

Picks = tuple[int, ...] | None
Model = tuple[int, Interpolation]  # the rays in a bin, and how they read the image
_MAX, _MIN, _POW = max, min, math.pow


@contextmanager
def _outside_export() -> Iterator[None]:
    """Undo `torch.export`, whose tensors have no values, and whose builtins Numba refuses."""
    plain = mock.patch.multiple(builtins, max=_MAX, min=_MIN), mock.patch.multiple(math, pow=_POW)
    with _disable_current_modes(), plain[0], plain[1]:
        yield


def _largest_eigenvalue(normal: Callable[[torch.Tensor], torch.Tensor], x: torch.Tensor) -> float:
    x, previous, diagonal, beside = x / x.norm(), torch.zeros_like(x), [], [0.0]
    for _ in range(_MOST_STEPS):
        following = normal(x) - beside[-1] * previous
        diagonal.append(float((following * x).sum(dtype=torch.float64)))
        following -= diagonal[-1] * x
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[1:], -1))
        beside.append(float(torch.linalg.vector_norm(following, dtype=torch.float64)))
        if beside[-1] * abs(vectors[-1, -1]) <= _RESIDUAL * values[-1]:
            break
        x, previous = following / beside[-1], x
    return float(values[-1])


def _find_norm(geom: Geometry, model: Model, device: torch.device, picks: Picks) -> float:
    """Start from ones, which are near the leading vector as hardly any weight is negative."""
    with _outside_export():
        views = None if picks is None else torch.tensor(picks, device="cpu")
        views = None if views is None else checked_views(views, geom.n_views).to(device)
        in_pixels = Selection(geom, views, None, *model, unit=geom.pixel_size)
        ones = torch.ones(geom.image_shape, dtype=torch.float32, device=device)
        squared = _largest_eigenvalue(lambda x: in_pixels.transposed(in_pixels.project(x)), ones)
    return float(geom.pixel_size * squared**0.5)


def _norm(geom: Geometry, model: Model, device: torch.device, picks: Picks = None) -> float:
    """Keep a norm whichever device found it, so that all divide by the same number."""
    shelf = describe(geom).scan.cached("norms", lambda: lru_cache(_KEPT_NORMS)(lambda *_: []))
    kept: list[float] = shelf(model, picks)
    if not kept:
        kept.append(_find_norm(geom, model, device, picks))
    return kept[0]


def spectral_norm(geom: Geometry, model: Model, device: torch.device, picks: Picks = None) -> float:
    """Return the norm for the views that are picked. Compilers take that of all as a constant."""
    if picks is None:
        return derived(_norm, geom, model, device)
    return _norm(geom, model, device, tuple(sorted(picks)))
