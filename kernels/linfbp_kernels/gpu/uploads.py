"""Arrays that the kernels read: a scan's constants, and images laid out for walking along rays."""

from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from ..scan import Floats, Scan
from .launch import slices_in_lanes


def upload(scan: Scan, key: Hashable, build: Callable[[], Floats], like: Tensor) -> Tensor:
    """Copied once and kept with the scan, so later calls neither upload nor synchronise."""
    kept = scan.cached(
        (key, like.dtype, like.device),
        lambda: torch.tensor(build(), dtype=like.dtype).contiguous().to(like.device),
    )
    if kept.is_cuda:  # the scan may die while another stream still reads this
        kept.record_stream(torch.cuda.current_stream(kept.device))
    return kept


def side_by_side(planes: Tensor) -> Tensor:
    """(batch, rows, columns) seen as (group, rows, columns, slice), with zeros for spare slices."""
    slices, groups = slices_in_lanes(len(planes))
    if spare := groups * slices - len(planes):
        planes = torch.cat([planes, planes.new_zeros(spare, *planes.shape[1:])])
    return planes.unflatten(0, (groups, slices)).movedim(1, -1)


def by_rows_and_columns(images: Tensor) -> Tensor:
    """[group][as it is, transposed][pixel][slice]: neighbouring rays read neighbouring memory."""
    lanes = side_by_side(images)
    both = images.new_empty(len(lanes), 2, images[0].numel(), lanes.shape[-1])
    both[:, 0].view(lanes.shape).copy_(lanes)
    both[:, 1].view(lanes.transpose(1, 2).shape).copy_(lanes.transpose(1, 2))
    return both
