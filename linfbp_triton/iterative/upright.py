"""Resample a slightly rolled detector once, so that every iteration takes the quick kernels."""

import math
from functools import partial

from torch import Tensor

from linfbp_kernels.cone.sweep import centred

from .._util.in_parts import by_rows
from ..geometry.base import Geometry, describe
from ..geometry.beams import ConeBeam
from ..preprocess.rolling import find_shears, rows_read, upright_part

_MOST_ROLL = math.radians(5)  # with more, an upright detector would lose too much of the corners
_LEAST_UPDATES = 1 << 22  # a smaller scan is quick as it is


def is_worth_levelling(geom: Geometry) -> bool:
    return (
        isinstance(geom, ConeBeam)
        and 0 < abs(geom.detector_roll) <= _MOST_ROLL
        and describe(geom).scan.updates * geom.image_shape[0] >= _LEAST_UPDATES
        and abs(find_shears(geom).rows_a_bin) * geom.n_bins < geom.n_rows / 4
    )


def levelled(projections: Tensor, geom: Geometry) -> tuple[Tensor, Tensor]:
    """Return the upright projections, and weights that leave out the rays beyond the detector."""
    shears, (n_rows, _, n_bins) = find_shears(geom), geom.sinogram_shape
    rows = centred(n_rows, projections)[:, None, None]
    bins = centred(n_bins, projections) + shears.shift + shears.bins_a_row * rows
    measured = (bins.abs() <= n_bins / 2) & ((rows - shears.rows_a_bin * bins).abs() <= n_rows / 2)
    upright = by_rows(
        lambda part, own: upright_part(part, geom, own), projections, reads=partial(rows_read, geom)
    )
    return upright, measured.to(upright.dtype)
