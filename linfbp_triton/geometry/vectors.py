"""Turn a geometry into a tensor that gradients can flow through, for `Geometry.to_vectors`."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from linfbp_kernels.views import Floats

from .._util import checks
from .base import Geometry, describe
from .cone import Panel, cone_vectors, gantry_moves
from .constants import Constant
from .frames import Frames, even_frames, exact_dtype, vectors_from_frames


@Constant
def frames_array(geom: Geometry, _: None) -> Floats:
    return np.stack(describe(geom).frames)


@Constant
def own_vectors(geom: Geometry, _: None) -> Floats:
    return describe(geom).vectors


@Constant
def cone_array(geom: Any, _: None) -> Floats:
    """Stack the fields of `Frames` and then of `Panel`, with the constructor's values."""
    lengths = geom.bin_width, geom.detector_offset, geom.source_to_origin, geom.source_to_detector
    panel = np.outer([geom.row_height, geom.row_offset, geom.detector_roll], np.ones(geom.n_views))
    return np.vstack([*even_frames(geom.angles, *lengths), panel])


@Constant
def gantry_array(geom: Any, _: None) -> NDArray[Any]:
    """Return each view's height and the three shifts of its source, as (views, 4)."""
    gantry = describe(geom).gantry
    assert gantry is not None
    return np.column_stack([gantry.heights, gantry.shifts])


@Constant
def stored_vectors(geom: Any, _: None) -> NDArray[Any]:
    return np.array(geom.vectors)


def _by_view(name: str, value: Any, geom: Geometry, like: Tensor) -> Tensor:
    """Turn one changed argument into a tensor that broadcasts against (..., views)."""
    if name == "angles":
        checks.not_half(name, value)
    if not isinstance(value, Tensor):
        if name == "angles" and checks.is_integer(value):
            raise TypeError(f"angles must be radians for each of the views, got the count {value}")
        value = torch.as_tensor(value, dtype=like.dtype, device=like.device)
    if value.is_complex() or (value.ndim and value.shape[-1] not in (1, geom.n_views)):
        raise ValueError(
            f"{name} must be real and broadcast against (..., views) = (..., {geom.n_views}), got "
            f"shape {tuple(value.shape)}; one value for each sample needs [:, None]"
        )
    result: Tensor = value.to(like)
    return result


def _like(geom: Geometry, changes: dict[str, Any], movable: tuple[str, ...]) -> Tensor:
    """Check the names of the changes, and return a tensor with the result's dtype and device."""
    for name in changes:
        if name not in movable:
            raise TypeError(
                f"to_vectors moves the source and the detector, so for a {type(geom).__name__} it "
                f"takes {', '.join(movable) or 'no arguments'}; got {name}"
            )
    devices = [value.device for value in changes.values() if isinstance(value, Tensor)]
    others = [device for device in devices if device.type != "cpu"]
    device = others[0] if others else torch.device("cpu")
    return torch.empty(0, dtype=exact_dtype(device), device=device)


def _changed_fields(
    geom: Geometry, changes: dict[str, Any], own: Tensor, names: tuple[str, ...]
) -> tuple[Tensor, ...]:
    """Return the named rows of `own` with the changes in their places, all in one shape."""
    given = {name: _by_view(name, value, geom, own) for name, value in changes.items()}
    if "angles" in given:
        angles = given.pop("angles")
        given.update(cos=angles.cos(), sin=angles.sin())
    rows = own.unbind()
    return tuple(
        torch.broadcast_tensors(*(given.get(name, rows[k]) for k, name in enumerate(names)))
    )


def fixed_vectors(geom: Geometry, changes: dict[str, Any], array: Constant = own_vectors) -> Tensor:
    """Return the vectors of a geometry that has no argument which `to_vectors` can change."""
    return array(geom, _like(geom, changes, ()))


def moved_slice_vectors(
    geom: Geometry, changes: dict[str, Any], movable: tuple[str, ...]
) -> Tensor:
    """Return the vectors of a fan or parallel beam, with `angles` or fields of `Frames` changed."""
    own = frames_array(geom, _like(geom, changes, movable))
    vectors: Tensor = vectors_from_frames(
        Frames(*_changed_fields(geom, changes, own, Frames._fields))
    )
    return vectors


def moved_cone_vectors(geom: Geometry, changes: dict[str, Any], movable: tuple[str, ...]) -> Tensor:
    """Return the vectors of a `ConeBeam`, in which fields of `Panel` may be changed too."""
    own, count = cone_array(geom, _like(geom, changes, movable)), len(Frames._fields)
    fields = _changed_fields(geom, changes, own, Frames._fields + Panel._fields)
    frames = Frames(*fields[:count])
    vectors: Tensor = cone_vectors(frames, Panel(*fields[count:]))
    if describe(geom).gantry is None:
        return vectors
    places = gantry_array(geom, own)
    heights = places[:, 0]
    if "angles" in changes and (feed := vars(geom)["feed"]):
        heights = feed / (2 * math.pi) * _by_view("angles", changes["angles"], geom, own)
    moved: Tensor = vectors + gantry_moves(frames, heights, places[:, 1:])
    return moved
