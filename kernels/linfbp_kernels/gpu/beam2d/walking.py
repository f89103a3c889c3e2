"""Follow one ray across the image in each thread, in inlined functions that the kernels share."""

from typing import NamedTuple

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from ..inlined import load_four

MARGIN = constexpr(2)  # zeros on each side of a line, which take the positions that miss it
_RUN = constexpr(32)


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
def image_lines(by_columns: tensor, turn_size: int, height: int, width: int) -> tl.tuple:
    count, length = tl.where(by_columns, width, height), tl.where(by_columns, height, width)
    pitch, first = length + 2 * MARGIN, tl.where(by_columns, turn_size, 0)
    return Lines(count, length, pitch, first, first + count * pitch - MARGIN)


def count_bundles(n_views: int, n_rays: int, block: int) -> int:
    run = _RUN.value
    return int(triton.cdiv(n_views, block // run) * triton.cdiv(n_rays, run))


@triton.jit
def ray_bundle(n_views: int, n_rays: int, BLOCK: constexpr) -> tl.tuple:
    """Return this program's stack, and its views and rays as (BLOCK, 1).

    It takes the same few rays of neighbouring views, as those meet mostly the same pixels.
    """
    runs, bundles = tl.cdiv(n_rays, _RUN), tl.cdiv(n_views, BLOCK // _RUN)
    bundle, thread = tl.program_id(0) // runs, tl.arange(0, BLOCK)[:, None]
    view = bundle % bundles * (BLOCK // _RUN) + thread // _RUN
    return (bundle // bundles).to(tl.int64), view, tl.program_id(0) % runs * _RUN + thread % _RUN


@triton.jit
def where_positive(at_zero: tensor, slope: tensor, start: tensor, stop: tensor) -> tl.tuple:
    """Trim the lines from `start` to `stop` by some in which this bound is negative."""
    zero = -at_zero / tl.where(slope == 0, 1e-30, slope)
    start = tl.where(slope >= 0, tl.maximum(start, zero - 1), start)
    return start, tl.where(slope < 0, tl.minimum(stop, zero + 2), stop)


@triton.jit
def lines_of_any(start: tensor, stop: tensor) -> tl.tuple:
    """Return the range of lines that holds the ranges of all the rays."""
    some = start < stop
    return tl.min(tl.where(some, start, 65536.0)).to(tl.int32), tl.max(
        tl.where(some, stop, 0.0)
    ).to(tl.int32)
