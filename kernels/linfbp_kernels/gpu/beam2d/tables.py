"""Turn coefficients into a table of pieces, [group][line][cell][piece][term][lane], and back.

The table has the view's weight in it and zeros beyond the detector, so that the main kernels need
no masks, and cost the same for any number of channels. On the way back, the cells come after the
terms, as neighbouring threads then write and read neighbouring records.
"""

import numpy as np
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from ...pieces import CELLS_BEFORE, EXTRA_CELLS, Pieces, sparse_entries
from ..inlined import load_four, ray_block
from ..launch import TABLE_BLOCKS, kernel
from .lanes import Lanes
from .positions import slice_and_copy
from .stacks import load_stack, store_record, zero_stack

_BEFORE, _EXTRA = constexpr(CELLS_BEFORE), constexpr(EXTRA_CELLS)


@triton.jit
def _sources(
    coeffs: tensor,
    sources: tensor,
    view_weights: tensor,
    group: tensor,
    line: tensor,
    batch: int,
    channels: int,
    n_views: int,
    n_bins: int,
    copies: int,
    LANES: constexpr,
) -> tl.tuple:
    """Return each lane's first bin and its step of ±1, its view's weight, and whether it exists."""
    firsts: tl.tuple = ()
    steps: tl.tuple = ()
    weights: tl.tuple = ()
    present: tl.tuple = ()
    for lane in tl.static_range(LANES):
        plane, copy = slice_and_copy(group, lane, copies, LANES)
        view, backwards = tl.load(sources + (1 + line) * copies + copy), tl.load(sources + copy)
        exists = (view >= 0) & (plane < batch)
        first = tl.where(exists, plane * channels * n_views + view, 0) * n_bins
        firsts += (coeffs + first + backwards * (n_bins - 1),)
        steps += (1 - 2 * backwards.to(tl.int32),)
        weights += (tl.load(view_weights + view, exists, 0.0),)
        present += (exists,)
    return firsts, steps, weights, present


@kernel
def _to_table(
    source: tensor,
    table: tensor,
    entries: tensor,
    sources: tensor,
    view_weights: tensor,
    batch: int,
    channels: int,
    n_views: int,
    n_bins: int,
    copies: int,
    n_lines: int,
    fields: int,
    n_entries: int,
    LANES: constexpr,
    BLOCK: constexpr,
) -> None:
    n_cells, channel_stride = n_bins + _EXTRA, tl.cast(n_views, tl.int64) * n_bins
    group, line, cell = ray_block(n_lines, n_cells, BLOCK)
    firsts, steps, weights, exists = _sources(
        source, sources, view_weights, group, line, batch, channels, n_views, n_bins, copies, LANES
    )
    target = table + ((group * n_lines + line) * n_cells + cell) * fields * LANES
    for field in range(fields):
        totals = zero_stack(cell.to(table.dtype.element_ty), LANES)
        for entry in range(field * n_entries, (field + 1) * n_entries):
            side, channel, plain, mirrored = load_four(entries + 4 * entry)
            n, offset = cell - _BEFORE + side.to(tl.int32), channel.to(tl.int32) * channel_stride
            updated: tl.tuple = ()
            for k in tl.static_range(LANES):
                factor = tl.where(steps[k] < 0, mirrored, plain)
                # A zero factor reads nothing, so that NaN stays in its own bin.
                wanted = (n >= 0) & (n < tl.where(factor == 0, 0, n_bins))
                value = tl.load(firsts[k] + offset + n * steps[k], wanted, 0.0)
                updated += (totals[k] + factor * value,)
            totals = updated
        weighted: tl.tuple = ()
        for k in tl.static_range(LANES):
            weighted += (tl.where(exists[k], totals[k] * weights[k], 0.0),)
        store_record(target + field * LANES, weighted, 0, cell < n_cells, LANES)


@kernel
def _from_table(
    table: tensor,
    coeffs: tensor,
    entries: tensor,
    sources: tensor,
    view_weights: tensor,
    batch: int,
    channels: int,
    n_views: int,
    n_bins: int,
    copies: int,
    n_lines: int,
    fields: int,
    n_entries: int,
    LANES: constexpr,
    BLOCK: constexpr,
) -> None:
    n_cells, channel_stride = n_bins + _EXTRA, tl.cast(n_views, tl.int64) * n_bins
    group, line, n = ray_block(n_lines, n_cells, BLOCK)
    firsts, steps, weights, exists = _sources(
        coeffs, sources, view_weights, group, line, batch, channels, n_views, n_bins, copies, LANES
    )
    cell = tl.minimum(n, n_bins - 1) + _BEFORE
    first = table + ((group * n_lines + line) * fields * n_cells + cell) * LANES
    for channel in range(channels):
        totals = zero_stack(n.to(table.dtype.element_ty), LANES)
        for entry in range(channel * n_entries, (channel + 1) * n_entries):
            side, field, plain, mirrored = load_four(entries + 4 * entry)
            offset = (field.to(tl.int32) * n_cells - side.to(tl.int32)) * LANES
            values = load_stack((first,), offset, 0, LANES, 1)
            updated: tl.tuple = ()
            for k in tl.static_range(LANES):
                factor = tl.where(steps[k] < 0, mirrored, plain)
                updated += (totals[k] + tl.where(factor == 0, 0.0, values[k]) * factor,)
            totals = updated
        for k in tl.static_range(LANES):
            there = firsts[k] + channel * channel_stride + n * steps[k]
            tl.store(there, totals[k] * weights[k], (n < n_bins) & exists[k])


def empty_table(lanes: Lanes, pieces: Pieces) -> Tensor:
    n_pieces = (lanes.scan.n_bins + EXTRA_CELLS) * pieces.count
    if n_pieces * pieces.terms * lanes.width >= 2**31:  # offsets within a line have 32 bits
        raise ValueError(
            f"a view of {lanes.scan.n_bins} bins is too large for this basis on a GPU; use fewer "
            "functions"
        )
    return lanes.recorder.empty(lanes.groups, lanes.n_lines, n_pieces, pieces.terms, lanes.width)


def _convert(
    function: object, source: Tensor, target: Tensor, lanes: Lanes, pieces: Pieces
) -> Tensor:
    scan, symmetry, forward = lanes.scan, lanes.symmetry, function is _to_table
    kind = pieces, forward, bool(symmetry.backwards.any())
    entries = lanes.recorder.constant(("entries", kind), lambda: sparse_entries(*kind))
    lanes.recorder.launch(
        function,
        TABLE_BLOCKS,
        lambda block: lanes.groups * lanes.n_lines * triton.cdiv(scan.n_bins + EXTRA_CELLS, block),
        source,
        target,
        entries,
        lanes.indices("sources", lambda: np.vstack([symmetry.backwards, symmetry.groups])),
        lanes.recorder.constant("view weights", lambda: scan.view_weights),
        *(source if forward else target).shape,
        lanes.copies,
        lanes.n_lines,
        pieces.count * pieces.terms,
        entries.shape[1],
        LANES=lanes.width,
    )
    return target


def to_table(coeffs: Tensor, lanes: Lanes, pieces: Pieces) -> Tensor:
    return _convert(_to_table, coeffs, empty_table(lanes, pieces), lanes, pieces)


def from_table(table: Tensor, lanes: Lanes, pieces: Pieces) -> Tensor:
    coeffs = lanes.recorder.empty(
        lanes.batch, pieces.channels, lanes.scan.n_views, lanes.scan.n_bins
    )
    return _convert(_from_table, table, coeffs, lanes, pieces)
