"""Inlined pieces of the kernels in which each thread follows one ray across the image."""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from .positions import load_four


@triton.jit
def ray_block(n_views: int, n_rays: int, BLOCK: constexpr) -> tl.tuple:
    """This program's group of slices, its view, and its rays or cells as (BLOCK, 1)."""
    blocks = tl.cdiv(n_rays, BLOCK)
    line = (tl.program_id(0) // blocks).to(tl.int64)
    ray = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)[:, None]
    return line // n_views, line % n_views, ray


@triton.jit
def load_rays(rays: tensor, view: tensor, ray: tensor, n_rays: int) -> tl.tuple:
    """The four numbers of each ray, from (views, rays, 4). Past the end, the last ray's."""
    return load_four(rays + (view * n_rays + tl.minimum(ray, n_rays - 1)) * 4)


@triton.jit
def image_lines(
    images: tensor, group: tensor, by_columns: tensor, height: int, width: int, SLICES: constexpr
) -> tl.tuple:
    """In `by_rows_and_columns`: each ray's first line, the number of lines, and their length."""
    first = images + (2 * group + by_columns.to(tl.int32)) * height * width * SLICES
    lane = tl.arange(0, SLICES)[None, :]
    return first + lane, tl.where(by_columns, width, height), tl.where(by_columns, height, width)
