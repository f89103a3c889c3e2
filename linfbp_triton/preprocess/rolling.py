"""Resample a detector that is rolled, or that moves from view to view, onto an upright, still one.

A roll takes two shears. The first moves each column along itself, until the rows are level. The
second moves each row.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from linfbp_kernels.views import Array, Floats

from ..geometry.base import describe
from ..geometry.beams import ConeBeam
from ..geometry.cone import Cone, fan_row
from ..geometry.constants import Constant, derived

_TAPS = np.arange(-1, 3)


class Shears(NamedTuple):
    """These place the upright detector's row r and bin n, both centred, on the rolled one.

    bin = n + shift + bins_a_row r          row = r - rows_a_bin bin
    """

    shift: float
    bins_a_row: float
    rows_a_bin: float


def _shears_of_vectors(cone: Cone) -> Shears:
    """Return the shears that level the views on average. What is left stays in their vectors."""
    with np.errstate(all="ignore"):
        rows_a_bin = cone.rows_a_bin.mean()
        level = cone.bin_step - rows_a_bin * cone.row_step
        bins_a_row = -((cone.row_step * level).sum(1) / (level * level).sum(1)).mean()
        return Shears(
            float(-bins_a_row * fan_row(cone).mean()), float(bins_a_row), float(rows_a_bin)
        )


def find_shears(geom: Any) -> Shears:
    """Return the shears that make a cone beam's detector upright."""
    if not isinstance(geom, ConeBeam):
        return _shears_of_vectors(Cone.of(describe(geom).vectors))
    roll, ratio = geom.detector_roll, geom.row_height / geom.bin_width
    shift = geom.row_offset * math.sin(roll) / geom.bin_width
    return Shears(shift, ratio * math.sin(roll) * math.cos(roll), math.tan(roll) / ratio)


def _moves(geom: Any, of_rows: bool) -> Floats:
    """Return how far each row moves, as (rows, 1, 1), or each column, as (1, 1, bins)."""
    shears = find_shears(geom)
    rows, bins = (np.arange(count) - (count - 1) / 2 for count in (geom.n_rows, geom.n_bins))
    moves = shears.shift + shears.bins_a_row * rows[:, None, None]
    return np.asarray(moves if of_rows else -shears.rows_a_bin * bins[None, None])


def _cubic_shares(moves: Floats) -> Floats:
    """Return the four weights of Keys' cubic, as linear ones would blur the image."""
    x = np.abs(moves % 1 - _TAPS[:, None, None, None])
    return np.where(x < 1, (1.5 * x - 2.5) * x**2 + 1, -0.5 * (x - 1) * (x - 2) ** 2)


@Constant
def shear_steps(geom: Any, of_rows: bool) -> NDArray[Any]:
    """Return the whole number of pixels by which each row or column moves."""
    return np.asarray(np.floor(_moves(geom, of_rows)))


@Constant
def shear_shares(geom: Any, of_rows: bool) -> Floats:
    """Return the weights of the four pixels that each moved one reads."""
    return _cubic_shares(_moves(geom, of_rows))


def _sheared(x: Tensor, axis: int, outputs: range, steps: Tensor, shares: Tensor) -> Tensor:
    """Move `x` along an axis by `steps` and a fraction. Beyond the detector, its edge repeats."""
    count, shape = len(outputs), list(x.shape)
    shape[axis] = count + len(_TAPS) - 1
    index = torch.arange(shape[axis], device=x.device).view(-1, *[1] * (-1 - axis))
    index = (index + steps + (outputs.start - 1)).clamp(0, x.shape[axis] - 1)
    moved = x.gather(axis, index.expand(shape))
    total = moved.narrow(axis, 0, count) * shares[0]
    for tap in range(1, len(_TAPS)):
        total = torch.addcmul(total, moved.narrow(axis, tap, count), shares[tap])
    return total


def rows_read(geom: Any, rows: slice) -> slice:
    """Return the measured rows that these rows of the upright detector are resampled from."""
    own, beside = range(geom.n_rows)[rows], derived(rows_beside, geom)
    return slice(max(own.start - beside, 0), min(own.stop + beside, geom.n_rows))


def upright_rows(projections: Tensor, geom: Any, rows: slice) -> Tensor:
    """Resample the projections, and return these rows of the upright detector."""
    return upright_part(projections[..., rows_read(geom, rows), :, :], geom, rows)


def upright_part(projections: Tensor, geom: Any, rows: slice) -> Tensor:
    """Do as `upright_rows` does, given only the `rows_read`."""
    like = torch.empty(
        0, dtype=torch.promote_types(projections.dtype, torch.float32), device=projections.device
    )
    steps, shares = shear_steps(geom, like, False, torch.long), shear_shares(geom, like, False)
    level = _sheared(
        projections, -3, range(geom.n_rows)[rows], steps - rows_read(geom, rows).start, shares
    )
    steps, shares = shear_steps(geom, like, True, torch.long), shear_shares(geom, like, True)
    return _sheared(level, -1, range(geom.n_bins), steps[rows], shares[:, rows])


def upright_vectors(vectors: Array, geom: Any) -> Array:
    """Turn the vectors of the rolled detector into those of the upright one."""
    shift, bins_a_row, rows_a_bin = derived(find_shears, geom)
    source, centre, bin_step, row_step = Cone.of(vectors)
    level = bin_step - rows_a_bin * row_step
    return Cone(source, centre + shift * level, level, row_step + bins_a_row * level).stacked()


def rows_beside(geom: Any) -> int:
    """Return how many rows on each side of an upright row the resampling reads."""
    return math.ceil(abs(find_shears(geom).rows_a_bin) * geom.n_bins / 2) + 2


def unshifted_rows(projections: Tensor, shifts: Floats, rows: range) -> Tensor:
    """Return these rows with each view's shift undone. `shifts` is (views, 2), in bins and rows."""
    for axis, outputs, moves in (
        (-3, rows, -shifts[None, :, 1:]),
        (-1, range(projections.shape[-1]), -shifts[None, :, :1]),
    ):
        steps, shares = torch.tensor(np.floor(moves)).long(), torch.tensor(_cubic_shares(moves))
        projections = _sheared(projections, axis, outputs, steps, shares.to(projections))
    return projections
