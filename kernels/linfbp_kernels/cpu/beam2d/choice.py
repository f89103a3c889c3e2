"""Choose between windows and records, and how many symmetric views share positions.

All give the same results on any scan, so these estimates only decide the speed.
"""

import numpy as np

from ...pieces import EXTRA_CELLS, Pieces
from ...scan import Scan
from ...views import Views
from ..simd.processor import NARROW, WIDE, permuted_width
from ..simd.windows import LONGEST_ROW
from .batches import MOST_COPIES, MOST_LANES, Group, Packing, rounded_up

PATCH_COLUMNS = 4  # the width of the patch of pixels that one register holds
_LEAST_UPDATES = 1 << 19  # in a smaller scan, windows cost more to set up than they save
_SPREAD = 1.2  # most pixels of a fan are magnified at most this much more than the middle one
_MOST_NARROW_FIELDS = 8  # with AVX2; a window takes one permutation for each field
_MOST_STRIPS = 3.5  # across one pixel; with more, most steps of a strip find no pixel


def _pixel_in_bins(scan: Scan) -> float:
    def measure() -> float:
        view = Views.of(scan.views)
        return float(
            np.mean(np.hypot(view.across_i, view.across_j) * abs(view.scale) / view.along_0)
        )

    return scan.cached("pixel in bins", measure)


def _window(group: Group, pieces: Pieces, span: float) -> int:
    """Return the size of window that holds the pieces of points `span` apart, or 0 for none."""
    scan, width = group.scan, permuted_width()
    too_long = (scan.n_bins + EXTRA_CELLS) * pieces.count >= LONGEST_ROW
    if not width or group.dtype != "float32" or scan.updates < _LEAST_UPDATES or too_long:
        return 0
    if group.lanes == MOST_LANES:
        return 0
    # AVX2 permutes two registers in three steps, and then lanes that fill a register do better.
    if width == NARROW and group.lanes * pieces.terms > _MOST_NARROW_FIELDS:
        return 0
    sizes = (width,) if width == NARROW and group.lanes >= 4 else (width, 2 * width)
    return next((size for size in sizes if span * _SPREAD + 1 <= size), 0)


def pixel_window(group: Group, pieces: Pieces) -> int:
    """Choose the window with which a patch of pixels reads a view."""
    diagonal = np.hypot(PATCH_COLUMNS - 1, permuted_width() / PATCH_COLUMNS - 1)
    return _window(group, pieces, diagonal * _pixel_in_bins(group.scan) * pieces.count)


def strip_window(group: Group, pieces: Pieces) -> int:
    """Choose the window for walking strips, or 0 if adding to records is quicker.

    Strips cost by the piece and the lane, and records by the pixel. Only AVX-512 gains from strips.
    """
    strips = _pixel_in_bins(group.scan) * pieces.count  # across one pixel
    if strips > _MOST_STRIPS or group.lanes > 4 or permuted_width() != WIDE:
        return 0
    return _window(group, pieces, (WIDE - 1) * np.sqrt(2) / strips)


def _pads_reading(pieces: Pieces, group: Group) -> bool:
    """Windows cost by the lane, so empty lanes pay only where wide records replace them."""
    judged = group if group.lanes >= NARROW else group._replace(items=slice(0, 1))
    return not pixel_window(judged, pieces)


def backprojection_packing(pieces: Pieces, batch: int, by_view: bool, transposed: bool) -> Packing:
    if by_view:
        return Packing(copies=1, most_lanes=1)  # it waits for memory, and not for positions
    copies = min(MOST_LANES // rounded_up(batch), MOST_COPIES)  # slices fill lanes more cheaply
    return Packing(max(copies, 1), pads=lambda group: transposed or _pads_reading(pieces, group))
