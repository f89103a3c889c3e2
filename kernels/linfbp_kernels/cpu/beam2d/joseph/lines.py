"""Copy images into lanes, once by rows and once by columns, and apply the transpose of that."""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba import uintp

from ....symmetry import Layout
from ....views import Array
from ...compilation import compile_variant
from ...simd.processor import aligned_empty
from ...threads import borrow, run_kernel, take_ticket
from ..batches import Group
from ..plans import symmetric_tiles
from .loops import BAND, MARGIN, Walk

Lines = tuple[Array, Array]  # the rows and the columns, each as (lines, pixels, `Walk.cell`)
_TILE_SIDE = 32


def empty_lines(shape: tuple[int, int], walk: Walk) -> Lines:
    """Allocate whole bands of lines, which are zero outside the image."""

    def allocate(count: int, length: int) -> Array:
        # With an odd pitch, a band's lines do not compete for the cache's sets.
        sizes = -(-count // BAND) * BAND, (length + 2 * MARGIN) | 1, walk.cell
        lines = aligned_empty(sizes, walk.dtype)
        if not walk.transposed:  # whose sweep clears each band
            lines[count:] = lines[:, :MARGIN] = lines[:, MARGIN + length :] = 0
        return lines

    return allocate(*shape), allocate(*shape[::-1])


@cache
def _kernel(walk: Walk) -> Callable[..., None]:
    lanes, cell, transposed = walk.lanes, walk.cell, walk.transposed

    def exchange_lines(
        tickets: Any, tiles: Any, sets: Any, images: Any, layout: Layout, lines: Any
    ) -> None:
        rows, columns, images = borrow(lines[0]), borrow(lines[1]), borrow(images)
        copies = len(layout.steps)
        while True:
            ticket = take_ticket(tickets)
            if ticket >= len(sets):
                break
            for top, bottom, left, right in tiles[sets[ticket, 0] : sets[ticket, 1]]:
                for i in range(top, bottom):
                    row = rows[i].reshape(-1)[(MARGIN + left) * cell :]
                    column = columns.reshape(-1)[(left * columns.shape[1] + MARGIN + i) * cell :]
                    pitch, count = uintp(columns.shape[1] * cell), uintp(right - left)
                    for j in range(count if transposed else uintp(0)):
                        for lane in range(uintp(lanes)):
                            row[j * uintp(cell) + lane] += column[j * pitch + lane]
                        if cell > lanes:
                            row[j * uintp(cell)] += (
                                rows[i, MARGIN + left + j - 1, 1]
                                + columns[left + j, MARGIN + i - 1, 1]
                            )
                    for lane in range(lanes):
                        item, copy = divmod(lane, copies)
                        step = layout.steps[copy]
                        there = layout.starts[i, copy] + left * step
                        for j in range(count):
                            here = j * uintp(cell) + uintp(lane)
                            if transposed and item < len(images):
                                images[uintp(item), uintp(there)] += row[here]
                            elif not transposed:
                                exists = item < len(images)
                                row[here] = images[uintp(item), uintp(there)] if exists else 0
                            there += step
                    for j in range(uintp(0) if transposed else count):
                        for lane in range(uintp(lanes)):
                            column[j * pitch + lane] = row[j * uintp(cell) + lane]

    return compile_variant(exchange_lines, *walk)


def exchange_lines(group: Group, walk: Walk, images: Array, lines: Lines) -> None:
    """Fill the lines from the images or, in a transposed walk, add the lines to the images."""
    shape = group.scan.image_shape
    tiles = group.shared("line tiles", lambda: symmetric_tiles(shape, _TILE_SIDE))
    layout = group.shared("in image", lambda: group.symmetry.in_image(shape))
    flat = images.reshape(len(images), -1)
    run_kernel(group.threads, _kernel(walk._replace(slopes=False)), *tiles, flat, layout, lines)
