"""Reconstruct by LInFBP: filter the views, predict coefficients, and backproject those."""

import numpy as np
import torch
from torch import Tensor, nn

from linfbp_kernels.views import Floats

from .._util import checks
from ..analytic.fbp import filtered_coefficients, warn_of_geometry
from ..analytic.filters import FilterName, check_filter
from ..analytic.interpolation import Settings
from ..analytic.margins import Widening
from ..analytic.weights.changes import with_own_steps
from ..analytic.widening import find_widening, widen_vectors
from ..bases import NAMED, Basis, BasisName, FourierBasis, LinearBasis, basis_from_spec
from ..geometry.base import Geometry, axes_of, check_geometry, is_helix
from ..geometry.beams.subviews import subview_geometry
from ..geometry.constants import Constant, derived
from ..ops.backends import BACKENDS, BackendName
from ..ops.functional import (
    backproject,
    broadcast_batches,
    check_sinogram,
    check_vectors,
    in_full_precision,
    result_dtype,
)
from .network import CoefficientNetwork
from .subviews import interpolate_rows, parallel_redundancy, subview_vectors, to_rows

MOST_SUBVIEWS = 64
_DEFAULT_VIEW_REACH = 8


@Constant
def plain_coeffs(geom: Geometry, basis: tuple[str, int]) -> Floats:
    """Return (C, 1, 1) coefficients that sum the basis to one.

    They are not a buffer, as `to_empty` would lose that.
    """
    return np.array(basis_from_spec(*basis)._constant())[:, None, None]


def _weight_dtype(network: nn.Module, default: torch.dtype) -> torch.dtype:
    for parameter in network.parameters():
        return parameter.dtype
    # A DataParallel replica keeps its weights here, as they are not leaves.
    for module in network.modules():
        for weight in getattr(module, "_former_parameters", {}).values():
            return weight.dtype  # type: ignore[no-any-return]
    return default


