"""Align a call's `views` and `vectors` with its batch, and project along their rays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._util import checks
from .._util.registry import is_watched
from ..geometry.base import Geometry, axes_of
from ..geometry.beams.changes import with_split_bins
from ..geometry.constants import derived
from ..ops.backends import BackendName
from ..ops.functional import Interpolation, check_vectors, result_dtype, run_projector
from ..ops.moved import checked_views, picked_views


def split_geometry(geom: Geometry, rays_per_bin: int) -> Geometry:
    return geom if rays_per_bin == 1 else derived(with_split_bins, geom, rays_per_bin)


def _with_view_count(geom: Geometry, count: int) -> Geometry:
    """Return the scanner with so many views, for `vectors` to replace."""
    return geom[np.arange(count) % geom.n_views]


class Selection(NamedTuple):
    """These are the rays of one call. Its tensors have as many batch axes as the call's data."""

    geom: Geometry
    views: Tensor | None = None  # (..., V)
    vectors: Tensor | None = None  # (..., V, 6 or 12), already picked by `views`
    rays_per_bin: int = 1
    interpolation: Interpolation = "linear"
    unit: float = 1.0  # of the line integrals
    backend: BackendName = "auto"

    def check_sinogram(self, y: Tensor) -> None:
        *rows, n_views, n_bins = self.geom.sinogram_shape
        shape = *rows, n_views if self.views is None else self.views.shape[-1], n_bins
        checks.ends_in_shape("y", checks.real_part(y), shape, axes_of(self.geom).sinogram)

    @property
    def _detector_axes(self) -> tuple[int, ...]:
        """Give the axes along which a bin has several rays."""
        return () if self.rays_per_bin == 1 else (-1, -3)[: len(self.geom.image_shape) - 1]

    def _run(self, x: Tensor, transposed: bool) -> Tensor:
        geom, vectors = split_geometry(self.geom, self.rays_per_bin), self.vectors
        if vectors is None:
            return run_projector(
                x, geom, transposed, self.interpolation, self.backend, views=self.views
            )
        if self.rays_per_bin > 1:
            places, steps = vectors.tensor_split([2 * len(geom.image_shape)], -1)
            vectors = torch.cat([places, steps / self.rays_per_bin], -1)
        if self.views is not None:
            geom = derived(_with_view_count, geom, int(self.views.shape[-1]))
        return run_projector(x, geom, transposed, self.interpolation, self.backend, vectors)

    def project(self, x: Tensor) -> Tensor:
        y = self._run(x, transposed=False)
        for axis in self._detector_axes:
            y = y.unflatten(axis, (-1, self.rays_per_bin)).mean(axis)
        return y if self.unit == 1 else y / self.unit

    def transposed(self, y: Tensor) -> Tensor:
        divisor = self.unit * self.rays_per_bin ** len(self._detector_axes)
        y = y if divisor == 1 else y.to(result_dtype(y)) / divisor
        for axis in self._detector_axes:
            y = y.repeat_interleave(self.rays_per_bin, axis)
        return self._run(y, transposed=True)


def view_indices(views: Tensor | Sequence[int]) -> Tensor:
    """Return `views` as integers of (V,) or (B, V). Their range is checked where they are used."""
    views = views if isinstance(views, Tensor) else torch.tensor(checks.real_array("views", views))
    if views.ndim not in (1, 2) or not views.shape[-1]:
        raise ValueError(
            f"views must have shape (V,) or (B, V) with V > 0, got {tuple(views.shape)}"
        )
    if views.is_floating_point() or views.is_complex() or views.dtype == torch.bool:
        raise TypeError(f"views must be integer indices, got {views.dtype}")
    return views.long()


def _aligned(name: str, value: Tensor, own_axes: int, batch: torch.Size, data: str) -> Tensor:
    """Give an argument the batch's axes, with its samples on the first."""
    samples = value.shape[:-own_axes]
    if samples and (len(samples) > 1 or not batch or samples[0] not in (1, batch[0])):
        raise ValueError(
            f"{name} must be for all samples, or for each along the first axis of {data}; got "
            f"{name} for the batch {tuple(samples)}, and {data} with the batch {tuple(batch)}"
        )
    return value.reshape(*samples, *[1] * (len(batch) - len(samples)), *value.shape[-own_axes:])


def select(
    geom: Geometry,
    name: str,
    data: Tensor,
    views: Tensor | Sequence[int] | None,
    vectors: Tensor | None,
) -> Selection:
    """Check the arguments of a call on `data`, which the errors call `name`."""
    checks.float_tensor(name, checks.real_part(data))
    batch, indices = data.shape[: -len(geom.image_shape)], None
    if views is not None:
        indices = _aligned("views", view_indices(views), 1, batch, name)
        if indices.is_cpu and data.is_cuda and not is_watched(indices):
            indices = checked_views(indices, geom.n_views).pin_memory()
        indices = indices.to(data.device, non_blocking=data.is_cuda)
    if vectors is not None:
        check_vectors(vectors, geom)
        vectors = _aligned("vectors", vectors, 2, batch, name).to(data.device)
        vectors = vectors if indices is None else picked_views(vectors, indices)
    return Selection(geom, indices, vectors)
