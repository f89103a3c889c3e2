"""Turn a cone beam's `vectors` into matrices, as geometry/cone.py does in PyTorch.

A thread takes one view, in float64.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from ...cone import ConeScan
from ...views import LARGEST_RATIO
from ..inlined import ray_block
from ..launch import VIEW_BLOCKS, kernel
from ..recording import Recorder, recorded

_LARGEST, _SMALLEST = constexpr(LARGEST_RATIO), constexpr(LARGEST_RATIO**-2)


@triton.jit
def load_three(first: tensor, step: constexpr) -> tl.tuple:
    x, y, z = tl.load(first), tl.load(first + step), tl.load(first + 2 * step)
    return x.to(tl.float64), y.to(tl.float64), z.to(tl.float64)


@triton.jit
def dot(a: tl.tuple, b: tl.tuple) -> tensor:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@triton.jit
def combined(a: tl.tuple, of_a: tensor, b: tl.tuple, of_b: tensor) -> tl.tuple:
    return a[0] * of_a + b[0] * of_b, a[1] * of_a + b[1] * of_b, a[2] * of_a + b[2] * of_b


@triton.jit
def _cross(a: tl.tuple, b: tl.tuple, factor: tensor) -> tl.tuple:
    return combined(
        (a[1] * b[2], a[2] * b[0], a[0] * b[1]),
        factor,
        (a[2] * b[1], a[0] * b[2], a[1] * b[0]),
        -factor,
    )


@triton.jit
def inverse(a: tl.tuple, b: tl.tuple, c: tl.tuple) -> tl.tuple:
    """Return the rows of the inverse of the matrix with these columns."""
    factor = 1 / dot(a, _cross(b, c, 1.0))
    return _cross(b, c, factor), _cross(c, a, factor), _cross(a, b, factor)


@kernel
def _views_from_vectors(
    source: tensor,
    grid: tensor,
    own_views: tensor,
    views: tensor,
    unusable: tensor,
    n_views: int,
    BLOCK: constexpr,
) -> None:
    """`grid` holds the volume's middle, its steps along z, y and x, and its half sides."""
    geometry, _, index = ray_block(1, n_views, BLOCK)
    own = tl.minimum(index, n_views - 1)
    line = geometry * n_views + own
    first = source + 12 * line
    focus, centre = load_three(first, 1), load_three(first + 3, 1)
    to_detector = inverse(
        load_three(first + 9, 1), load_three(first + 6, 1), combined(centre, 1.0, focus, -1.0)
    )
    depth = -dot(to_detector[2], focus)
    middle = combined(load_three(grid, 1), 1.0, focus, -1.0)
    steps, half_sides = load_three(grid + 3, 1), load_three(grid + 6, 1)
    numbers: tl.tuple = ()
    usable = depth > 0
    for row in tl.static_range(3):
        x, y, z = to_detector[row]
        slopes = z * steps[0] / depth, y * steps[1] / depth, x * steps[2] / depth
        sizes = tl.abs(slopes[0]), tl.abs(slopes[1]), tl.abs(slopes[2])
        numbers += slopes
        numbers += (dot(to_detector[row], middle) / depth,)
        usable &= sizes[0] + sizes[1] + sizes[2] > _SMALLEST
    usable &= numbers[11] > dot(sizes, half_sides)  # the volume lies in front of the source
    for k in tl.static_range(12):
        usable &= tl.abs(numbers[k]) < _LARGEST
    for k in tl.static_range(12):
        stand_in = tl.load(own_views + 12 * own + k)
        tl.store(views + 12 * line + k, tl.where(usable, numbers[k], stand_in), index < n_views)
    tl.store(unusable + line, ~usable, index < n_views)


@recorded
def views_from_vectors(
    recorder: Recorder, vectors: Tensor, scan: ConeScan
) -> tuple[Tensor, Tensor]:
    """Return the views, and which of them are unusable. The scan's own stand in for those."""
    views = recorder.empty(*vectors.shape, dtype=torch.float64)
    unusable = recorder.empty(*vectors.shape[:2], dtype=torch.int8)
    steps = scan.slice_thickness, -scan.pixel_size, scan.pixel_size
    half_sides = [(side + 1) / 2 for side in scan.volume_shape]
    grid = recorder.constant("grid", lambda: [scan.image_center, steps, half_sides], torch.float64)
    own_views = recorder.constant("own views", lambda: scan.views, torch.float64)
    recorder.launch(
        _views_from_vectors,
        VIEW_BLOCKS,
        lambda block: len(vectors) * triton.cdiv(scan.n_views, block),
        *(vectors, grid, own_views, views, unusable, scan.n_views),
    )
    return views, unusable
