"""Bound the rounding of positions, from views (..., views, 8) on the host."""

import numpy as np

from .scan import Scan
from .views import ARC, Array, Views


def rounding(scan: Scan, views: Array) -> Array:
    """Bound the error of a float32 position in each view, in bins."""
    view, (i, j) = Views.of(views), ((side + 1) / 2 for side in scan.image_shape)
    wide = abs(view.across_0) + abs(view.across_i) * i + abs(view.across_j) * j
    nearest = view.nearest_along(scan.image_shape)
    magnified = wide / nearest * (2 * view.along_0 - nearest) / nearest
    scale = np.abs(view.scale) if scan.kind == ARC else 1.0
    return 1e-6 * (scan.n_bins + abs(view.origin) + scale * magnified)
