"""Say where each pixel falls on the detector, by eight numbers a view, in NumPy or in PyTorch."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# A wedge is a helical cone beam, rebinned. MAGNIFIED has no gradient for its views.
PARALLEL, FLAT, ARC, WEDGE, MAGNIFIED = range(5)
LARGEST_RATIO = 1e12  # between a geometry's lengths, and so the largest number in a view

Floats = NDArray[np.float64]
Array = Any  # an ndarray on the host, or a Tensor on any device


def library_of(array: Array) -> Any:
    return torch if isinstance(array, Tensor) else np


class Views(NamedTuple):
    """These columns of an array (..., views, 8) give a pixel's position t and weight w.

    With (i, j) its row and column, counted from the middle of the image:

        across = across_i i + across_j j + across_0
        along  = along_i i  + along_j j  + along_0             (along > 0)

        PARALLEL   t = origin + across                          w = 1
        FLAT       t = origin + across / along                  w = 1 / along²
        MAGNIFIED  t as on a flat detector                      w = 1 / along
        ARC        t = origin + scale atan(across / along)      w = 1 / (across² + along²)
    """

    across_i: Array
    across_j: Array
    across_0: Array
    along_i: Array
    along_j: Array
    along_0: Array
    origin: Array
    scale: Array

    @classmethod
    def of(cls, array: Array) -> "Views":
        return cls(*library_of(array).moveaxis(array, -1, 0))

    def stacked(self) -> Array:
        return library_of(self.origin).stack(self, -1)

    def across(self, i: Array, j: Array) -> Array:
        return self.across_i * i + self.across_j * j + self.across_0

    def along(self, i: Array, j: Array) -> Array:
        return self.along_i * i + self.along_j * j + self.along_0

    def nearest_along(self, image_shape: tuple[int, ...]) -> Array:
        """Return the least `along` that matters, one pixel past the outer centres."""
        i, j = ((side + 1) / 2 for side in image_shape)
        return self.along_0 - abs(self.along_i) * i - abs(self.along_j) * j

    def with_across_times(self, factor: float) -> "Views":
        return self._replace(
            across_i=self.across_i * factor,
            across_j=self.across_j * factor,
            across_0=self.across_0 * factor,
        )


def rescale_positions(views: Array, kind: int, shift: float, factor: float) -> Array:
    """Return the views whose position is (t + shift) * factor."""
    old = Views.of(views)
    new = old._replace(scale=old.scale * factor) if kind == ARC else old.with_across_times(factor)
    return new._replace(origin=(old.origin + shift) * factor).stacked()
