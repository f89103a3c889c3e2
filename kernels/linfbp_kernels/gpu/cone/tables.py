"""Turn coefficients (C, rows, planes, bins) into a table [plane][row][piece][term], and back."""

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, int64, tensor

from ...cone.sweep import EXTRA_ROWS, ROWS_BEFORE
from ...pieces import CELLS_BEFORE, EXTRA_CELLS, Pieces, sparse_entries
from ..inlined import load_four, ray_block
from ..launch import TABLE_BLOCKS, kernel
from .chunk import Chunk, load_plane

_CELLS_BEFORE, _ROWS_BEFORE, _EXTRA_ROWS = map(constexpr, (CELLS_BEFORE, ROWS_BEFORE, EXTRA_ROWS))
_ROWS = constexpr(4)  # of a table for each thread, which then decodes the entries once


def plane_shape(coeffs: Tensor, pieces: Pieces) -> tuple[int, int, int]:
    """Return a plane's shape in the table, padded so that a warp's rows differ in bank."""
    needed = (coeffs.shape[3] + EXTRA_CELLS) * pieces.count
    length = min(range(needed, needed + 32), key=lambda n: abs(n * pieces.terms % 32 - 11))
    return coeffs.shape[1] + EXTRA_ROWS, length, pieces.terms


@kernel
def _to_table(
    source: tensor,
    table: tensor,
    entries: tensor,
    planes: tensor,
    n_planes: int,
    channels: int,
    n_rows: int,
    n_bins: int,
    channel_stride: int64,
    row_stride: int64,
    plane_stride: int64,
    bin_stride: int64,
    count: int,
    length: int,
    terms: int,
    n_entries: int,
    BLOCK: constexpr,
) -> None:
    # Planes come before rows, as their numbers may share a cache line.
    band, listed, cell = ray_block(n_planes, tl.cdiv(length, count), BLOCK)
    top, plane = band.to(tl.int32) * _ROWS - _ROWS_BEFORE, load_plane(planes, listed)
    target = table + (listed * (n_rows + _EXTRA_ROWS) + band * _ROWS) * terms * length
    first, weight = source + plane.index * plane_stride + top * row_stride, plane.weight
    for field in range(tl.where(plane.used, count * terms, 0)):
        totals: tl.tuple = (tl.zeros((BLOCK, 1), weight.dtype),)
        for _ in tl.static_range(1, _ROWS):
            totals += (totals[0],)
        for entry in range(field * n_entries, (field + 1) * n_entries):
            side, channel, factor, _mirrored = load_four(entries + 4 * entry)
            n = cell - _CELLS_BEFORE + side.to(tl.int32)
            there = first + channel.to(tl.int64) * channel_stride + n.to(tl.int64) * bin_stride
            if factor != 0:
                updated: tl.tuple = ()
                for k in tl.static_range(_ROWS):
                    wanted = (n >= 0) & (n < n_bins) & (top + k >= 0) & (top + k < n_rows)
                    updated += (totals[k] + factor * tl.load(there + k * row_stride, wanted, 0.0),)
                totals = updated
        place = cell * count * terms + field
        for k in tl.static_range(_ROWS):
            inside = (place < length * terms) & (top + k < n_rows + _EXTRA_ROWS - _ROWS_BEFORE)
            tl.store(target + k * terms * length + place, totals[k] * weight, inside)


@kernel
def _from_table(
    source: tensor,
    table: tensor,
    entries: tensor,
    planes: tensor,
    n_planes: int,
    channels: int,
    n_rows: int,
    n_bins: int,
    channel_stride: int64,
    row_stride: int64,
    plane_stride: int64,
    bin_stride: int64,
    count: int,
    length: int,
    terms: int,
    n_entries: int,
    BLOCK: constexpr,
) -> None:
    """Add the transpose of `_to_table` to the coefficients in `source`."""
    row, listed, n = ray_block(n_planes, n_bins, BLOCK)
    plane = load_plane(planes, listed)
    first = table + (listed * (n_rows + _EXTRA_ROWS) + row + _ROWS_BEFORE) * terms * length
    target = source + plane.index * plane_stride + row * row_stride + n.to(tl.int64) * bin_stride
    weight = plane.weight
    for channel in range(tl.where(plane.used, channels, 0)):
        total = tl.zeros((BLOCK, 1), weight.dtype)
        for entry in range(channel * n_entries, (channel + 1) * n_entries):
            side, field, factor, _ = load_four(entries + 4 * entry)
            there = (n + _CELLS_BEFORE - side.to(tl.int32)) * count * terms + field.to(tl.int32)
            if factor != 0:
                total += factor * tl.load(first + there, n < n_bins, 0.0)
        tl.store(target, tl.load(target, n < n_bins) + total * weight, n < n_bins)
        target += channel_stride


def _convert(function: object, chunk: Chunk, coeffs: Tensor, rows: int, cells: int) -> None:
    recorder, pieces, table = chunk.recorder, chunk.sweep.pieces, chunk.table
    forward = function is _to_table
    entries = recorder.constant(
        ("entries", pieces, forward), lambda: sparse_entries(pieces, forward, mirrors=False)
    )
    channels, n_rows, _, n_bins = coeffs.shape
    recorder.launch(
        function,
        TABLE_BLOCKS,
        lambda block: len(table) * rows * triton.cdiv(cells, block),
        *(coeffs, table, entries, chunk.planes, len(table), channels, n_rows, n_bins),
        *(*coeffs.stride(), pieces.count, *table.shape[2:], entries.shape[1]),
    )


def fill(chunk: Chunk, coeffs: Tensor) -> None:
    _, rows, length, _ = chunk.table.shape
    bands, cells = triton.cdiv(rows, _ROWS.value), triton.cdiv(length, chunk.sweep.pieces.count)
    _convert(_to_table, chunk, coeffs, bands, cells)


def add_to_coeffs(chunk: Chunk, coeffs: Tensor) -> None:
    _convert(_from_table, chunk, coeffs, coeffs.shape[1], coeffs.shape[3])
