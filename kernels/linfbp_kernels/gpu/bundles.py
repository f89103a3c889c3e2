"""Walk a bundle of rays across an image or a volume, in inlined functions that kernels share."""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

_RUN = constexpr(32)  # the rays that a bundle takes from each of its views


def count_bundles(n_views: int, n_rays: int, block: int) -> int:
    run = _RUN.value
    return int(triton.cdiv(n_views, block // run) * triton.cdiv(n_rays, run))


@triton.jit
def ray_bundle(n_views: int, n_rays: int, BLOCK: constexpr) -> tl.tuple:
    """Return this program's stack or slab, and its views and rays as (BLOCK, 1).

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
