"""Turn coefficients into tables of polynomial pieces, [line][cell][piece][term][lane], and back."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import uintp

from ..pieces import CELLS_BEFORE, EXTRA_CELLS
from .compilation import compile_variant
from .threads import borrow, take_ticket

_BEFORE = CELLS_BEFORE
_EXTRA = EXTRA_CELLS


@cache
def table_kernel(transposed: bool, dtype: str) -> Callable[..., None]:
    """Fill `table` from `coeffs` or, transposed, `coeffs` from `table`."""

    def tabulate(
        tickets: Any,
        coeffs: Any,
        views: Any,
        view_weights: Any,
        backwards: Any,
        matrices: Any,
        table: Any,
    ) -> None:
        coeffs, table = borrow(coeffs), borrow(table)
        slices, channels, _, n_bins = coeffs.shape
        copies = views.shape[1]
        lanes = slices * copies
        pieces, terms = matrices.shape[3:]
        # Unsigned indices spare the inner loops Python's wrap-around, which stops vectorisation.
        bins, cells = uintp(n_bins), uintp(n_bins + _EXTRA)
        first_bin, last_bin = uintp(_BEFORE), uintp(_BEFORE + n_bins - 1)
        fields = uintp(table.shape[1]) // cells
        size = int(fields) // pieces
        padded = np.zeros((channels, n_bins + _EXTRA + 1), table.dtype)
        by_field = np.zeros((int(fields), n_bins + _EXTRA), table.dtype)

        while True:
            line = take_ticket(tickets)
            if line >= len(table):
                break
            records = table[line]
            if transposed:
                for cell in range(cells):
                    for field in range(fields):
                        by_field[field, cell] = records[cell * fields + field]
            for lane in range(lanes):
                copy = lane % copies
                view = views[line, copy]
                if view < 0:
                    continue
                weight = view_weights[view]
                for channel in range(channels):
                    row, samples = padded[channel], coeffs[lane // copies, channel, view]
                    if transposed:
                        for n in range(uintp(len(row))):
                            row[n] = 0
                    elif backwards[copy]:
                        for n in range(bins):
                            row[last_bin - n] = weight * samples[n]
                    else:
                        for n in range(bins):
                            row[first_bin + n] = weight * samples[n]
                for piece in range(pieces):
                    for term in range(terms):
                        values = by_field[piece * size + term * lanes + lane]
                        if not transposed:
                            for cell in range(cells):
                                values[cell] = 0
                        for side in range(uintp(2)):
                            for channel in range(channels):
                                factor = table.dtype.type(
                                    matrices[backwards[copy], side, channel, piece, term]
                                )
                                row = padded[channel]
                                if factor == 0:
                                    continue
                                for cell in range(cells):
                                    if transposed:
                                        row[cell + side] += factor * values[cell]
                                    else:
                                        values[cell] += factor * row[cell + side]
                if transposed:
                    for channel in range(channels):
                        row, samples = padded[channel], coeffs[lane // copies, channel, view]
                        if backwards[copy]:
                            for n in range(bins):
                                samples[n] = weight * row[last_bin - n]
                        else:
                            for n in range(bins):
                                samples[n] = weight * row[first_bin + n]
            if not transposed:
                # A lane with no view in this line would still hold the last line's values.
                for lane in range(lanes):
                    if views[line, lane % copies] < 0:
                        for field in range(uintp(lane), fields, uintp(lanes)):
                            for cell in range(cells):
                                by_field[field, cell] = 0
                for cell in range(cells):
                    for field in range(fields):
                        records[cell * fields + field] = by_field[field, cell]

    return compile_variant(tabulate, transposed, dtype)
