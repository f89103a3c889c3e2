"""Add bins to a sinogram, for the rays that pass beyond its detector."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from linfbp_kernels.views import Floats

from .._util.in_parts import ALL_ROWS
from ..geometry.base import Geometry, axes_of, describe, is_cone, is_helix
from ..geometry.beams.changes import is_rolled, with_margins, with_vectors
from ..geometry.beams.rotating import RotatingBeam
from ..geometry.beams.wedge import Wedge
from ..geometry.constants import Constant, derived
from ..geometry.frames import shifted_detector
from ..geometry.reach import is_offset_turn, opposite_sides
from ..ops.functional import check_sinogram, check_vectors, in_full_precision, result_dtype
from ..preprocess.rolling import find_shears, rows_read, upright_part, upright_vectors
from .margins import Widening, borrowed_rays, marking_bins, overlap_weights, plan_widening
from .rebinning import over_wedge, plan_wedge
from .truncation import continued
from .weights.arcs import two_sided_weights
from .weights.redundancy import one_row_if_alike, redundancy_weights

# A full turn on a centred detector may be filtered along rows that are rolled this far. The weights
# of any other scan depend on a bin's distance from the axis, which any roll changes.
_HARMLESS_ROLL, _LEAST_ROLL = math.radians(5), 1e-4


def levelled(geom: Geometry) -> Geometry:
    """Return a cone of vectors with its detector made upright, if FDK needs that."""
    if not is_cone(geom) or isinstance(geom, RotatingBeam | Wedge):
        return geom
    shears = find_shears(geom)
    roll = math.asin(min(abs(shears.rows_a_bin * shears.bins_a_row), 1) ** 0.5)
    weighted = describe(geom).coverage.holes or is_offset_turn(geom) or opposite_sides(geom)
    least = _LEAST_ROLL if weighted else _HARMLESS_ROLL
    if not (np.isfinite(shears).all() and least < roll <= math.pi / 4):
        return geom
    return with_vectors(geom, upright_vectors(describe(geom).vectors, geom))


def is_resampled(geom: Geometry) -> bool:
    """Say whether `widen` resamples the projections onto an upright detector."""
    return is_rolled(geom) or levelled(geom) != geom


def find_widening(geom: Geometry, truncated: bool) -> Widening | None:
    """Plan what `widen` does, or return None if the detector is upright and wide enough."""
    if describe(geom).is_helical:
        return plan_wedge(geom, truncated) if is_helix(geom) else None
    level = levelled(geom)
    widening = plan_widening(level, truncated)
    if widening is not None or level is geom:
        return widening
    after = marking_bins(geom)
    return Widening(
        with_margins(level, 0, after), 0, after, (0, geom.n_bins + min(after, 0)), False
    )


def zeros_before(geom: Geometry, truncated: bool) -> int | None:
    """Return how many zeros `widen` puts before a slice's bins, or None if it does more."""
    widening = derived(find_widening, geom, truncated)
    if widening is None:
        return 0
    return None if truncated or widening.offset_turn or widening.two_sided else widening.before


def _widening(geom: Geometry, truncated: bool) -> Widening:
    widening = derived(plan_widening, geom, truncated)
    assert widening is not None
    return widening


@Constant
def offset_factors(geom: Geometry, truncated: bool) -> Floats:
    """Return the factors that turn the filter's weights into an offset detector's."""
    widening = _widening(geom, truncated)
    return one_row_if_alike(overlap_weights(geom, widening) / redundancy_weights(widening.geom))


@Constant
def two_sided_factors(geom: Geometry, truncated: bool) -> Floats:
    """Return the factors that turn the filter's weights into those of two opposite offsets."""
    widening = _widening(geom, truncated)
    return two_sided_weights(geom, widening) / redundancy_weights(widening.geom)


@Constant
def borrowed_indices(geom: Geometry, truncated: bool) -> NDArray[Any]:
    borrowed = borrowed_rays(geom, _widening(geom, truncated))
    return np.vstack([borrowed.targets, borrowed.sources])


@Constant
def borrowed_shares(geom: Geometry, truncated: bool) -> Floats:
    return borrowed_rays(geom, _widening(geom, truncated)).shares


