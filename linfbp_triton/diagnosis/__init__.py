"""Check a scan's data against its geometry, and say what is wrong and which flag helps."""

import math
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from linfbp_kernels.views import Floats

from ..analytic.fbp import geometry_warnings
from ..analytic.weights.redundancy import coverage_warnings
from ..geometry.base import Geometry, axes_of, describe
from ..geometry.beams import ConeBeam
from ..geometry.beams.rotating import RotatingBeam
from ..geometry.reach import is_offset_turn, opposite_sides
from ..ops.functional import check_sinogram
from ..preprocess.alignment import AxisError, align, axis_bin, with_axis
from ..preprocess.counts import LOOKS_LIKE_COUNTS, look_like_intensities
from ..preprocess.sample import Sample
from ..preprocess.zingers import remove_zingers

Kind = Literal["direction", "axis", "lean", "truncated", "counts", "outliers", "coverage"]

_TRUNCATED_EDGE, _EDGE_BINS = 0.1, 3  # a share of the peak, in the mean of the outer bins
_LEAST_ZINGERS, _ZINGER_SHARE = 3, 1e-5  # of the rays


class Finding(NamedTuple):
    """One thing is wrong with a scan."""

    kind: Kind
    message: str
    geometry: Geometry | None = None


def check_coverage(geom: Geometry, with_fbp: bool = True) -> list[Finding]:
    """Return what the geometry alone tells, and `with_fbp` also whether FBP is right on it."""
    messages = geometry_warnings(geom) if with_fbp else coverage_warnings(geom)
    return [Finding("coverage", message) for message in messages]


def _check_outliers(sinograms: Tensor, geom: Geometry) -> tuple[Tensor, list[Finding]]:
    """Return the sinograms without their outliers, which would mislead the other checks."""
    repaired, zingers, hot = remove_zingers(sinograms, axis_bin(geom))
    if not hot and zingers < max(_LEAST_ZINGERS, _ZINGER_SHARE * sinograms.numel()):
        return repaired, []
    message = (
        f"{zingers} bright outlier(s) and {hot} hot bin(s) in {len(sinograms)} sinogram(s) will "
        "become streaks and rings; pass --zingers"
    )
    return repaired, [Finding("outliers", message)]


def _outer_bins(sinograms: Tensor, geom: Geometry) -> Floats:
    """Return the ends of the detector that should see air, as (slices, views, ends, bins)."""
    parts = describe(geom)
    width = min(_EDGE_BINS, geom.n_bins)
    ends = torch.stack([sinograms[..., :width], sinograms[..., -width:]], -2).numpy()
    if not (is_offset_turn(geom) or opposite_sides(geom)):
        return ends
    # The short edge of an offset detector is meant to cut the object.
    outer = parts.frames.ray_distances(parts.kind, geom.n_bins, np.array([0.0, geom.n_bins - 1]))
    return np.take_along_axis(ends, np.abs(outer).argmax(1)[None, :, None, None], 2)


def _are_counts(sinograms: Tensor, geom: Geometry) -> bool:
    # The median passes over a dead bin at the very edge.
    brightest_end = np.median(_outer_bins(sinograms, geom).mean((0, 1)), -1).max()
    return look_like_intensities(sinograms) and bool(brightest_end > sinograms.mean())


def _check_truncation(sinograms: Tensor, geom: Geometry, with_fbp: bool) -> list[Finding]:
    ends = _outer_bins(sinograms, geom)
    edge = np.quantile(ends.mean(-1), 0.9, axis=1).max()
    peak = float(sinograms.amax(-1).median(-1).values.max())
    # In noise alone, the edge would be about half the median second difference.
    noise = np.median(np.abs(np.diff(ends, 2))) if geom.n_bins >= _EDGE_BINS else 0
    if edge <= max(_TRUNCATED_EDGE * peak, noise):
        return []
    remedy = "pass --truncated" if with_fbp else "its values are only estimates"
    message = (
        f"the views end at {edge:.2g}, where air would be 0; if the object is wider than the "
        f"detector, {remedy}, and otherwise check the flat field"
    )
    return [Finding("truncated", message)]


