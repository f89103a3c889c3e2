"""Bound the strip of pixels whose positions lie between two edges, in inlined functions."""

from typing import NamedTuple

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from .rays import Line, ray_at, rounding


class Strip(NamedTuple):
    """In line m of the image, a strip lies within that line's width after start + slope m."""

    by_columns: tensor  # whether the lines are columns
    start: tensor
    slope: tensor
    first_width: tensor
    last_width: tensor


@triton.jit
def _turned(ray: tl.tuple, by_columns: tensor) -> tl.tuple:
    alpha, beta = (
        tl.where(by_columns, ray.beta, ray.alpha),
        tl.where(by_columns, ray.alpha, ray.beta),
    )
    return Line(alpha, beta, ray.gamma)


@triton.jit
def _crossings(ray: tl.tuple, n_lines: tensor, length: tensor) -> tl.tuple:
    """Return where a ray crosses the first line and the last."""
    middle, half = (
        (length - 1) * 0.5 - ray.gamma / ray.beta,
        (n_lines - 1) * 0.5 * ray.alpha / ray.beta,
    )
    return middle + half, middle - half


@triton.jit
def strip_between(
    view: tl.tuple,
    edge: tensor,
    next_edge: tensor,
    n_pieces: int,
    height: int,
    width: int,
    KIND: constexpr,
) -> tl.tuple:
    """Return the strip between two positions, with room for all rounding, here and in `locate`."""
    margin = 2 * rounding(view, height, width, n_pieces, KIND)
    low, high = ray_at(view, edge - margin, KIND), ray_at(view, next_edge + margin, KIND)
    by_columns = tl.abs(low.alpha + high.alpha) > tl.abs(low.beta + high.beta)
    low, high = _turned(low, by_columns), _turned(high, by_columns)
    n_lines = tl.where(by_columns, width, height).to(edge.dtype)
    length = tl.where(by_columns, height, width).to(edge.dtype)
    # A strip so wide that it holds the direction of the lines has no ends in them.
    bounded = low.beta * high.beta > 0.1
    low = Line(low.alpha, tl.where(bounded, low.beta, 1.0), low.gamma)
    high = Line(high.alpha, tl.where(bounded, high.beta, 1.0), high.gamma)
    lows, highs = _crossings(low, n_lines, length), _crossings(high, n_lines, length)

    rising, slack = low.beta > 0, 2e-6 * (n_lines + length)
    top = tl.where(rising, lows[0], highs[0]) - slack
    bottom = tl.where(rising, lows[1], highs[1]) - slack
    top_end = tl.where(rising, highs[0], lows[0]) + slack
    bottom_end = tl.where(rising, highs[1], lows[1]) + slack
    first_width, last_width = (
        tl.maximum(top_end - top, slack),
        tl.maximum(bottom_end - bottom, slack),
    )
    missed = bounded & (
        (tl.minimum(top, bottom) > length - 1) | (tl.maximum(top_end, bottom_end) < 0)
    )
    narrow = bounded & (tl.maximum(first_width, last_width) < length) & ~missed
    # Any other strip takes whole lines, or lies beside them all.
    return Strip(
        by_columns,
        tl.where(narrow, top, tl.where(missed, length + 2, -0.5)),
        tl.where(narrow, (bottom - top) / tl.maximum(n_lines - 1, 1.0), 0.0),
        tl.where(narrow, first_width, tl.where(missed, slack, length)),
        tl.where(narrow, last_width, tl.where(missed, slack, length)),
    )
