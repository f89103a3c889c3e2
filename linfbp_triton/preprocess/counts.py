"""Convert detector counts to line integrals, and repair the bins that have no usable value."""

import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from .._util.in_parts import by_rows
from ..ops.autograd import is_differentiated

Notify = Callable[[str], None]

LOOKS_LIKE_COUNTS = (
    "values that look like intensities, but are read as line integrals; if they are counts or "
    "transmissions, give --flats and --darks, or --air LEVEL or --air auto"
)
_DEAD_BINS = "dead bins, which take their neighbours' values"
_WIDEST_DEAD = 4  # bins in a row; anything wider that comes and goes is the shadow of metal
_NEIGHBOURS = 2 * _WIDEST_DEAD + 1
_DEAD_RESPONSE = 0.01  # of the neighbours'
_LEAST_COUNTS = 16  # a flat field below this is taken as normalised, with no unit of one count
_LEAST_TRANSMISSION = 1e-6
_LOST_BEAM = 0.2  # of the brightest group of flats; a dimmer one has lost the beam, and not faded


def _real_tensor(name: str, value: Any, like: Tensor | None = None) -> Tensor:
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind not in "iuf":
            raise TypeError(f"{name} must hold real numbers, got {value!r:.80}")
        value = torch.from_numpy(array.astype(np.float64 if array.dtype == float else np.float32))
    if value.is_complex() or value.dtype == torch.bool:
        raise TypeError(f"{name} must hold real numbers, got {value.dtype}")
    dtype = torch.float64 if value.dtype == torch.float64 else torch.float32
    return value.to(dtype) if like is None else value.to(like)


def _frames(name: str, value: Any, counts: Tensor) -> Tensor:
    """Return flats or darks as (..., frames, bins), from that shape, one frame or one level."""
    frames = _real_tensor(name, value, counts)
    shape = tuple(frames.shape)
    frames = frames.expand(1, counts.shape[-1]) if frames.ndim == 0 else torch.atleast_2d(frames)
    batches = zip(frames.shape[-3::-1], counts.shape[-3::-1], strict=False)
    fits = frames.ndim <= counts.ndim and all(ours in (1, theirs) for ours, theirs in batches)
    if not fits or frames.shape[-1] != counts.shape[-1] or frames.shape[-2] == 0:
        raise ValueError(
            f"{name} must be one level, or (..., frames, bins) to match counts of shape "
            f"{tuple(counts.shape)}, got shape {shape}"
        )
    return frames


def _sound_mean(frames: Tensor, beam_level: Tensor) -> Tensor:
    """Average the frames without spoilt ones or stray hits. Of two, the lower is trusted."""
    levels = frames.nanmean(-1, keepdim=True)
    spoilt = (levels - levels.nanmedian(-2, keepdim=True).values).abs() > 0.2 * beam_level
    frames = torch.where(spoilt, torch.nan, frames)
    deviations = (frames - frames.nanmedian(-2, keepdim=True).values).abs()
    spread = -(-deviations).nanmedian(-2, keepdim=True).values  # the upper median, as one is zero
    return frames.masked_fill(deviations > 8 * spread, torch.nan).nanmean(-2, keepdim=True)


def _running(pick: Callable[[Tensor, Tensor], Tensor], rows: Tensor, beyond: float) -> Tensor:
    """Pick the greatest or least of every five neighbours, far sooner than pooling would."""
    padded = pad(rows, (2, 2), value=beyond)
    pairs = pick(padded[..., :-1], padded[..., 1:])
    return pick(pick(pairs[..., :-3], pairs[..., 2:-1]), padded[..., 4:])


def _narrow_dips(values: Tensor) -> Tensor:
    """Mark runs of up to _WIDEST_DEAD bins that have next to nothing of their neighbours."""
    rows = values.detach().nan_to_num(0)
    if not (rows.amin(-1) <= _DEAD_RESPONSE * rows.amax(-1)).any():  # the usual case, and quick
        return torch.zeros_like(values, dtype=torch.bool)
    around = _running(torch.minimum, _running(torch.maximum, rows, -torch.inf), torch.inf)
    return (around > 0) & (rows <= _DEAD_RESPONSE * around)


def _flickering(transmission: Tensor) -> Tensor:
    """Mark narrow dips that stay at one bin. Those of a thin wire wander over several."""
    dips = by_rows(lambda views, _: _narrow_dips(views), transmission, -2)
    dips &= ~transmission.isnan()
    if not dips.any():
        return dips
    hits = dips.sum(-2, keepdim=True)
    medians = pad(hits, (_NEIGHBOURS, _NEIGHBOURS)).unfold(-1, _NEIGHBOURS, 1).median(-1).values
    nearby = torch.maximum(medians[..., : -_NEIGHBOURS - 1], medians[..., _NEIGHBOURS + 1 :])
    return dips & (hits > 6 * nearby) & ((transmission <= 0) | (hits > 2))


