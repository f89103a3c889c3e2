"""How finely a scan samples its object."""

import numpy as np

from linfbp_kernels.views import Floats

from .base import Geometry, describe


def angular_steps(geom: Geometry) -> Floats:
    return np.concatenate(describe(geom).coverage.steps)


def bins_between_views(geom: Geometry) -> float:
    """How far a point at the rim of the field of view moves from one view to the next."""
    return float(angular_steps(geom).mean() * geom.n_bins / 2)


def pixel_in_bins(geom: Geometry) -> float:
    frames = describe(geom).frames
    magnification = frames.source_to_detector / frames.source_to_origin
    return float(np.mean(geom.pixel_size * magnification / np.abs(frames.bin_width)))


def slice_in_pixels(geom: Geometry) -> float:
    """The thickness of a cone beam's slices."""
    return float(geom._arguments()["slice_thickness"] / geom.pixel_size)
