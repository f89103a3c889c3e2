"""Describe the paper's scanner, and that of the LoDoPaB-CT benchmark."""

import numpy as np

from .._util import checks
from .beams import FanBeam, ParallelBeam


def standard_geometry(views: int = 290, size: int = 512) -> FanBeam:
    """Return the paper's clinical fan-beam scanner, with lengths in mm.

    Args:
        views: The number of views, which are spread over a full turn.
        size: The image's side in pixels. Below 512, pixels and bins are coarsened alike.
    """
    coarser = 512 / checks.integer("size", size)
    return FanBeam(
        image_shape=(size, size),
        pixel_size=0.6641 * coarser,
        angles=views,
        n_bins=round(736 / coarser),
        bin_width=1.3696 * coarser,
        source_to_origin=595.0,
        source_to_detector=1085.6,
    )


def lodopab_geometry() -> ParallelBeam:
    """Return the scan of LoDoPaB-CT, for its arrays as they are stored, with lengths in metres.

    Example:
        >>> lf.lodopab_geometry().sinogram_shape
        (1000, 513)
    """
    side = 0.26
    return ParallelBeam(
        image_shape=362,
        pixel_size=side / 362,
        angles=(np.arange(1000) + 0.5) * np.pi / 1000 - np.pi / 2,  # its images are (x, y)
        n_bins=513,
        bin_width=side * np.sqrt(2) / 513,
    )
