"""Run a chain of convolutions along the bins, with a ReLU between each two, as the paper's network.

A view goes through all the layers while it is in the cache, and the backward pass repeats that, so
no hidden channel is ever stored. Arrays are (batch, channels, views, bins) in float32, and weights
(outputs, inputs, taps).
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import uintp
from numba.core import cgutils
from torch import Tensor

from ..views import Array
from .compilation import compile_variant, helper, specialised
from .simd.emitting import as_constant, emitted, steps
from .simd.processor import NARROW, permuted_width
from .simd.registers import Pointer
from .simd.scratch import clear
from .threads import borrow, run_kernel, take_ticket

_OUTPUTS = 5  # that are summed at once, in two registers each
_VIEWS = 32  # each run of so many has its own sums, so that threads do not change the result


class _Shape(NamedTuple):
    taps: int
    width: int  # of a register


class _Chain(NamedTuple):
    """Every layer is padded with zeros to the same channels, a multiple of `_OUTPUTS`."""

    channels: Any  # before each layer, and after the last
    weights: Any  # (layers, outputs, inputs, taps)
    biases: Any


@emitted
def _convolve(
    shape: _Shape, source: Pointer, weights: Pointer, biases: Pointer, target: Pointer, *rest: Any
) -> None:
    """Fill `_OUTPUTS` padded rows with values from `least` up. Weights are `per_output` apart."""
    (inputs, per_output, bins, pitch, least), width = rest, shape.width
    builder, places = source.builder, list(np.ndindex(_OUTPUTS, 2))
    floor = source.repeated(least, width)
    for n in steps(builder, bins, 2 * width):
        sums = [Pointer.to_variable((biases + output).broadcast(width)) for output, _ in places]
        for channel in steps(builder, inputs, 1):
            for tap, (total, (output, half)) in product(
                range(shape.taps), zip(sums, places, strict=True)
            ):
                values = (source.at(channel, pitch) + n + (tap + half * width)).load(width)
                factor = weights.at(output, per_output).at(channel, shape.taps) + tap
                total.store(values.fma(factor.broadcast(width), total.load(width)))
        for total, (output, half) in zip(sums, places, strict=True):
            place = target.at(output, pitch) + n + (shape.taps // 2 + half * width)
            place.store(floor.where(total.load(width) < floor, total.load(width)))


@emitted
def _copy_row(source: Pointer, target: Pointer, count: Any) -> None:
    cgutils.raw_memcpy(source.builder, target.address, source.address, count, 4)


@emitted
def _correlate(shape: _Shape, x: Pointer, y: Pointer, sums: Pointer, bins: Any, *rest: Any) -> None:
    """Add a padded row's products with two others, to a register for each of them and each tap."""
    (pitch, per_output), width = rest, shape.width
    places = [sums.at(k, per_output) + tap * width for k, tap in np.ndindex(2, shape.taps)]
    totals = [Pointer.to_variable(place.load(width)) for place in places]
    for n in steps(x.builder, bins, width):
        for total, (k, tap) in zip(totals, np.ndindex(2, shape.taps), strict=True):
            factor = (y.at(k, pitch) + n + shape.taps // 2).load(width)
            total.store((x + n + tap).load(width).fma(factor, total.load(width)))
    for place, total in zip(places, totals, strict=True):
        place.store(total.load(width))


@helper
def _new_rows(chain: _Chain, count: int, bins: int, width: int) -> Any:
    """Allocate padded rows, with a spare channel for `_correlate`."""
    pitch = (bins + chain.weights.shape[3] + 3 * width) // width * width
    return np.zeros((count, chain.weights.shape[1] + 1, pitch), np.float32)


@helper
def _copy(target: Any, first: int, source: Any, line: int, to_source: bool) -> None:
    """Copy one view's channels into padded rows, or back."""
    item, view = divmod(line, source.shape[2])
    for channel in range(source.shape[1]):
        row, own = borrow(target)[channel, first:], source[item, channel, view]
        _copy_row(row, own, len(own)) if to_source else _copy_row(own, row, len(own))


@specialised
def _layer(
    constant: str, weights: Any, biases: Any, form: Any, source: Any, target: Any, bins: int
) -> None:
    (inputs, outputs, least), pitch, size = form, source.shape[1], weights[0].size
    for k in range(0, outputs, _OUTPUTS):
        own = weights[k], biases[k:], target[k]
        _convolve(constant, source, own[0], own[1], own[2], inputs, size, bins, pitch, least)
    for output in range(uintp(outputs)):
        for n in range(uintp(weights.shape[2] // 2 + bins), uintp(pitch)):
            target[output, n] = 0


@helper
def _where_positive(values: Any, of: Any, channels: int) -> None:
    flat, signs = values.reshape(-1), of.reshape(-1)
    for n in range(uintp(channels * values.shape[1])):
        flat[n] = np.float32(0) if signs[n] <= 0 else flat[n]


@specialised
def _run_layers(constant: str, chain: _Chain, rows: Any, count: int, bins: int) -> None:
    channels, weights, biases = borrow(chain.channels), borrow(chain.weights), borrow(chain.biases)
    for k in range(count):
        form = channels[k], channels[k + 1], 0.0 if k + 1 < len(weights) else -np.inf
        _layer(constant, weights[k], biases[k], form, rows[k], rows[k + 1], bins)


@cache
def _forward_kernel(shape: _Shape) -> Callable[..., None]:
    constant, margin, width = as_constant(shape), shape.taps // 2, shape.width

    def run_chain(tickets: Any, chain: _Chain, x: Any, y: Any) -> None:
        x, y, layers, bins = borrow(x), borrow(y), len(chain.weights), x.shape[3]
        rows, n_lines = _new_rows(chain, layers + 1, bins, width), x.shape[0] * x.shape[2]
        first = take_ticket(tickets) * _VIEWS
        while first < n_lines:
            for line in range(first, min(first + _VIEWS, n_lines)):
                _copy(rows[0], margin, x, line, False)
                _run_layers(constant, chain, borrow(rows), layers, bins)
                _copy(rows[layers], margin, y, line, True)
            first = take_ticket(tickets) * _VIEWS

    return compile_variant(run_chain, *shape)


@cache
def _backward_kernel(shape: _Shape) -> Callable[..., None]:
    constant, (taps, width), margin = as_constant(shape), shape, shape.taps // 2

    def differentiate_chain(
        tickets: Any, chain: _Chain, back: _Chain, x: Any, y: Any, by_x: Any, sums: Any
    ) -> None:
        """Fill `sums`, (runs, layers, outputs, inputs · taps + 1), whose last is for the bias."""
        x, y, by_x, bins, n_lines = (
            borrow(x),
            borrow(y),
            borrow(by_x),
            x.shape[3],
            y[:, 0, :, 0].size,
        )
        channels, (layers, most) = borrow(chain.channels), chain.weights.shape[:2]
        transposed, zeros = borrow(back.weights), borrow(back.biases)
        memory = _new_rows(chain, 2 * layers + 2, bins, width)
        parts = np.empty((layers, most + 1, most * taps + 1, width), np.float32)
        run = take_ticket(tickets)
        while run < len(sums):
            rows, grads = borrow(memory)[: layers + 1], borrow(memory)[layers + 1 :]
            clear(parts.reshape(-1))
            for line in range(run * _VIEWS, min((run + 1) * _VIEWS, n_lines)):
                _copy(rows[0], margin, x, line, False)
                _run_layers(constant, chain, rows, layers - 1, bins)
                _copy(grads[layers], margin, y, line, False)
                for k in range(layers - 1, -1, -1):
                    grad, own, counts = (
                        grads[k + 1],
                        borrow(parts)[k],
                        (channels[k + 1], channels[k], -np.inf),
                    )
                    for output in range(0, counts[0], 2):
                        for source in range(counts[1]):
                            there, sizes = own[output, source * taps], (grad.shape[1], own[0].size)
                            _correlate(
                                constant,
                                rows[k, source],
                                grad[output],
                                there,
                                bins,
                                sizes[0],
                                sizes[1],
                            )
                    for output in range(counts[0]):
                        total = np.float32(0)
                        for n in range(uintp(grad.shape[1])):
                            total += grad[uintp(output), n]
                        own[output, -1, 0] += total
                    if k or by_x.size:
                        _layer(constant, transposed[k], zeros[k], counts, grad, grads[k], bins)
                    if k:
                        _where_positive(grads[k], rows[k], counts[1])
                if by_x.size:
                    _copy(grads[0], margin, by_x, line, True)
            for k, output, place in np.ndindex(sums.shape[1:]):
                total = np.float32(0)
                for lane in range(width):
                    total += parts[k, output, place, lane]
                sums[run, k, output, place] = total
            run = take_ticket(tickets)

    return compile_variant(differentiate_chain, *shape, reorder_sums=True)


def _array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.detach().numpy())


def _chain(weights: Sequence[Tensor], biases: Sequence[Tensor]) -> tuple[_Chain, _Shape]:
    channels, taps = np.array([weights[0].shape[1], *map(len, weights)]), weights[0].shape[-1]
    most = -(-channels.max() // _OUTPUTS) * _OUTPUTS
    sizes = len(weights), most, most, taps
    chain = _Chain(channels, np.zeros(sizes, np.float32), np.zeros(sizes[:2], np.float32))
    for k, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        chain.weights[k, : len(weight), : channels[k]] = _array(weight)
        chain.biases[k, : len(bias)] = _array(bias)
    return chain, _Shape(taps, permuted_width() or NARROW)


def convolve_rows(x: Tensor, weights: Sequence[Tensor], biases: Sequence[Tensor]) -> Tensor:
    chain, shape = _chain(weights, biases)
    y = np.empty((len(x), chain.channels[-1], *x.shape[2:]), np.float32)
    run_kernel(torch.get_num_threads(), _forward_kernel(shape), chain, _array(x), y)
    return torch.from_numpy(y)


def rows_gradients(
    x: Tensor, weights: Sequence[Tensor], biases: Sequence[Tensor], y: Tensor, for_x: bool
) -> list[Tensor]:
    """Return the gradients of ⟨y, convolve_rows(...)⟩ for x, each weight and each bias."""
    chain, shape = _chain(weights, biases)
    flipped = np.ascontiguousarray(chain.weights.swapaxes(1, 2)[..., ::-1])
    back, (layers, most) = (
        _Chain(chain.channels, flipped, np.zeros_like(chain.biases)),
        chain.biases.shape,
    )
    by_x = np.empty((len(x) * for_x, *x.shape[1:]), np.float32)
    runs = -(-len(x) * x.shape[2] // _VIEWS)
    sums = np.empty((runs, layers, most, most * shape.taps + 1), np.float32)
    arguments = chain, back, _array(x), _array(y), by_x, sums
    run_kernel(torch.get_num_threads(), _backward_kernel(shape), *arguments)
    totals = torch.from_numpy(sums.sum(0, dtype=np.float64)).float()
    by_weight = totals[..., :-1].unflatten(-1, (most, shape.taps))
    return [
        torch.from_numpy(by_x),
        *(own[: len(w), : w.shape[1]] for own, w in zip(by_weight, weights, strict=True)),
        *(own[: len(bias), -1] for own, bias in zip(totals, biases, strict=True)),
    ]
