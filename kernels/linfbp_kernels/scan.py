"""Describe a scan as the kernels see it, and keep what is worked out for as long as it lives."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from .views import Array, Floats

T = TypeVar("T")


@dataclass(eq=False)
class Scan:
    """The kernels take this in place of a geometry. `kind` chooses a formula of `Views`."""

    kind: int
    views: Floats  # (views, 8), with the columns of `Views`
    view_weights: Floats
    image_shape: tuple[int, int]
    pixel_size: float
    n_bins: int
    image_center: tuple[float, ...]
    # In place of `views` for one call, on its device: (1 or the batch, views, 8).
    moved: Tensor | None = None
    _kept: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    @property
    def n_views(self) -> int:
        return len(self.views)

    @property
    def updates(self) -> int:
        """Give the work in one slice, where an update is one pixel in one view."""
        return self.n_views * self.image_shape[0] * self.image_shape[1]

    @property
    def per_sample(self) -> bool:
        """Say whether each slice of the batch has views of its own."""
        return self.moved is not None and len(self.moved) > 1

    def with_moved(self, views: Tensor | None) -> Self:
        """Return the scan with these views for one call. It shares all that is kept."""
        scan = object.__new__(type(self))  # several times quicker than `dataclasses.replace`
        vars(scan).update(vars(self), moved=views)
        return scan

    def stand_in(self, n_views: int) -> Self:
        """Return a scan with this many views of weight 1, for moved ones to replace."""
        return self.cached(
            ("stand-in", n_views),
            lambda: replace(
                self,
                views=self.views[:1].repeat(n_views, 0),
                view_weights=np.ones(n_views),
                moved=None,
                _kept={},
            ),
        )

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return what `build` made for this key, and call it the first time.

        A moved scan shares the store, so the value must not depend on `moved`.
        """
        if key not in self._kept:
            self._kept.setdefault(key, build())
        value: T = self._kept[key]
        return value

    def on_device(
        self, key: Hashable, build: Callable[[], Array], dtype: torch.dtype, device: torch.device
    ) -> Tensor:
        """Copy a host array to the device once, so that later calls do not synchronise."""

        def upload() -> Tensor:
            with torch.inference_mode(False):  # autograd may come to save it
                host = torch.asarray(build(), dtype=dtype, device="cpu", copy=True)
                return host.contiguous().to(device)

        kept = self.cached((key, dtype, device), upload)
        if kept.is_cuda:  # the scan may die while another stream still reads this
            kept.record_stream(torch.cuda.current_stream(kept.device))
        return kept