def bridge(rows: Tensor, missing: Tensor, places: Tensor | None = None) -> Tensor:
    """Interpolate the missing values along the last axis. A row with no value becomes zero.

    The values are evenly spaced, or lie at `places` that are at least 1 apart.
    """
    count, values = rows.shape[-1], rows.flatten()
    spots = missing.expand_as(rows).flatten().nonzero()[:, 0]
    row_starts, index = spots - spots % count, spots % count
    # In a run of missing values, both the spot and its rank rise by one.
    runs = spots - torch.arange(len(spots), device=rows.device) + row_starts
    before = index[torch.searchsorted(runs, runs)] - 1
    after = index[torch.searchsorted(runs, runs, right=True) - 1] + 1
    before = torch.where(before < 0, after, before)
    after = torch.where(after < count, after, before)
    is_empty, before, after = (
        before == count,
        before.clamp(max=count - 1),
        after.clamp(max=count - 1),
    )
    low, high = (values[row_starts + end].masked_fill(is_empty, 0) for end in (before, after))
    if places is not None:
        index, before, after = places[index], places[before], places[after]
    bridged = low + (high - low) * (index - before) / (after - before).clamp(min=1)
    return values.index_put((spots,), bridged).view(rows.shape)


def _repair(sinogram: Tensor, dead: Tensor, starved: Tensor, notify: Notify) -> Tensor:
    """Bridge dead bins and lost views, and tell `notify` of each kind of fault."""
    lost_views = (dead | starved).all(-1, keepdim=True)
    if (starved & ~dead & ~lost_views).any():
        notify("bins with no signal behind something dense, which take a floor")
    if (dead & ~lost_views).any():
        notify(_DEAD_BINS)
        sinogram = bridge(sinogram, dead)
    if lost_views.any():
        notify("views with no usable bin, which take their neighbours' values")
        sinogram = bridge(sinogram.mT, lost_views.mT).mT.contiguous()
    return sinogram