class LearnedBackprojection(nn.Module):
    """This layer backprojects filtered views with a learned interpolation.

    Its coefficients are those of linear interpolation plus the output of `network`, so an untrained
    layer equals `backproject`. Beyond the field of view it always interpolates linearly.

    Args:
        geom: The scan. Assign to this attribute to use the weights on another one.
        basis: "linear" for L-LInFBP, "fourier" for F-LInFBP, or a `Basis`.
        k: A named basis has 2k + 1 functions.
        ensemble: Whether a position blends the functions of the bins on both sides. Without it,
            only the nearest bin's functions count.
        subviews: How many views to backproject for each measured one. With more than 1, the model
            also learns to interpolate between views.
        network: A module from (N, 1, views, bins) to (N, subviews · C, views, bins), by default a
            `CoefficientNetwork`. Its input is scaled to a root mean square of 1 for each slice, so
            it is blind to the length unit. In a cone beam, it takes each detector row as a
            sinogram.
        backend: Which kernels to run. "auto" takes Triton on a GPU and Numba on a CPU.
    """

    def __init__(
        self,
        geom: Geometry,
        basis: BasisName | Basis = "linear",
        k: int = 2,
        *,
        ensemble: bool = True,
        subviews: int = 1,
        network: nn.Module | None = None,
        backend: BackendName = "auto",
    ) -> None:
        super().__init__()
        if not isinstance(basis, Basis):
            named = checks.choice("basis", basis, NAMED)
            basis = LinearBasis(k) if named == "linear" else FourierBasis(k)
        self.basis, self.ensemble = basis, bool(ensemble)
        self.subviews = checks.integer("subviews", subviews, 1, MOST_SUBVIEWS)
        self.backend = checks.choice("backend", backend, BACKENDS)
        if network is None:
            outputs = self.subviews * basis.n_functions
            network = (
                CoefficientNetwork(outputs, hidden=24, layers=4, kernel_size=(3, 5))
                if self.subviews > 1
                else CoefficientNetwork(outputs)
            )
        elif not isinstance(network, nn.Module):
            raise TypeError(f"network must be an nn.Module, got {type(network).__name__}")
        self.network = network
        basis._constant()  # refuses a basis that cannot start as linear interpolation
        # A network that looks across views needs them in order, and continued past the ends.
        reach = getattr(network, "view_reach", _DEFAULT_VIEW_REACH if self.subviews > 1 else 0)
        self._halo = max(checks.integer("view_reach", reach, 0), int(self.subviews > 1))
        self.geom = geom

    @property
    def geom(self) -> Geometry:
        return self._geom

    @geom.setter
    def geom(self, geom: Geometry) -> None:
        check_geometry(geom)
        if self._halo and not is_helix(geom):  # refuses a scan that cannot have sub-views
            derived(subview_geometry, geom, self.subviews)
        self._geom = geom

    def _detector_of(self, filtered: Tensor) -> Widening:
        """Find the detector, as it is or widened, that has these bins."""
        checks.float_tensor("filtered", filtered)
        for truncated in (False, True):
            widening = derived(find_widening, self._geom, truncated)
            if widening is not None and filtered.shape[-1:] == (widening.geom.n_bins,):
                return widening
        if is_helix(self._geom):
            raise ValueError("on a helix, filtered must come from widen and then filter_sinogram")
        return Widening(self._geom, 0, 0, (0, self._geom.n_bins), offset_turn=False)

    def _moved(self, vectors: Tensor, detector: Widening) -> Tensor:
        """Convert `vectors` to the sub-views and detector that are backprojected."""
        vectors = widen_vectors(vectors, self._geom, detector)
        return subview_vectors(vectors, detector.geom, self.subviews) if self._halo else vectors

    def _correction(self, rows: Tensor) -> Tensor:
        """Return the network's part of the coefficients: (N, C, sub-views, bins)."""
        measured = rows[:, None, self._halo : rows.shape[1] - self._halo]
        power = measured.square().mean((2, 3), keepdim=True)
        scale = power.clamp(min=torch.finfo(power.dtype).tiny).sqrt()
        output = self.network((rows[:, None] / scale).to(_weight_dtype(self.network, rows.dtype)))
        expected = (rows.shape[0], self.subviews * self.basis.n_functions, *rows.shape[1:])
        if output.shape != expected:
            raise ValueError(
                f"network must return (N, subviews · C, views, bins) = {expected}, got "
                f"{tuple(output.shape)}"
            )
        output = output[:, :, self._halo : rows.shape[1] - self._halo].to(rows.dtype)
        by_subview = output.unflatten(1, (self.basis.n_functions, self.subviews))
        return by_subview.transpose(2, 3).flatten(2, 3) * scale

    def _coefficients(self, filtered: Tensor, detector: Widening, fine: Geometry) -> Tensor:
        """Turn (..., views, bins) into coefficients (..., C, sub-views, bins)."""
        geom, (first, end), halo = detector.geom, detector.field_of_view, self._halo
        plain = rows = in_full_precision(filtered.reshape(-1, geom.n_views, geom.n_bins))
        if halo:
            # An offset turn's weights are the same in every view, and so can be interpolated.
            rows = to_rows(rows, geom, fine.n_views // self.subviews, halo, detector.offset_turn)
            plain = interpolate_rows(rows, geom, self.subviews, halo)
        # The network sees the same bins whatever the image's size, and so gives the same values.
        correction = self._correction(rows[..., first:end])
        if end - first < geom.n_bins:
            correction = nn.functional.pad(correction, (first, geom.n_bins - end))
        ones = plain_coeffs(geom, rows, (self.basis._spec, self.basis.n_functions))
        coeffs = torch.addcmul(correction, plain[:, None], ones)
        if halo and not detector.offset_turn:
            coeffs = coeffs * parallel_redundancy(fine, coeffs)
        return coeffs.reshape(*filtered.shape[:-2], *coeffs.shape[1:])

    def forward(self, filtered: Tensor, *, vectors: Tensor | None = None) -> Tensor:
        """Predict the coefficients of filtered views, and backproject them.

        Args:
            filtered: The result of `filter_sinogram`, with or without `widen` before it, as (...,
                views, bins), or (..., rows, views, bins) for a cone beam.
            vectors: The source and the detector of each view, as in `backproject`. Sub-views move
                with the views beside them.

        Returns:
            The image, as (..., H, W), or (..., Z, H, W) for a cone beam.
        """
        detector = self._detector_of(filtered)
        check_sinogram(filtered, detector.geom, "filtered")
        fine = (
            derived(subview_geometry, detector.geom, self.subviews) if self._halo else detector.geom
        )

        axes = axes_of(fine)

        def of_rows(rows: Tensor, _: slice) -> Tensor:
            return self._coefficients(rows, detector, fine).movedim(-3, axes.channel)

        coeffs = axes.over_rows(of_rows, filtered)
        if vectors is not None:
            vectors = broadcast_batches(coeffs, -axes.channel, self._moved(vectors, detector))[1]
            coeffs = with_own_steps(coeffs, fine, vectors)
        image = backproject(
            coeffs, fine, self.basis, ensemble=self.ensemble, vectors=vectors, backend=self.backend
        )
        return image.to(result_dtype(filtered))

    def extra_repr(self) -> str:
        return f"{self.geom!r}, {self.basis!r}, ensemble={self.ensemble}, subviews={self.subviews}"


class LInFBP(nn.Module):
    """This model is FBP with a learned interpolation, from a sinogram to an image.

    It filters as `fbp` does, and hands the result to its attribute `backprojection`, which is a
    `LearnedBackprojection`. Before training, it equals `fbp`.

    Args:
        geom: The scan. Assign to this attribute to use the weights on another one.
        basis: "linear" for L-LInFBP, "fourier" for F-LInFBP, or a `Basis`.
        k: A named basis has 2k + 1 functions.
        filter: A name or a tensor of gains, as in `fbp`. An `nn.Parameter` is trained with the
            rest.
        truncated: Whether to continue an object that is wider than the detector, as in `widen`.
        ensemble: Whether a position blends the functions of the bins on both sides. Without it,
            only the nearest bin's functions count.
        subviews: How many views to backproject for each measured one. With more than 1, the model
            also learns to interpolate between views.
        network: A module from (N, 1, views, bins) to (N, subviews · C, views, bins), by default a
            `CoefficientNetwork`. Its input is scaled to a root mean square of 1 for each slice, so
            it is blind to the length unit. In a cone beam, it takes each detector row as a
            sinogram.
        backend: Which kernels to run. "auto" takes Triton on a GPU and Numba on a CPU.

    Example:
        >>> geom = lf.standard_geometry(views=90, size=64)
        >>> sinogram = lf.project(lf.chest_phantom(64), geom)
        >>> torch.allclose(lf.LInFBP(geom)(sinogram), lf.fbp(sinogram, geom), atol=1e-6)
        True
    """

    truncated = False  # also for a pickled model that has none of its own

    def __init__(
        self,
        geom: Geometry,
        basis: BasisName | Basis = "linear",
        k: int = 2,
        *,
        filter: FilterName | Tensor = "ramp",
        truncated: bool = False,
        ensemble: bool = True,
        subviews: int = 1,
        network: nn.Module | None = None,
        backend: BackendName = "auto",
    ) -> None:
        super().__init__()
        check_filter(filter)
        self.truncated = bool(truncated)
        self.filter: FilterName | Tensor
        if isinstance(filter, str | nn.Parameter):
            self.filter = filter
        elif filter.requires_grad:
            raise ValueError("a learnable filter must be an nn.Parameter, got a plain tensor")
        else:
            self.register_buffer("filter", filter)
        self.backprojection = LearnedBackprojection(
            geom, basis, k, ensemble=ensemble, subviews=subviews, network=network, backend=backend
        )

    @property
    def geom(self) -> Geometry:
        return self.backprojection.geom

    @geom.setter
    def geom(self, geom: Geometry) -> None:
        self.backprojection.geom = geom

    def forward(
        self, sinogram: Tensor, *, truncated: bool | None = None, vectors: Tensor | None = None
    ) -> Tensor:
        """Reconstruct an image from its line integrals.

        Args:
            sinogram: Line integrals, as (..., views, bins), or (..., rows, views, bins) for a cone
                beam.
            truncated: If it is given, it overrides the model's own setting for this call.
            vectors: The source and the detector of each view, as in `fbp`.

        Returns:
            Attenuation per unit length, as (..., H, W), or (..., Z, H, W) for a cone beam.
        """
        truncated = self.truncated if truncated is None else truncated
        check_sinogram(sinogram, self.geom)
        settings = Settings(self.filter, bool(truncated))
        if vectors is not None:
            check_vectors(vectors, self.geom)
            aligned = broadcast_batches(sinogram, len(self.geom.sinogram_shape), vectors)[1]
            settings = settings._replace(vectors=aligned)
        coeffs = filtered_coefficients(sinogram, self.geom, settings)
        filtered = coeffs.squeeze(axes_of(self.geom).channel)
        warn_of_geometry(self.geom, moved=vectors is not None)
        moved = {} if vectors is None else {"vectors": vectors}  # a user's own layer may take none
        image: Tensor = self.backprojection(filtered, **moved)
        return image.to(result_dtype(sinogram))
