"""Describe torch-radon's scans as geometries, cheaply enough for new angles in every call."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from linfbp_kernels.views import MAGNIFIED, Floats

from ..._util import checks
from ..._util.recent import Recent
from ..._util.registry import is_watched
from ...analytic.filters import FilterName, ramp_response
from ...geometry import beams
from ...geometry.base import Geometry, describe
from ...geometry.constants import Constant, untraced
from ...geometry.frames import Frames
from ...geometry.vectors import moved_slice_vectors

_EVEN = 1e-5  # radians, by which the steps of float32 angles differ


class SummedParallel(beams.ParallelBeam, stored_as="_summed_parallel"):
    """Its backprojection sums the views, and divides by the bins' width."""

    def _set_views(self, kind: int, frames: Frames) -> None:
        super()._set_views(kind, frames)
        describe(self).scan.view_weights[:] = 1 / self.bin_width


class SummedFan(beams.FanBeam, stored_as="_summed_fan"):
    """Its backprojection also weights by the magnification, and not by its square."""

    def _set_views(self, kind: int, frames: Frames) -> None:
        super()._set_views(kind, frames)
        scan, magnification = describe(self).scan, self.source_to_detector / self.source_to_origin
        scan.kind, scan.view_weights[:] = MAGNIFIED, magnification / self.bin_width


class Scanner(NamedTuple):
    """This is a scan but for its angles. A parallel beam has no distances."""

    image_shape: tuple[int, int]
    pixel_size: float
    image_center: tuple[float, float]
    n_bins: int
    bin_width: float
    source_to_origin: float | None = None
    source_to_detector: float | None = None


@Recent
def _kept_geometry(angles: int | bytes, *scanner: Any) -> Geometry:
    named = zip(Scanner._fields, scanner, strict=True)
    given = {name: value for name, value in named if value is not None}
    kind = SummedFan if "source_to_origin" in given else SummedParallel
    return kind(angles=angles if isinstance(angles, int) else np.frombuffer(angles), **given)


def _geometry(angles: int | bytes, *scanner: Any) -> Geometry:
    return _kept_geometry(angles, *scanner)  # Dynamo would look through the cache


def as_angles(angles: Any) -> Tensor:
    """Return radians as a 1-D tensor. A tensor stays on its device, and gets no gradient."""
    checks.not_half("angles", angles)
    if not isinstance(angles, Tensor):
        angles = torch.tensor(checks.frozen_array("angles", angles), device="cpu").float()
    if angles.ndim != 1 or not len(angles):
        raise ValueError(f"angles must be a list of radians, got shape {tuple(angles.shape)}")
    result: Tensor = angles.detach() if angles.is_floating_point() else angles.float()
    return result


def find_scan(scanner: Scanner, angles: Tensor, fixed: bool) -> tuple[Geometry, Tensor | None]:
    """Return a geometry and its `vectors`.

    Fixed, even angles get a geometry of their own, as its views may be symmetric. All others move
    the views of one geometry, and so need no new plan and no copy to the host.
    """
    if fixed and angles.is_cpu and not is_watched(angles):
        values = checks.frozen_array("angles", angles.numpy())
        if (abs(np.diff(values, 2)) < _EVEN).all():
            return _geometry(values.tobytes(), *scanner), None
    geom = untraced(_geometry, int(len(angles)), *scanner)  # noqa: RUF046  (it may be symbolic)
    # Dynamo cannot call a method, such as `to_vectors`, of a geometry that it made.
    return geom, moved_slice_vectors(geom, {"angles": angles}, ("angles",))


def detector(n_bins: int) -> Geometry:
    """Return a geometry with which the filters of so many bins are kept."""
    return untraced(_geometry, 1, *Scanner((1, 1), 1.0, (0.0, 0.0), n_bins, 1.0))


@Constant
def torch_radon_response(geom: Geometry, name: FilterName) -> Floats:
    """Return the filter's gains, for views that are padded to a power of two."""
    return ramp_response(max(64, 1 << (2 * geom.n_bins - 1).bit_length()), name)


@Constant
def inside_circle(geom: Geometry, _: None) -> Floats:
    """Return 1 in the pixels within half the detector's count of bins from the middle."""
    i, j = (np.arange(side) - (side - 1) / 2 for side in geom.image_shape)
    return (np.hypot(i[:, None], j) <= geom.n_bins / 2).astype(float)
