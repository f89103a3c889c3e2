"""Follow one ray across the image in each thread, in inlined functions that the kernels share."""

from typing import NamedTuple

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from ..inlined import load_four

MARGIN = constexpr(2)  # zeros on each side of a line, which take the positions that miss it


@triton.jit
def load_rays(rays: tensor, view: tensor, ray: tensor, n_rays: int) -> tl.tuple:
    """Load each ray's four numbers from (views, rays, 4). Past the end, take the last ray's."""
    return load_four(rays + (view * n_rays + tl.minimum(ray, n_rays - 1)) * 4)


class Lines(NamedTuple):
    """Each ray walks these rows or columns of `spread_lines`. Places count records of lanes."""

    count: tensor
    length: tensor
    pitch: tensor
    first: tensor  # the place of the first line's margin
    last: tensor  # that of the last line's other margin


@triton.jit
def image_lines(by_columns: tensor, in_turn: int, height: int, width: int) -> tl.tuple:
    count, length = tl.where(by_columns, width, height), tl.where(by_columns, height, width)
    pitch, first = length + 2 * MARGIN, tl.where(by_columns, in_turn, 0)
    return Lines(count, length, pitch, first, first + count * pitch - MARGIN)
