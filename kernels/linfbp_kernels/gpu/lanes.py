"""Put slices that share positions side by side, so that one load serves them all."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..scan import Scan


class Lanes(NamedTuple):
    slices: int  # in a group
    groups: int
    # From one group's views to the next group's, in views: zero if they all share one geometry.
    view_stride: int


def lanes_for(batch: int, scan: Scan) -> Lanes:
    slices = 4 if batch >= 3 and not scan.per_sample else 1  # four floats are one load
    return Lanes(slices, math.ceil(batch / slices), scan.n_views * scan.per_sample)


def _grouped(planes: Tensor, lanes: Lanes) -> Tensor:
    if spare := lanes.groups * lanes.slices - len(planes):
        planes = torch.cat([planes, planes.new_zeros(spare, *planes.shape[1:])])
    return planes.unflatten(0, (lanes.groups, lanes.slices)).movedim(1, -1)


def side_by_side(planes: Tensor, lanes: Lanes) -> Tensor:
    """An aligned copy, [group][row][column][slice], with zeros for spare slices."""
    return _grouped(planes, lanes).clone(memory_format=torch.contiguous_format)


def by_rows_and_columns(images: Tensor, lanes: Lanes) -> Tensor:
    """[group][as it is, transposed][pixel][slice]: neighbouring rays read neighbouring memory."""
    grouped = _grouped(images, lanes)
    both = images.new_empty(lanes.groups, 2, images[0].numel(), lanes.slices)
    both[:, 0].view(grouped.shape).copy_(grouped)
    both[:, 1].view(grouped.transpose(1, 2).shape).copy_(grouped.transpose(1, 2))
    return both