def _dark_and_beam(flats: Tensor, darks: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean dark frame, and what the beam adds to it."""
    flats, darks = (frames.masked_fill(frames.isinf(), torch.nan) for frames in (flats, darks))
    level = flats.nanmean(-1, keepdim=True).nan_to_num(0).abs().amax(-2, keepdim=True)
    dark = _sound_mean(darks, level)
    beam = -_sound_mean(-flats, level) - dark  # of two flats, the brighter is trusted
    return dark, beam


class FrameNumbers(NamedTuple):
    """A scan's views and its flats were taken as these frames of one sequence."""

    views: NDArray[np.intp]
    flats: NDArray[np.intp]

    @property
    def groups(self) -> list[slice]:
        """Give the runs of flats that have no view between them."""
        starts = np.unique(np.searchsorted(self.views, self.flats), return_index=True)[1].tolist()
        return [slice(*ends) for ends in pairwise([*starts, len(self.flats)])]


def _beam_over_time(
    flats: Tensor, darks: Tensor, numbers: FrameNumbers
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the dark frame, the mean beam, and the beam of each view between groups of flats."""
    darks_and_beams = [_dark_and_beam(flats[..., group, :], darks) for group in numbers.groups]
    dark, beams = darks_and_beams[0][0], torch.cat([beam for _, beam in darks_and_beams], -2)
    levels = beams.nanmean(-1, keepdim=True).nan_to_num(0)
    lost = (
        ~(beams > 0) | _narrow_dips(beams) | (levels < _LOST_BEAM * levels.amax(-2, keepdim=True))
    )
    times = [numbers.flats[group].mean() for group in numbers.groups]
    beams = bridge(beams.mT, lost.mT, beams.new_tensor(times)).mT
    shares = np.stack([np.interp(numbers.views, times, one) for one in np.eye(len(times))], 1)
    return dark, beams.mean(-2, keepdim=True), beams.new_tensor(shares) @ beams


def _without_faults(
    counts: Tensor, dark: Tensor, beam: Tensor, floor: Tensor, unlit: Tensor, notify: Notify
) -> Tensor | None:
    """Convert usual counts in a few passes, or return None if more than `unlit` needs repair."""
    if not counts.numel() or unlit.all(-1).any() or is_differentiated(counts, dark, beam):
        return None
    transmission = (counts - dark).div_(beam)
    dead = unlit.expand(*counts.shape[:-2], 1, -1)[..., 0, :].nonzero(as_tuple=True)
    by_bin = transmission.mT
    by_bin[dead] = 1
    least, most = transmission.amin(-2, keepdim=True), transmission.amax(-2, keepdim=True)
    if not (most.isfinite() & (unlit | (least >= floor))).all():
        return None
    if least.min() <= _DEAD_RESPONSE * most.max():
        by_bin[dead] = torch.nan
        if _flickering(transmission).any():
            return None
    sinogram = transmission.log_().neg_()
    if not unlit.any():
        return sinogram
    notify(_DEAD_BINS)
    return bridge(sinogram, unlit)


def convert_counts(
    counts: Tensor,
    flats: Tensor,
    darks: Tensor,
    notify: Notify,
    numbers: FrameNumbers | None = None,
) -> Tensor:
    """Do the work of `line_integrals`, for tensors of one dtype with a frames axis.

    With `numbers`, flats from before, during and after the scan are interpolated to each view.
    """
    if numbers is not None and len(numbers.groups) > 1:
        dark, beam, by_view = _beam_over_time(flats, darks, numbers)
    else:
        dark, beam = _dark_and_beam(flats, darks)
        by_view = beam
    unlit = ~(beam > 0) | _narrow_dips(beam)
    if unlit.all(-1).any():
        notify("slices whose flat field is no brighter than the dark one, which count as empty")
    counted = beam.nanmedian(-1, keepdim=True).values > _LEAST_COUNTS
    floor = torch.where(counted, 1 / beam.clamp(min=1), _LEAST_TRANSMISSION)
    if (sinogram := _without_faults(counts, dark, by_view, floor, unlit, notify)) is not None:
        return sinogram
    transmission = ((counts - dark) / by_view).masked_fill(unlit | counts.isinf(), torch.nan)
    dead = transmission.isnan() | _flickering(transmission)
    return _repair(-torch.maximum(transmission, floor).log(), dead, transmission < floor, notify)


def repair_line_integrals(sinogram: Tensor, notify: Notify) -> Tensor:
    """Repair the values that are not finite, when a file holds line integrals."""
    if sinogram.sum().isfinite() or (finite := sinogram.isfinite()).all():  # the first is quicker
        return sinogram
    starved = sinogram.isposinf()
    dead = ~finite & ~starved | _flickering((~starved).to(sinogram.dtype))
    densest = sinogram.masked_fill(~finite, 0).amax((-2, -1), keepdim=True)
    return _repair(torch.where(starved, densest, sinogram), dead, starved, notify)


def air_level(counts: Tensor) -> float:
    """Return the level of the bins that see least of the object, in (slices, views, bins)."""
    typical = counts.nanmedian(-2).values.flatten()
    typical = typical[typical.isfinite()]
    level = float(typical.topk(max(1, len(typical) // 10)).values.median()) if len(typical) else 0
    if level <= 0:
        raise ValueError(f"the air level of counts must be positive, got {level:g}")
    return level


def _edges_and_mean(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the means at the detector's lower and higher edge, and that of all the values."""
    profile = values.nanmean((0, 1))
    rim = max(1, len(profile) // 20)
    dim_edge, edge = torch.stack([profile[:rim], profile[-rim:]]).nanmean(1).aminmax()
    return dim_edge, edge, profile.nanmean()


def look_like_intensities(values: Tensor) -> bool:
    """Say whether (slices, views, bins) is never negative, and brighter at an edge."""
    dim_edge, edge, mean = _edges_and_mean(values)
    # An offset detector's line integrals are high at one edge too, but zero at the other.
    return bool(edge > 1.02 * mean and dim_edge > 0.05 * edge and not (values < 0).any())


def look_like_line_integrals(values: Tensor) -> bool:
    """Say whether (slices, views, bins) is clearly higher in the middle than at both edges."""
    _, edge, mean = _edges_and_mean(values)
    return bool(mean > 1.2 * edge)


def line_integrals(counts: Any, flats: Any, darks: Any = None) -> Tensor:
    """Convert detector counts to line integrals: -log((counts - dark) / (flat - dark)).

    A bad flat or dark frame is left out. Dead bins are bridged, and bins with no signal take a
    floor, each with a warning. Tensors and arrays of any real type serve.

    Args:
        counts: The scan, as (..., views, bins).
        flats: Counts without the object, as (..., frames, bins), one frame or one level.
        darks: Counts without the beam, in the same forms. By default they are zero.

    Returns:
        Finite values in the shape of `counts`, in float32, or in float64 for float64 counts.

    Example:
        >>> lf.line_integrals(torch.full((2, 3), 500.0), flats=1000)[0]
        tensor([0.6931, 0.6931, 0.6931])
    """
    counts = _real_tensor("counts", counts)
    if counts.ndim < 2 or 0 in counts.shape[-2:]:
        raise ValueError(f"counts must have shape (..., views, bins), got {tuple(counts.shape)}")
    flats = _frames("flats", flats, counts)
    darks = _frames("darks", 0 if darks is None else darks, counts)
    if counts.numel() and not (_dark_and_beam(flats, darks)[1] > 0).any():
        raise ValueError("flats must be brighter than darks, and above zero; are they swapped?")
    found: list[str] = []
    sinogram = convert_counts(counts, flats, darks, found.append)
    for problem in found:
        warnings.warn(f"the counts have {problem}", stacklevel=2)
    return sinogram
