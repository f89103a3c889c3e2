"""Offer a scan as a linear operator for training code, as a thin layer over `project`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._util import checks
from ..analytic.fbp import fbp
from ..geometry.base import Geometry, check_geometry
from ..iterative.conjugate_gradient import conjugate_gradient
from ..ops.backends import BACKENDS, BackendName
from ..ops.functional import (
    Interpolation,
    check_image,
    check_interpolation,
    in_full_precision,
    result_dtype,
)
from .norm import Picks, spectral_norm
from .selection import Selection, select, split_geometry, view_indices
from .views_fbp import fbp_of_views
from .weights import checked_weights

Views = Tensor | Sequence[int] | None


class Projector(nn.Module):
    """This module is a scan's projector A, with its transpose, its FBP, its norm and its prox.

    Images are (B, ..., H, W) and sinograms (B, ..., views, bins), with one more axis each in a cone
    beam. An argument that has a value for each sample aligns with the first axis. The module has no
    parameters, and casting it leaves its geometry exact.

    Args:
        geom: The scan.
        normalize: Whether to divide by the norm of the whole scan, whatever views a call picks.
        rays_per_bin: How many rays to average across each bin, and in a cone beam across each row
            too. Use it where bins are wider than pixels.
        interpolation: "linear" is Joseph's method. "sinc" takes the image as band-limited, and is
            much quicker with many views. It needs a parallel beam, or a fan's even, full turn.
        backend: Which kernels to run. "auto" takes Triton on a GPU and Numba on a CPU.

    Example:
        >>> A = lf.Projector(lf.standard_geometry(views=90, size=64), normalize=True)
        >>> x, views = torch.rand(4, 1, 64, 64), torch.randint(90, (4, 10))
        >>> y = A(x, views=views)
        >>> y.shape, A.T(y, views=views).shape
        (torch.Size([4, 1, 10, 92]), torch.Size([4, 1, 64, 64]))
    """

    _place: Tensor

    def __init__(
        self,
        geom: Geometry,
        *,
        normalize: bool = False,
        rays_per_bin: int = 1,
        interpolation: Interpolation = "linear",
        backend: BackendName = "auto",
    ) -> None:
        super().__init__()
        check_geometry(geom)
        self.geom, self.normalize = geom, bool(normalize)
        self.rays_per_bin = checks.integer("rays_per_bin", rays_per_bin)
        self.backend = checks.choice("backend", backend, BACKENDS)
        split = split_geometry(geom, self.rays_per_bin)
        self.interpolation = check_interpolation(interpolation, split)
        self.register_buffer("_place", torch.empty(0), persistent=False)  # where `norm` computes

    def _norm(self, device: torch.device, picks: Picks = None) -> float:
        return spectral_norm(self.geom, (self.rays_per_bin, self.interpolation), device, picks)

    def _unit(self, device: torch.device) -> float:
        """Return what the line integrals are divided by."""
        return (self._norm(device) or 1.0) if self.normalize else 1.0

    def _select(self, name: str, x: Tensor, views: Views, vectors: Tensor | None) -> Selection:
        selection = select(self.geom, name, x, views, vectors)
        return selection._replace(
            rays_per_bin=self.rays_per_bin,
            interpolation=self.interpolation,
            unit=self._unit(x.device),
            backend=self.backend,
        )

    def forward(self, x: Tensor, *, views: Views = None, vectors: Tensor | None = None) -> Tensor:
        """Project images.

        Args:
            x: Images, as (B, ..., H, W), or (B, ..., Z, H, W) for a cone beam.
            views: The indices of the views to take, as (V,), or (B, V) for each sample's own. They
                may have any order and repeats.
            vectors: The source and the detector of all the scan's views, from `geom.to_vectors`,
                with or without a first axis for the samples. `views` picks among them.

        Returns:
            Sinograms, as (B, ..., views, bins), or (B, ..., rows, views, bins) for a cone beam.
        """
        check_image(checks.real_part(x), self.geom, "x")
        return self._select("x", x, views, vectors).project(x)

    def T(self, y: Tensor, *, views: Views = None, vectors: Tensor | None = None) -> Tensor:
        """Apply the exact transpose.

        Args:
            y: Sinograms, in the shape that `forward` gives.
            views: The index of each view of `y`, as in `forward`.
            vectors: The source and the detector of all the scan's views, as in `forward`.
        """
        selection = self._select("y", y, views, vectors)
        selection.check_sinogram(y)
        return selection.transposed(y)

    def fbp(
        self, y: Tensor, *, views: Views = None, vectors: Tensor | None = None, **options: Any
    ) -> Tensor:
        """Undo the projection by filtered backprojection, also if it is normalised.

        Args:
            y: Sinograms, in the shape that `forward` gives.
            views: The index of each view of `y`. Each sample is weighted as `geom[views]` would be,
                which is worked out on the host.
            vectors: The source and the detector of all the scan's views, as in `forward`.
            **options: The other options of `fbp`, such as `filter`.
        """
        selection, options = (
            self._select("y", y, views, vectors),
            {"backend": self.backend} | options,
        )
        selection.check_sinogram(y)
        if selection.views is None:
            images = fbp(y, self.geom, vectors=selection.vectors, **options)
        else:
            images = fbp_of_views(y, self.geom, selection.views, selection.vectors, **options)
        return images * selection.unit if self.normalize else images

    def norm(self, *, views: Views = None) -> float:
        """Return the spectral norm to within 0.2%. It is found once, on the module's device.

        Args:
            views: The indices of some views, as in `forward`. For (B, V) the norm is the largest of
                the samples'.
        """
        device = torch.device("cpu") if self._place.is_meta else self._place.device
        if views is None:
            return self._norm(device) / self._unit(device)
        samples = torch.atleast_2d(view_indices(views)).tolist()
        return max(self._norm(device, tuple(picks)) for picks in samples) / self._unit(device)

    def prox(
        self,
        z: Tensor,
        y: Tensor,
        weight: float | Tensor,
        *,
        iterations: int = 10,
        ray_weights: Tensor | None = None,
        views: Views = None,
        vectors: Tensor | None = None,
    ) -> Tensor:
        """Minimise ½ ‖x - z‖² + ½ weight Σ ray_weights (A x - y)², by conjugate gradients from z.

        The gradients are implicit, as in `conjugate_gradient`, so memory does not grow with the
        iterations. If those are few, the gradients differ from those of unrolled steps.

        Args:
            z: The images to stay near, as in `forward`.
            y: The sinograms to fit, in the shape that `forward` gives for `z`.
            weight: How much the fit counts, as a number or (B,). It must not be negative.
            iterations: The steps of conjugate gradients, each of which projects both ways.
            ray_weights: How much each ray counts. They broadcast to `y`, and must not be negative.
                A ray of weight 0 is left out, and its value may be NaN.
            views: The index of each view of `y`, as in `forward`.
            vectors: The source and the detector of all the scan's views, as in `forward`.
        """
        check_image(checks.real_part(z), self.geom, "z")
        selection, start = self._select("z", z, views, vectors), in_full_precision(z)
        selection.check_sinogram(y)
        axes = len(self.geom.image_shape)
        if y.shape[:-axes] != z.shape[:-axes]:
            ours, theirs = (tuple(x.shape[:-axes]) for x in (z, y))
            raise ValueError(f"y must have the batch of z, {ours}, got {theirs}")
        if z.ndim == axes:  # an image's rows must not be taken for samples
            options: Any = {"ray_weights": ray_weights, "views": views, "vectors": vectors}
            return self.prox(z[None], y[None], weight, iterations=iterations, **options)[0]
        y, weights = y.to(start.dtype), checked_weights(weight, ray_weights, y, start)
        if ray_weights is not None:
            y = torch.where((ray_weights == 0) & ~y.isfinite(), 0, y)

        def normal(x: Tensor) -> Tensor:
            return x + selection.transposed(weights * selection.project(x))

        b = start + selection.transposed(weights * y)
        return conjugate_gradient(normal, b, start=start, iterations=iterations).to(result_dtype(z))

    def extra_repr(self) -> str:
        options = "normalize", "rays_per_bin", "interpolation"
        return ", ".join([repr(self.geom), *(f"{key}={vars(self)[key]!r}" for key in options)])
