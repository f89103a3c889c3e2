"""Choose among the shipped models. weights/README.md is their model card."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np

from linfbp_kernels.views import PARALLEL

from .. import _checks
from ..geometry.base import Geometry, check_geometry, describe
from ..geometry.coverage import find_coverage
from ..geometry.standard import standard_geometry
from .checkpoint import load_checkpoint
from .linfbp import LInFBP

WEIGHTS = Path(__file__).parent.parent / "weights"
TRAINED_VIEWS = {"sparse": 100, "quarter": 290, "full": 1152}
DOSES = ("normal", "low")
_FAR = 1.5  # a ratio to what the weights were trained on


def _steps(geom: Geometry) -> np.ndarray:
    return np.concatenate(describe(geom).coverage.steps)


def _bins_between_views(geom: Geometry) -> float:
    """How far a point at the rim of the field of view moves from one view to the next."""
    return float(_steps(geom).mean() * geom.n_bins / 2)


def _pixel_in_bins(geom: Geometry) -> float:
    frames = describe(geom).frames
    magnification = frames.source_to_detector / frames.source_to_origin
    return float(np.mean(geom.pixel_size * magnification / np.abs(frames.bin_width)))


@cache
def _trained_geometries() -> dict[str, Geometry]:
    return {name: standard_geometry(views) for name, views in TRAINED_VIEWS.items()}


def _differences(geom: Geometry, trained: Geometry) -> list[str]:
    parts = describe(geom)
    found = [
        f"{what} {measure(geom):.2g} bins against {measure(trained):.2g}"
        for what, measure in (
            ("the rim moves from view to view by", _bins_between_views),
            ("a pixel spans", _pixel_in_bins),
        )
        if not 1 / _FAR <= measure(geom) / measure(trained) <= _FAR
    ]
    if _steps(geom).std() > 0.2 * _steps(geom).mean():
        found.append("the angles are uneven")
    if find_coverage(parts.frames.angles, np.pi if parts.kind == PARALLEL else 2 * np.pi).holes:
        found.append("the scan is not a full one")
    return found


def load_pretrained(geom: Geometry, *, dose: str = "normal") -> LInFBP:
    """The shipped model whose angular sampling is nearest to this scan's. For research use only.

    `dose` is "normal" or "low". It warns when the scan is far from those the model was trained on.
    """
    check_geometry(geom)
    _checks.choice("dose", dose, DOSES)
    name, trained = min(
        _trained_geometries().items(),
        key=lambda item: abs(np.log(_bins_between_views(geom) / _bins_between_views(item[1]))),
    )
    if differences := _differences(geom, trained):
        warnings.warn(
            f"this scan is far from those that the {name!r} model was trained on: "
            f"{'; '.join(differences)}. Compare with fbp, or train a model for it",
            stacklevel=2,
        )
    return load_checkpoint(WEIGHTS / f"{name}-{dose}.safetensors", geom)
