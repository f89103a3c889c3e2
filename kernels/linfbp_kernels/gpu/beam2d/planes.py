"""Copy images and sinograms into lanes, [group][row][column][lane], and sum them up again."""

import math
from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, int64, tensor

from ...symmetry import Layout
from ..inlined import count_tiles, pixel_tile, tile_pixels
from ..launch import PLANE_BLOCKS, first_block, kernel
from .lanes import Lanes
from .positions import slice_and_copy, store_tile
from .stacks import store_record
from .walking import MARGIN


@kernel
def _spread(
    source: tensor,
    layout: tensor,
    target: tensor,
    batch: int,
    copies: int,
    source_size: int64,
    target_stride: int64,
    tiles: int,
    turns: int,
    margin: int,
    height: int,
    width: int,
    LANES: constexpr,
    BLOCK: constexpr,
) -> None:
    """Copy planes into lanes, with zeros on both sides of each row. A second turn is transposed.

    For each turn, `layout` holds the steps of a `Layout`, and then its starts.
    """
    part = (tl.program_id(0) // tiles).to(tl.int64)
    if part & (turns - 1) != 0:
        layout += (1 + height) * copies
        height, width = width, height
    pitch = width + 2 * margin
    row, place = tile_pixels(tl.program_id(0) % tiles, pitch, BLOCK)
    column, starts = place - margin, layout + (1 + tl.minimum(row, height - 1)) * copies
    values: tl.tuple = ()
    for lane in tl.static_range(LANES):
        plane, copy = slice_and_copy(part >> (turns - 1), lane, copies, LANES)
        start = tl.load(starts + copy)
        there = plane * source_size + start + column * tl.load(layout + copy)
        wanted = (start >= 0) & (column >= 0) & (column < width) & (plane < batch)
        values += (tl.load(source + there, wanted, 0.0),)
    here = (part * target_stride + row.to(tl.int64) * pitch + place) * LANES
    store_record(target + here, values, 0, (row < height) & (place < pitch), LANES)


@kernel
def _collect(
    source: tensor,
    layout: tensor,
    target: tensor,
    copies: int,
    source_size: int64,
    height: int,
    width: int,
    BLOCK: constexpr,
) -> None:
    plane, row, column = pixel_tile(height, width, BLOCK)
    total = tl.zeros((BLOCK, 1), source.dtype.element_ty)
    for copy in range(copies):
        start = tl.load(layout + (1 + tl.minimum(row, height - 1)) * copies + copy)
        there = (plane * copies + copy) * source_size + start + column * tl.load(layout + copy)
        total += tl.load(source + there, (start >= 0) & (column < width), 0.0)
    store_tile(target, plane, total, row, column, height, width)


def _on_device(lanes: Lanes, name: Hashable, *layouts: Callable[[], Layout]) -> Tensor:
    return lanes.indices(name, lambda: np.vstack([x for each in layouts for x in each()[::-1]]))


def _in_lanes(
    planes: Tensor, lanes: Lanes, layout: Tensor, shapes: list[tuple[int, int]], margin: int = 0
) -> Tensor:
    """Return (groups, turns, values, lanes), with a turn for each of the shapes."""
    padded = [(height, width + 2 * margin) for height, width in shapes]
    size = max(map(math.prod, padded))
    target = lanes.recorder.empty(lanes.groups, len(shapes), size, lanes.width)
    tiles = max(count_tiles(shape, first_block(PLANE_BLOCKS)) for shape in padded)
    lanes.recorder.launch(
        _spread,
        PLANE_BLOCKS,
        lambda _: lanes.groups * len(shapes) * tiles,
        *(planes, layout, target, lanes.batch, lanes.copies, planes[0].numel(), size),
        *(tiles, len(shapes), margin, *shapes[0]),
        LANES=lanes.width,
    )
    return target


def _collected(source: Tensor, lanes: Lanes, layout: Tensor, shape: tuple[int, int]) -> Tensor:
    """Sum the copies of each slice, from (groups · lanes, rows, columns)."""
    if lanes.copies == 1:
        return source[: lanes.batch]
    planes = lanes.recorder.empty(lanes.batch, *shape)
    lanes.recorder.launch(
        _collect,
        PLANE_BLOCKS,
        lambda block: lanes.batch * count_tiles(shape, block),
        source,
        layout,
        planes,
        lanes.copies,
        source[0].numel(),
        *shape,
    )
    return planes


def empty_images(lanes: Lanes) -> Tensor:
    return lanes.recorder.empty(lanes.groups * lanes.width, *lanes.scan.image_shape)


def spread_images(images: Tensor, lanes: Lanes) -> Tensor:
    shape = lanes.scan.image_shape
    layout = _on_device(lanes, "in image", partial(lanes.symmetry.in_image, shape))
    return _in_lanes(images, lanes, layout, [shape])


def spread_lines(images: Tensor, lanes: Lanes) -> Tensor:
    """Copy the images' rows and then their columns into lanes, each line between zeros."""
    shape = lanes.scan.image_shape
    layouts = (partial(lanes.symmetry.in_image, shape, turned) for turned in (False, True))
    layout = _on_device(lanes, "in lines", *layouts)
    return _in_lanes(images, lanes, layout, [shape, shape[::-1]], MARGIN.value)


def spread_sinograms(sinograms: Tensor, lanes: Lanes) -> Tensor:
    layout = _on_device(
        lanes, "in sinogram", partial(lanes.symmetry.in_sinogram, lanes.scan.n_bins)
    )
    return _in_lanes(sinograms, lanes, layout, [(lanes.n_lines, lanes.scan.n_bins)])


def collect_images(source: Tensor, lanes: Lanes) -> Tensor:
    shape = lanes.scan.image_shape
    layout = partial(lanes.symmetry.in_oriented_image, shape)
    return _collected(source, lanes, _on_device(lanes, "in oriented image", layout), shape)


def collect_sinograms(source: Tensor, lanes: Lanes) -> Tensor:
    shape = lanes.scan.n_views, lanes.scan.n_bins
    layout = partial(lanes.symmetry.in_grouped_sinogram, lanes.scan.n_bins)
    return _collected(source, lanes, _on_device(lanes, "in grouped sinogram", layout), shape)
