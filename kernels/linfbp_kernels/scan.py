"""A scan as the kernels see it: eight numbers a view."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

PARALLEL, FLAT, ARC = range(3)

Floats = NDArray[np.float64]
T = TypeVar("T")


@dataclass(eq=False)
class Scan:
    """Where each pixel falls on the detector in each view.

    With (i, j) a pixel's row and column, counted from the middle of the image, and
    (a, b, c, d, e, f, origin, scale) a row of `views`:

        across = a i + b j + c          along = d i + e j + f          (along > 0)

        PARALLEL   t = origin + across                          w = 1
        FLAT       t = origin + across / along                  w = 1 / along²
        ARC        t = origin + scale atan(across / along)      w = 1 / (across² + along²)
    """

    kind: int
    views: Floats
    view_weights: Floats
    image_shape: tuple[int, int]
    pixel_size: float
    n_bins: int
    _derived: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    @property
    def n_views(self) -> int:
        return len(self.views)

    @property
    def updates(self) -> int:
        """The work in one slice: an update is one pixel in one view."""
        return self.n_views * self.image_shape[0] * self.image_shape[1]

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """Keep what is derived from the scan for as long as the scan lives."""
        if key not in self._derived:
            self._derived.setdefault(key, build())
        value: T = self._derived[key]
        return value


def rescale_positions(views: Floats, kind: int, shift: float, factor: float) -> Floats:
    """The views whose position is (t + shift) * factor."""
    views = views.copy()
    views[:, 6] = (views[:, 6] + shift) * factor
    views[:, slice(7, 8) if kind == ARC else slice(0, 3)] *= factor
    return views


def ray_equations(views: Floats, kind: int, positions: Floats) -> Floats:
    """(3, views, positions): the ray that meets the detector there is α i + β j + γ = 0.

    The larger of |α| and |β| is 1, so Joseph's weight of a pixel is 1 - |α i + β j + γ|.
    """
    ratio = positions - views[:, 6:7]
    if kind == ARC:
        # Rays at a right angle to the central one already miss the image.
        ratio = np.tan(np.clip(ratio / views[:, 7:8], -np.pi / 2, np.pi / 2))
    rays = views.T[:3, :, None] - ratio * views.T[3:6, :, None]
    return np.asarray(rays / np.abs(rays[:2]).max(axis=0))
