"""Lay coefficients out as a table, [group][view][cell][field][slice], and back.

The table has the view's weight in it, zeros beyond the detector, and a group's slices side by
side, so that the main kernels need no masks and read four slices with one load. A cell's fields
are a bin's coefficients or, through a matrix, the polynomial pieces up to the next bin.
"""

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from .. import pieces as layout
from ..pieces import Pieces
from ..scan import Scan
from ..views import rescale_positions
from .lanes import lanes_for
from .launch import COPY_BLOCKS, kernel, launch
from .walking import ray_block

_BEFORE = constexpr(layout.CELLS_BEFORE)
_EXTRA = constexpr(layout.EXTRA_CELLS + 1)  # reading a bin's coefficients also reads the next bin's
_STEP = constexpr(16)  # a cell's values, or a bin's channels, that a program takes at once


@kernel
def _to_table(
    source: tensor,
    table: tensor,
    matrix: tensor,
    view_weights: tensor,
    batch: int,
    channels: int,
    n_views: int,
    n_bins: int,
    fields: int,
    SLICES: constexpr,
    BLOCK: constexpr,
) -> None:
    n_cells = n_bins + _EXTRA
    group, view, cell = ray_block(n_views, n_cells, BLOCK)
    line = group * n_views + view
    for start in range(0, fields * SLICES, _STEP):
        place = start + tl.arange(0, _STEP)[None, :]
        field, slices = place // SLICES, group * SLICES + place % SLICES
        total = tl.zeros((BLOCK, _STEP), table.dtype.element_ty)
        for term in range(1 if matrix is None else 2 * channels):
            channel = field if matrix is None else term % channels
            n = cell - _BEFORE + term // channels
            values = tl.load(
                source + ((slices * channels + channel) * n_views + view) * n_bins + n,
                mask=(n >= 0) & (n < n_bins) & (slices < batch) & (field < fields),
                other=0.0,
            )
            if matrix is not None:
                factor = tl.load(matrix + term * fields + field, mask=field < fields, other=0.0)
                values = tl.where(factor == 0, 0.0, values * factor)  # NaN stays in its own bin
            total += values
        tl.store(
            table + (line * n_cells + cell) * fields * SLICES + place,
            total * tl.load(view_weights + view),
            mask=(cell < n_cells) & (field < fields),
        )


@kernel
def _from_table(
    table: tensor,
    coeffs: tensor,
    matrix: tensor,
    view_weights: tensor,
    batch: int,
    channels: int,
    n_views: int,
    n_bins: int,
    fields: int,
    SLICES: constexpr,
    BLOCK: constexpr,
) -> None:
    group, view, n = ray_block(n_views, n_bins + _EXTRA, BLOCK)
    line = group * n_views + view
    for start in range(0, channels * SLICES, _STEP):
        place = start + tl.arange(0, _STEP)[None, :]
        channel, lane = place // SLICES, place % SLICES
        total = tl.zeros((BLOCK, _STEP), table.dtype.element_ty)
        for term in range(2 * fields):
            side, field = term // fields, term % fields
            cell = line * (n_bins + _EXTRA) + n + _BEFORE - side
            values = tl.load(
                table + (cell * fields + field) * SLICES + lane, mask=n < n_bins, other=0.0
            )
            factor = tl.load(
                matrix + (side * channels + channel) * fields + field,
                mask=channel < channels,
                other=0.0,
            )
            total += tl.where(factor == 0, 0.0, values * factor)
        slices = group * SLICES + lane
        tl.store(
            coeffs + ((slices * channels + channel) * n_views + view) * n_bins + n,
            total * tl.load(view_weights + view),
            mask=(n < n_bins) & (channel < channels) & (slices < batch),
        )


def table_views(scan: Scan, pieces: Pieces, count: int, like: Tensor) -> Tensor:
    """The views, with positions counted in records of a table that has `count` to a cell."""
    shift = pieces.table_shift
    return scan.from_views(
        ("views", shift, count),
        lambda views: rescale_positions(views, scan.kind, shift, count),
        like,
    )


def empty_table(like: Tensor, scan: Scan, fields: int) -> Tensor:
    slices, groups, _ = lanes_for(len(like), scan)
    return like.new_empty(groups, scan.n_views, scan.n_bins + _EXTRA.value, fields, slices)


def _convert(
    function: object, source: Tensor, target: Tensor, scan: Scan, pieces: Pieces | None
) -> Tensor:
    coeffs, table = (source, target) if function is _to_table else (target, source)
    groups, n_views, n_cells, fields, slices = table.shape
    like = table.dtype, table.device
    launch(
        function,
        COPY_BLOCKS,
        lambda block: groups * n_views * triton.cdiv(n_cells, block),
        0,
        source,
        target,
        None
        if pieces is None
        else scan.on_device(("matrix", pieces), lambda: pieces.matrix, *like),
        scan.on_device("view weights", lambda: scan.view_weights, *like),
        *coeffs.shape,
        fields,
        SLICES=slices,
    )
    return target


def to_table(coeffs: Tensor, scan: Scan, pieces: Pieces | None) -> Tensor:
    fields = coeffs.shape[1] if pieces is None else pieces.count * pieces.terms
    return _convert(_to_table, coeffs, empty_table(coeffs, scan, fields), scan, pieces)


def from_table(table: Tensor, batch: int, scan: Scan, pieces: Pieces) -> Tensor:
    coeffs = table.new_empty(batch, pieces.channels, scan.n_views, scan.n_bins)
    return _convert(_from_table, table, coeffs, scan, pieces)