def _weigh_offset_turn(wide: Tensor, rows: Tensor, geom: Geometry, truncated: bool) -> Tensor:
    """Fill in a narrow overlap from the opposite views, and weight each line once."""
    indices = borrowed_indices(geom, rows, truncated, torch.long)
    borrowed = rows.flatten(-2)[..., indices[1:]] * borrowed_shares(geom, rows, truncated)
    filled = wide.flatten(-2).index_copy(-1, indices[0], borrowed.sum(-2)).view(wide.shape)
    return filled * offset_factors(geom, rows, truncated)


def rows_to_widen(geom: Geometry, part: slice) -> slice:
    """Return the rows that `widen_rows` reads for this part."""
    return rows_read(geom, part) if derived(is_resampled, geom) else part


def widen_rows(
    sinogram: Tensor, geom: Geometry, truncated: bool, part: slice = ALL_ROWS, weighted: bool = True
) -> Tensor:
    """Do the work of `widen` in at least float32, for a cone beam on only `part` of its rows.

    `sinogram` holds the `rows_to_widen`. Unless it is `weighted`, the lines that an offset
    detector sees twice count twice.
    """
    if derived(is_resampled, geom):
        rows = upright_part(sinogram, geom, part)
    else:
        rows = in_full_precision(sinogram)
    widening = derived(find_widening, geom, bool(truncated))
    if widening is None:
        return rows
    after = max(widening.after, 0)
    if truncated:
        first, end = widening.field_of_view
        wide = continued(rows, widening.before, after, (end - first - 1) / 2)
    else:
        wide = torch.nn.functional.pad(rows, (widening.before, after))
    if widening.after < 0:  # a rolled detector that has no room for another bin
        wide = wide[..., : widening.after].contiguous()
    if widening.offset_turn and weighted:
        wide = _weigh_offset_turn(wide, rows, derived(levelled, geom), bool(truncated))
    if widening.two_sided and weighted:
        wide = wide * two_sided_factors(derived(levelled, geom), rows, bool(truncated))
    return wide


def wide_geometry(geom: Geometry, truncated: bool) -> Geometry:
    """Return the geometry of the sinogram that `widen` makes."""
    widening = derived(find_widening, geom, bool(truncated))
    return geom if widening is None else widening.geom


def widen_vectors(vectors: Tensor, geom: Geometry, widening: Widening | None) -> Tensor:
    """Return the same views for the wider detector, whose centre may lie elsewhere."""
    check_vectors(vectors, geom)
    if is_helix(geom):
        raise ValueError("FBP rebins a helix by its own rays, and so takes no vectors")
    if widening is None or widening.geom.n_bins == geom.n_bins:
        return vectors
    vectors = upright_vectors(vectors, geom) if derived(is_resampled, geom) else vectors
    shifted: Tensor = shifted_detector(vectors, (widening.after - widening.before) / 2)
    return shifted


def widen(sinogram: Tensor, geom: Geometry, truncated: bool = False) -> tuple[Tensor, Geometry]:
    """Add bins to a sinogram and its geometry, until every pixel meets the detector.

    A full turn with an offset detector is also weighted, so that each line counts once, and a
    rolled detector is resampled onto an upright one. A helix is rebinned to a wedge, whose rays
    are parallel as seen from above. The result is meant for `filter_sinogram`. `fbp` and
    `LInFBP` take this step themselves.

    Args:
        sinogram: Line integrals, as (..., views, bins), or (..., rows, views, bins) for a cone
            beam.
        geom: The scan. Its `sinogram_shape` must match the last axes of `sinogram`.
        truncated: Whether the new bins continue an object that is wider than the detector.
            Otherwise they are zero.

    Returns:
        The sinogram with its new bins, and the geometry that has them.
    """
    check_sinogram(sinogram, geom)
    if is_helix(geom):
        wide = over_wedge(lambda rays, _: rays, sinogram, geom, bool(truncated))
    else:
        wide = axes_of(geom).over_rows(
            lambda part, rows: widen_rows(part, geom, truncated, rows),
            sinogram,
            partial(rows_to_widen, geom),
        )
    return wide.to(result_dtype(sinogram)), wide_geometry(geom, truncated)