def _check_alignment(sample: Sample, sinograms: Floats, geom: RotatingBeam) -> list[Finding]:
    geom, is_reversed, found = align(sample, sinograms, geom, may_reverse=True)
    findings, error = [], found or AxisError(0, 0)
    mended = with_axis(geom, error.shift * error.is_shifted, error.slope * error.is_leaning)
    if is_reversed:
        message = (
            "opposite rays agree much better with the angles negated, so the scanner turned the "
            "other way; pass --reverse, or leave it out if you did"
        )
        findings.append(Finding("direction", message, mended))
    if error.is_shifted:
        found_bin = axis_bin(geom) + sample.shears.shift + error.shift
        message = (
            f"opposite rays agree best with the rotation axis at bin {found_bin:.1f}, which is "
            f"{abs(error.shift):.1f} bins from where the geometry has it; pass --axis-bin auto"
        )
        findings.append(Finding("axis", message, mended))
    if error.is_leaning:
        aspect = geom.bin_width / geom.row_height if isinstance(geom, ConeBeam) else 1
        degrees = math.degrees(math.atan(error.slope * aspect))
        message = (
            f"the rotation axis leans by {degrees:.2f} degrees against the geometry's; pass "
            "--roll-degrees auto"
        )
        findings.append(Finding("lean", message, mended if isinstance(geom, ConeBeam) else None))
    return findings


def check_data(sample: Sample, geom: Geometry, with_fbp: bool = True) -> list[Finding]:
    """Return what the sampled sinograms tell of a scan, and `with_fbp` also name FBP's remedies."""
    sinograms = torch.from_numpy(sample.sinograms)
    if not len(sinograms):
        return []
    if _are_counts(sinograms, geom):
        return [Finding("counts", f"the scan has {LOOKS_LIKE_COUNTS}")]
    sinograms, findings = _check_outliers(sinograms, geom)
    if isinstance(geom, RotatingBeam):
        findings += _check_alignment(sample, sinograms.numpy(), geom)
    return findings + _check_truncation(sinograms, geom, with_fbp)


def diagnose(sinogram: Tensor, geom: Geometry) -> list[Finding]:
    """Check a scan's data against its geometry, and return what is wrong with it.

    It looks at up to ten slices or detector rows. The direction and the axis are checked for a
    `ParallelBeam`, `FanBeam` or `ConeBeam` that covers half a turn.

    Args:
        sinogram: Line integrals, as (views, bins), as a stack (slices, views, bins), or as a cone's
            (rows, views, bins). Of a batch of cone scans, the first is checked.
        geom: The scan, as you would give it to `fbp`.

    Returns:
        A list that is empty for a sound scan. Each finding has a `kind`, which is "direction",
        "axis", "lean", "truncated", "counts", "outliers" or "coverage". Its `message` says what was
        seen and which flag of `linfbp reconstruct` helps. Its `geometry` is `geom` with every
        correction that was found, or None if no geometry can mend the fault.

    Example:
        >>> geom = lf.standard_geometry(views=90, size=64)
        >>> sinogram = lf.project(lf.chest_phantom(64), geom)
        >>> lf.diagnose(sinogram, geom)
        []
        >>> [finding.kind for finding in lf.diagnose(sinogram.roll(3, -1), geom)]
        ['axis']
    """
    check_sinogram(sinogram, geom)
    if not sinogram.numel():
        return check_coverage(geom)
    rows = sinogram.reshape(-1, *geom.sinogram_shape)[0] if axes_of(geom).has_rows else sinogram
    rows = rows.reshape(-1, geom.n_views, geom.n_bins)
    sample = Sample(geom, len(rows), range(len(rows)))
    sample.add(range(len(rows)), rows)
    if not np.isfinite(sample.values).all():
        raise ValueError(
            "sinogram must be finite, got NaN or infinity; line_integrals repairs those"
        )
    return check_data(sample, geom) + check_coverage(geom)
