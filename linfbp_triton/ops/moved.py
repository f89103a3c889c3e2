"""Convert `vectors` to the kernels' views, and a gradient back, without leaving the device."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from linfbp_kernels.backend import GpuBackend
from linfbp_kernels.cone import ConeScan
from linfbp_kernels.scan import Scan
from linfbp_kernels.views import Array

from .._util.registry import is_watched
from ..geometry.base import Geometry, describe, is_cone
from ..geometry.cone import cone_views, is_bounded_cone, sees_volume
from ..geometry.frames import (
    Frames,
    exact_dtype,
    frames_from_vectors,
    is_bounded,
    kernel_views,
    sees_image,
)
from . import backends


class Moved(NamedTuple):
    """These views replace the geometry's, for the whole batch or for each of its items.

    An error for one that is not finite, or cannot see the image, would have to wait for the device.
    So the scan's own views stand in for it, and its results become NaN.
    """

    geom: Geometry
    vectors: Tensor  # (geometries, views, 6), or 12 for a cone
    views: Tensor  # (geometries, views, 8), or 12
    unusable: Tensor  # for each geometry or, from `kernels`, for each of its views
    kernels: GpuBackend[Any] | None = None  # without them, PyTorch does the work

    def spoil(self, items: Tensor) -> Tensor:
        """Fill the contiguous results of unusable geometries with NaN, in place."""
        if self.kernels is not None:
            self.kernels.spoil(items, self.unusable, describe(self.geom).scan)
        elif not self.unusable.is_cpu or self.unusable.any():
            items.masked_fill_(self.unusable.view(-1, *[1] * (items.ndim - 1)), torch.nan)
        return items

    def gradient_for_vectors(self, by_views: Tensor) -> Tensor:
        """Take a gradient for the kernels' views back to `vectors`."""
        by_views, scan = by_views.to(self.views).contiguous(), describe(self.geom).scan
        if self.kernels is not None and not is_cone(self.geom):
            return backends.gpu().gradient_for_vectors(by_views, self.vectors, scan)
        vectors = self.vectors.to(self.views, copy=True).requires_grad_()
        return torch.autograd.grad(_views(vectors, self.geom)[0], vectors, by_views)[0]


def _views(vectors: Array, geom: Geometry) -> tuple[Array, Frames | None]:
    """Return the kernels' views for these vectors and, for a slice, their frames."""
    if is_cone(geom):
        return cone_views(vectors, geom), None
    kind = describe(geom).kind
    frames = frames_from_vectors(vectors, kind)
    return kernel_views(frames, kind, geom.pixel_size, geom.image_center, geom.n_bins), frames


@np.errstate(all="ignore")
def _checked_views(vectors: Array, geom: Geometry) -> tuple[Array, Array]:
    """Return the kernels' views, and whether all of each geometry's are usable."""
    views, frames = _views(vectors, geom)
    if frames is None:
        return views, (sees_volume(views, geom.image_shape) & is_bounded_cone(views)).all(-1)
    return views, (sees_image(frames, views, geom.image_shape) & is_bounded(views)).all(-1)


def for_items(vectors: Tensor, batch: torch.Size) -> Tensor:
    """Return contiguous vectors with one batch dimension: for the whole batch, or for each item."""
    if vectors.shape[:-2].numel() > 1:
        vectors = vectors.expand(*batch, -1, -1)
    vectors = vectors if vectors.ndim == 3 else vectors.reshape(-1, *vectors.shape[-2:])
    return vectors.detach().contiguous()


def move(geom: Geometry, vectors: Tensor, batch: torch.Size, backend: str) -> Moved:
    """Convert `vectors` for a chosen backend, for the whole batch or for each item."""
    vectors, own = for_items(vectors, batch), describe(geom)
    if backend == "triton":
        kernels: GpuBackend[Any] = backends.gpu_cone() if is_cone(geom) else backends.gpu()
        return Moved(geom, vectors, *kernels.views_from_vectors(vectors, own.scan), kernels)
    vectors = vectors.to(exact_dtype(vectors.device))
    if vectors.is_cpu:  # NumPy is several times quicker on such small arrays
        views, usable = map(torch.from_numpy, _checked_views(vectors.numpy(), geom))
    else:
        views, usable = _checked_views(vectors, geom)
    like, kept = (vectors.dtype, vectors.device), usable[:, None, None]
    own_vectors = own.scan.on_device("own vectors", lambda: own.vectors, *like)
    own_views = own.scan.on_device("own views", lambda: own.scan.views, *like)
    return Moved(geom, vectors.where(kept, own_vectors), views.where(kept, own_views), ~usable)


class ViewIndexError(IndexError, ValueError):
    """An index of `views` lies outside the scan."""


def checked_views(views: Tensor, n_views: int) -> Tensor:
    """Refuse an index out of range. A GPU does so itself, as it does for any bad index of torch."""
    inside = views.clamp(0, n_views - 1)
    wanted = f"views must be from 0 to {n_views - 1}"
    if not views.is_cpu:
        torch._assert_async((inside == views).all(), wanted)
    elif not torch.equal(inside, views):
        raise ViewIndexError(f"{wanted}, got {int(views[inside != views][0])}")
    return inside


def with_picked_views(scan: Scan, picks: Tensor) -> Scan:
    """Return the scan with those of its views that `picks` names, for one call."""
    if isinstance(scan, ConeScan):
        return scan.with_moved(picks)
    own = scan.on_device("own views", lambda: scan.views, torch.float64, picks.device)
    return scan.stand_in(picks.shape[1]).with_moved(own[picks])


def valid_views(views: Tensor, n_views: int) -> Tensor:
    """Check indices for torch's own ops. Where nothing may read them, torch finds a bad one."""
    return views.where(views >= 0, n_views) if is_watched(views) else checked_views(views, n_views)


def picked_views(x: Tensor, views: Tensor) -> Tensor:
    """Take (..., V) views from (..., views, columns). The two batches broadcast."""
    views = valid_views(views, x.shape[-2])
    batch = torch.broadcast_shapes(x.shape[:-2], views.shape[:-1])
    index = views[..., None].expand(*batch, -1, x.shape[-1])
    return x.expand(*batch, -1, -1).gather(-2, index)
