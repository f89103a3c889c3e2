"""The cone beam's `Sweeper` on the CPU. It takes the points in slabs, and the planes in chunks."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...cone.scan import ALONG, UP
from ...cone.sweep import EXTRA_ROWS, ROWS_BEFORE, Sweep, runs
from ...pieces import EXTRA_CELLS
from ...views import FLAT, PARALLEL, Array
from ..processor import NARROW, aligned_empty, permuted_width
from ..threads import run_on_threads
from ..variant import Variant
from . import sweeps, tables

GATHERS = False
# Each chunk costs a pass over the points, so a table grows to the greater size for these planes.
_USUAL_BYTES, _MOST_BYTES, _LEAST_PLANES = 36 << 20, 128 << 20, 32
_UPDATES_PER_THREAD = 1 << 18


class _Chunk(NamedTuple):
    planes: slice
    layers: slice
    rows: slice
    matrices: Array  # for uncentred layers of the slab, and for its rows
    spans: Array
    table: Array


def _needed_rows(sweep: Sweep, layers: Array, n_columns: int, n_rows: int) -> slice:
    """Those that these centred layers read, which is most at the corners of a span."""
    matrices, spans = sweep.matrices.numpy(), sweep.spans.numpy()
    used = spans[..., 0] < spans[..., 1]
    columns = (spans[used] - [0, 1] - (n_columns - 1) / 2)[:, None]
    up, along = (
        row[:, 0, None, None] * layers[[0, -1], None]
        + row[:, 1, None, None] * columns
        + row[:, 2:, None]
        for row in (matrices[used, UP], matrices[used, ALONG])
    )
    if not (along * along[:, :1, :1] > 0).all():
        return slice(0, n_rows)
    rows = np.clip(up / along - ROWS_BEFORE, -2, n_rows + 1)
    return slice(
        max(int(rows.min(initial=n_rows)) - 1, 0), min(int(rows.max(initial=-2)) + 3, n_rows)
    )


def _chunks(sweep: Sweep, coeffs: Array, values: Array) -> Iterator[_Chunk]:
    (_, n_rows, n_planes, n_bins), (n_layers, _, n_columns) = coeffs.shape, values.shape
    centred, pieces = np.arange(n_layers) - (n_layers - 1) / 2, sweep.pieces
    for layers in runs(n_layers, sweeps.MOST_LAYERS):
        rows = _needed_rows(sweep, centred[layers], n_columns, n_rows)
        if rows.start >= rows.stop:
            continue
        half = -(-(rows.stop - rows.start + EXTRA_ROWS) // (2 * NARROW)) * NARROW
        shape = (n_bins + EXTRA_CELLS) * pieces.count, pieces.terms, 2 * half
        size = math.prod(shape) * values.itemsize
        chunks = runs(n_planes, min(max(_USUAL_BYTES, _LEAST_PLANES * size), _MOST_BYTES) // size)
        memory = aligned_empty((-(-n_planes // len(chunks)), *shape), values.dtype.name)
        for planes in chunks:
            matrices = sweep.matrices[planes].numpy().copy()
            matrices[..., 2] += centred[layers.start] * matrices[..., 0]
            matrices[..., UP, :] -= rows.start * matrices[..., ALONG, :]
            spans = np.array(sweep.spans[planes].numpy(), order="C")
            yield _Chunk(planes, layers, rows, matrices, spans, memory[: len(spans)])


def _variant(sweep: Sweep, dtype: str) -> Variant:
    window = NARROW if permuted_width() and dtype == "float32" else 0
    return Variant(
        FLAT if sweep.weighted else PARALLEL, False, sweep.pieces.terms, 1, window, dtype
    )


def _threads(sweep: Sweep, values: Array) -> int:
    useful = len(sweep.matrices) * values.size // _UPDATES_PER_THREAD
    return int(max(1, min(torch.get_num_threads(), useful)))


def _convert(
    kernel: sweeps.Kernel, sweep: Sweep, chunk: _Chunk, coeffs: Array, threads: int
) -> None:
    matrix, weights = sweep.pieces.matrix.astype(coeffs.dtype), sweep.plane_weights[chunk.planes]
    part = tables.strided(coeffs[:, chunk.rows, chunk.planes])
    tickets, arrays = np.zeros(1, np.intp), (part, weights.numpy(), matrix, chunk.table)
    run_on_threads(threads, lambda: kernel(tickets, tables.new_columns(part, chunk.table), *arrays))


def _run(kernel: sweeps.Kernel, chunk: _Chunk, values: Array, threads: int, *more: Array) -> None:
    arrays = chunk.matrices, chunk.spans, chunk.table, tables.strided(values[chunk.layers]), *more
    tickets = np.zeros(1, np.intp)
    run_on_threads(threads, lambda: kernel(tickets, sweeps.new_work(chunk.table), *arrays))


def add_forward(sweep: Sweep, coeffs: Tensor, values: Tensor) -> None:
    x, y = coeffs.numpy(), values.numpy()
    kernel, threads = (
        sweeps.forward_kernel(_variant(sweep, x.dtype.name), sweep.upright),
        _threads(sweep, y),
    )
    for chunk in _chunks(sweep, x, y):
        _convert(tables.to_table_kernel(x.dtype.name), sweep, chunk, x, threads)
        _run(kernel, chunk, y, threads)


def add_transposed(sweep: Sweep, coeffs: Tensor, values: Tensor) -> None:
    x, y = coeffs.numpy(), values.numpy()
    kernel, threads = (
        sweeps.transposed_kernel(_variant(sweep, x.dtype.name), sweep.upright),
        _threads(sweep, y),
    )
    for chunk in _chunks(sweep, x, y):
        _run(
            kernel, chunk, y, threads, np.linspace(0, len(chunk.table), threads + 1).astype(np.intp)
        )
        _convert(tables.from_table_kernel(x.dtype.name), sweep, chunk, x, threads)


def gradient(sweep: Sweep, coeffs: Tensor, values: Tensor) -> Tensor:
    x, y, total = coeffs.numpy(), values.numpy(), np.zeros(sweep.matrices.shape)
    kernel, threads = sweeps.gradient_kernel(_variant(sweep, x.dtype.name)), _threads(sweep, y)
    for chunk in _chunks(sweep, x, y):
        _convert(tables.to_table_kernel(x.dtype.name), sweep, chunk, x, threads)
        part = np.zeros_like(chunk.matrices)
        _run(kernel, chunk, y, threads, part)
        # The transposes of the two changes that `_chunks` makes to the matrices.
        part[..., ALONG, :] -= chunk.rows.start * part[..., UP, :]
        part[..., 0] += (chunk.layers.start - (len(y) - 1) / 2) * part[..., 2]
        total[chunk.planes] += part
    return torch.from_numpy(total)
