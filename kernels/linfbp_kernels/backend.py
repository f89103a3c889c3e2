"""Declare the functions that every backend has, for the operators to call."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

from torch import Tensor

from .pieces import Pieces
from .scan import Scan

AnyScan = TypeVar("AnyScan", bound=Scan, contravariant=True)


class Backend(Protocol[AnyScan]):
    """`cpu` and `gpu` implement this for a `Scan`, and `cpu.cone` and `gpu.cone` for a `ConeScan`.

    Tensors are contiguous float32 or float64, with one batch dimension. Shapes are not checked.
    A gradient is that of ⟨y, operator(x)⟩ for `scan.moved`, given x and then y.
    """

    def backproject(self, coeffs: Tensor, scan: AnyScan, pieces: Pieces, /) -> Tensor: ...

    def backproject_adjoint(self, images: Tensor, scan: AnyScan, pieces: Pieces, /) -> Tensor: ...

    def backproject_gradient(
        self, coeffs: Tensor, images: Tensor, scan: AnyScan, pieces: Pieces, /
    ) -> Tensor: ...

    def backproject_views(self, coeffs: Tensor, scan: AnyScan, pieces: Pieces, /) -> Tensor: ...

    def backproject_views_adjoint(
        self, images: Tensor, scan: AnyScan, pieces: Pieces, /
    ) -> Tensor: ...

    def backproject_views_gradient(
        self, coeffs: Tensor, images: Tensor, scan: AnyScan, pieces: Pieces, /
    ) -> Tensor: ...

    def project(self, images: Tensor, scan: AnyScan, /) -> Tensor: ...

    def project_adjoint(self, sinograms: Tensor, scan: AnyScan, /) -> Tensor: ...

    def project_gradient(self, images: Tensor, sinograms: Tensor, scan: AnyScan, /) -> Tensor: ...


class GpuBackend(Backend[AnyScan], Protocol[AnyScan]):
    """`gpu` and `gpu.cone` also convert vectors (geometries, views, 6 or 12) in a kernel."""

    def views_from_vectors(self, vectors: Tensor, scan: AnyScan, /) -> tuple[Tensor, Tensor]: ...

    def spoil(self, results: Tensor, unusable: Tensor, scan: AnyScan, /) -> object: ...


class GpuSliceBackend(GpuBackend[Scan], Protocol):
    """`gpu` takes their gradient back in a kernel too."""

    def gradient_for_vectors(self, by_views: Tensor, vectors: Tensor, scan: Scan, /) -> Tensor: ...


class FourierKernels(Protocol):
    """`cpu.fourier` and `gpu.fourier` implement this, for a scan that `suits_gridding`."""

    def backproject_sinc(self, views: Tensor, scan: Scan, /) -> Tensor: ...

    def backproject_sinc_adjoint(self, images: Tensor, scan: Scan, /) -> Tensor: ...


class CpuFourierKernels(FourierKernels, Protocol):
    """`cpu.fourier` also has FBP's filter, which would otherwise take most of the time."""

    def filter_views(
        self, rays: Tensor, weights: Tensor, gains: Tensor, first: int, n_bins: int, /
    ) -> Tensor: ...


class RowConvolutions(Protocol):
    """`cpu.convolution` implements this, for the layers of the paper's network."""

    def convolve_rows(
        self, x: Tensor, weights: Sequence[Tensor], biases: Sequence[Tensor]
    ) -> Tensor: ...

    def rows_gradients(
        self, x: Tensor, weights: Sequence[Tensor], biases: Sequence[Tensor], y: Tensor, for_x: bool
    ) -> list[Tensor]: ...
