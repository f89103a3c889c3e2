"""Share small inlined functions between the kernels of both kinds of beam."""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from ..series import arctan_series, sine_series
from .launch import INTERPRETED
from .releases import constexpr_function, is_cuda

_COMPILED = constexpr(not INTERPRETED)
_ARCTAN_32, _ARCTAN_64 = constexpr(arctan_series(32)), constexpr(arctan_series(64))
_SINE_32, _SINE_64 = constexpr(sine_series(32)), constexpr(sine_series(64))
# A quarter of a warp then covers 2 x 4 pixels, whose loads fall in different banks in any view.
_PATCH_COLUMNS = constexpr(4)


@constexpr_function
def _tile_columns(block: int) -> int:
    """Keep a tile nearly square, as a view is then read least for each pixel."""
    return 8 if block < 256 else 16


def count_tiles(shape: tuple[int, int], block: int) -> int:
    columns = _tile_columns(block)
    return int(triton.cdiv(shape[0], block // columns) * triton.cdiv(shape[1], columns))


@triton.jit
def tiles_in(height: int, width: int, BLOCK: constexpr) -> tensor:
    return tl.cdiv(width, _tile_columns(BLOCK)) * tl.cdiv(height, BLOCK // _tile_columns(BLOCK))


@triton.jit
def tile_pixels(tile: tensor, width: int, BLOCK: constexpr) -> tl.tuple:
    """Return the rows and the columns of a tile's pixels, as (BLOCK, 1)."""
    columns: constexpr = _tile_columns(BLOCK)
    rows: constexpr = BLOCK // columns
    across, pixel = tl.cdiv(width, columns), tl.arange(0, BLOCK)[:, None]
    patch = pixel // _PATCH_COLUMNS
    column = patch // rows * _PATCH_COLUMNS + pixel % _PATCH_COLUMNS
    return tile // across * rows + patch % rows, tile % across * columns + column


@triton.jit
def pixel_tile(height: int, width: int, BLOCK: constexpr) -> tl.tuple:
    """Return this program's group of lanes, and its pixels' rows and columns."""
    tiles = tiles_in(height, width, BLOCK)
    row, column = tile_pixels(tl.program_id(0) % tiles, width, BLOCK)
    return (tl.program_id(0) // tiles).to(tl.int64), row, column


@triton.jit
def ray_block(n_views: int, n_rays: int, BLOCK: constexpr) -> tl.tuple:
    """Return this program's group of lanes, its view, and its rays or cells as (BLOCK, 1)."""
    blocks = tl.cdiv(n_rays, BLOCK)
    line = tl.program_id(0) // blocks
    ray = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)[:, None]
    return (line // n_views).to(tl.int64), (line % n_views).to(tl.int64), ray


@triton.jit
def centred(index: tensor, count: int, like: tensor) -> tensor:
    """Count an index from the middle. One past the end stays on the last pixel, so it is usable."""
    return (2 * tl.minimum(index, count - 1) - (count - 1)).to(like.dtype.element_ty) * 0.5


@triton.jit
def stepped(first: tensor, count: tensor, step: tensor) -> tensor:
    """Return first + count · step for a step below 2^29, in one instruction and not three."""
    if _COMPILED and first.dtype.element_ty == tl.float32 and is_cuda():
        there = tl.inline_asm_elementwise(
            "mad.wide.s32 $0, $1, $2, $3;",
            "=l,r,r,l",
            [count, 4 * step, first.to(tl.int64)],
            tl.int64,
            True,
            1,
        ).to(first.dtype)
    else:
        there = first + count * step
    return there


@triton.jit
def load_two(first: tensor) -> tl.tuple:
    """Load two neighbouring numbers from an 8-byte boundary, at once if they are floats."""
    if _COMPILED and first.dtype.element_ty == tl.float32:
        pair = tl.load(first.to(tl.pointer_type(tl.uint64)))
        values = _as_float(pair), _as_float(pair >> 32)
    else:
        values = tl.load(first), tl.load(first + 1)
    return values


@triton.jit
def load_four(first: tensor) -> tl.tuple:
    """Load four neighbouring numbers from a 16-byte boundary."""
    if _COMPILED and first.dtype.element_ty == tl.float32 and is_cuda():
        a, b, c, d = tl.inline_asm_elementwise(
            "ld.global.nc.v4.f32 {$0, $1, $2, $3}, [$4];",
            "=f,=f,=f,=f,l",
            [first],
            (tl.float32, tl.float32, tl.float32, tl.float32),
            True,
            1,
        )
    else:
        a, b = load_two(first)
        c, d = load_two(first + 2)
    return a, b, c, d


@triton.jit
def store_four(first: tensor, values: tl.tuple, mask: tensor) -> None:
    """Store four neighbouring numbers at a 16-byte boundary."""
    if _COMPILED and first.dtype.element_ty == tl.float32 and is_cuda():
        tl.inline_asm_elementwise(
            "{ .reg .pred p; setp.ne.b32 p, $6, 0; @p st.global.v4.f32 [$1], {$2, $3, $4, $5};"
            " mov.b32 $0, 0; }",
            "=r,l,f,f,f,f,r",
            [first.to(tl.int64), values[0], values[1], values[2], values[3], mask.to(tl.int32)],
            tl.int32,
            False,
            1,
        )
    else:
        for k in tl.static_range(4):
            tl.store(first + k, values[k], mask)


@triton.jit
def _as_float(bits: tensor) -> tensor:
    return bits.to(tl.uint32).to(tl.float32, bitcast=True)


@triton.jit
def reciprocal_of(x: tensor, SIGNED: constexpr) -> tensor:
    """Return 1 / x to rounding, without the range checks that make a division slow."""
    if _COMPILED and x.dtype == tl.float32 and is_cuda():
        result = tl.inline_asm_elementwise(
            "rcp.approx.ftz.f32 $0, $1;", "=f,f", [x], x.dtype, True, 1
        )
    elif SIGNED:
        result = 1 / tl.where(x == 0, 1e-25, x)  # the interpreter would not clamp a NaN
    else:
        result = tl.rsqrt(x * x)
    return result


@triton.jit
def clamp(x: tensor, low: tensor, high: tensor) -> tensor:
    return tl.minimum(tl.maximum(x, low), high)


@triton.jit
def _floor(x: tensor, more: constexpr, ANY_TIE: constexpr) -> tl.tuple:
    """Return the floor of x >= 1/2 as an integer, and as a float plus a little more.

    With ANY_TIE, that of a whole number n may come out as n - 1.
    """
    if ANY_TIE and x.dtype == tl.float32:
        # From 2^23 a float has no fraction, and its low bits count: no slow conversions needed.
        shifted = x + 8388607.5
        whole = shifted.to(tl.int32, bitcast=True) & 0x7FFFFF
        floor = shifted - (8388608.0 - more)
    else:
        floor = tl.floor(x)
        whole, floor = floor.to(tl.int32), floor + more if more > 0 else floor
    return whole, floor


@triton.jit
def split(x: tensor, ANY_TIE: constexpr) -> tl.tuple:
    """Return the `_floor` of x and its fraction."""
    whole, floor = _floor(x, 0.0, ANY_TIE)
    return whole, x - floor


@triton.jit
def split_centred(x: tensor, ANY_TIE: constexpr) -> tl.tuple:
    """Return the `_floor` of x and its fraction less 1/2."""
    whole, middle = _floor(x, 0.5, ANY_TIE)
    return whole, x - middle


@triton.jit
def value_and_slope(first: tensor, x: tensor, TERMS: constexpr, LANES: constexpr) -> tl.tuple:
    """Evaluate the piece whose terms start here, and lie LANES apart."""
    value = tl.load(first + (TERMS - 1) * LANES)
    slope = tl.zeros_like(value)
    for term in tl.static_range(2, TERMS + 1):
        slope = value if term == 2 else slope * x + value
        value = value * x + tl.load(first + (TERMS - term) * LANES)
    return value, slope


@constexpr_function
def _length(series: tuple[float, ...]) -> int:
    return len(series)


@triton.jit
def horner(series: constexpr, x: tensor) -> tensor:
    total = x * series[0] + series[1]
    for term in tl.static_range(2, _length(series)):
        total = total * x + series[term]
    return total


@triton.jit
def arctan_factor(y: tensor) -> tensor:
    """Return 2 atan(y) / y, for |y| <= 1."""
    return horner(_ARCTAN_64, y * y) if y.dtype == tl.float64 else horner(_ARCTAN_32, y * y)


@triton.jit
def twice_arctan(y: tensor) -> tensor:
    return y * arctan_factor(y)


@triton.jit
def sine(x: tensor) -> tensor:
    """Return sin(x) for |x| <= π/2, more exactly than the hardware's own."""
    return x * (horner(_SINE_64, x * x) if x.dtype == tl.float64 else horner(_SINE_32, x * x))
