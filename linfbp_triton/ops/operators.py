"""List the linear operators, each with its shapes, its reference and its kernel.

`backproject`, `backproject_views` and `project` each have a transpose. A `kernel` here calls the
function of that name in linfbp_kernels.cpu or .gpu, or for a cone beam in their `cone` package.
`backproject_sinc` and its transpose are in their `fourier` package, and take no `vectors`.
`project_sinc` and its transpose are made of those two.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from linfbp_kernels.backend import Backend, FourierKernels
from linfbp_kernels.fourier.plan import suits_gridding
from linfbp_kernels.pieces import Pieces
from linfbp_kernels.scan import Scan

from .. import reference
from ..bases import basis_from_spec, kernel_pieces
from ..geometry.base import Geometry, describe, from_spec, is_cone
from ..reference import sinc
from . import backends, band_limited
from .moved import Moved, with_picked_views


class Options(NamedTuple):
    """An op takes these besides tensors. They are text, so a graph keeps no object alive."""

    geometry: str
    basis: str
    channels: int
    ensemble: bool
    backend: str

    @property
    def geom(self) -> Geometry:
        return from_spec(self.geometry)


class Call(NamedTuple):
    """This holds one call's options, and converts them to what the implementations take."""

    options: Options
    backend: str  # as chosen for the data
    double: bool  # whether the data are float64
    moved: Moved | None = None
    picks: Tensor | None = None  # of the geometry's own views, as (1 or the batch, views)

    def on(self, geom: Geometry) -> "Call":
        """Return the same call on another scan."""
        return self._replace(options=self.options._replace(geometry=describe(geom).spec))

    @property
    def kernels(self) -> Backend[Any]:
        return backends.kernels(self.backend, is_cone(self.options.geom))

    @property
    def fourier(self) -> FourierKernels:
        if self.moved is not None or not suits_gridding(self.scan):
            raise ValueError("gridding needs a parallel beam near its image, and no vectors")
        return backends.cpu_fourier() if self.backend == "cpu" else backends.gpu_fourier()

    @property
    def scan(self) -> Scan:
        scan = describe(self.options.geom).scan
        if self.picks is not None:
            return with_picked_views(scan, self.picks)
        return scan if self.moved is None else scan.with_moved(self.moved.views)

    @property
    def pieces(self) -> Pieces:
        options = self.options
        return kernel_pieces(options.basis, options.channels, options.ensemble, self.double)

    @property
    def setup(self) -> reference.Setup:
        options, vectors = self.options, None if self.moved is None else self.moved.vectors
        basis = basis_from_spec(options.basis, options.channels) if options.basis else None
        return reference.Setup(options.geom, vectors, basis, options.ensemble)


Space = Callable[[Geometry, int], tuple[int, ...]]  # one item's shape, given the channels


def coeffs(geom: Geometry, channels: int) -> tuple[int, ...]:
    return channels, *geom.sinogram_shape


def sinogram(geom: Geometry, _: int) -> tuple[int, ...]:
    return geom.sinogram_shape


def image(geom: Geometry, _: int) -> tuple[int, ...]:
    return geom.image_shape


def image_of_each_view(geom: Geometry, _: int) -> tuple[int, ...]:
    return geom.n_views, *geom.image_shape


Implementation = Callable[[Tensor, Call], Tensor]
# Given x and y, this returns the gradient of ⟨y, A x⟩ for `Moved.views`.
KernelGradient = Callable[[Tensor, Tensor, Call], Tensor]


@dataclass(frozen=True)
class Operator:
    """An operator maps `source` to `target`.

    Its implementations take a contiguous float32 or float64 tensor with one batch dimension.
    """

    name: str  # in torch.ops.linfbp
    source: Space
    target: Space
    reference: Callable[[Tensor, reference.Setup], Tensor]
    kernel: Implementation
    # A transpose has none of its own, as ⟨y, Aᵀ x⟩ is ⟨x, A y⟩.
    kernel_gradient: KernelGradient | None = None

    @property
    def is_transpose(self) -> bool:
        return any(self is second for _, second in PAIRS)

    @property
    def transpose(self) -> "Operator":
        return next(a if self is b else b for a, b in PAIRS if self is a or self is b)


BACKPROJECT = Operator(
    "backproject",
    coeffs,
    image,
    reference=reference.backproject,
    kernel=lambda x, call: call.kernels.backproject(x, call.scan, call.pieces),
    kernel_gradient=lambda x, y, call: call.kernels.backproject_gradient(
        x, y, call.scan, call.pieces
    ),
)
BACKPROJECT_ADJOINT = Operator(
    "backproject_adjoint",
    image,
    coeffs,
    reference=reference.backproject_adjoint,
    kernel=lambda x, call: call.kernels.backproject_adjoint(x, call.scan, call.pieces),
)
PROJECT = Operator(
    "project",
    image,
    sinogram,
    reference=reference.project,
    kernel=lambda x, call: call.kernels.project(x, call.scan),
    kernel_gradient=lambda x, y, call: call.kernels.project_gradient(x, y, call.scan),
)
PROJECT_ADJOINT = Operator(
    "project_adjoint",
    sinogram,
    image,
    reference=reference.project_adjoint,
    kernel=lambda x, call: call.kernels.project_adjoint(x, call.scan),
)
BACKPROJECT_VIEWS = Operator(
    "backproject_views",
    coeffs,
    image_of_each_view,
    reference=reference.backproject_views,
    kernel=lambda x, call: call.kernels.backproject_views(x, call.scan, call.pieces),
    kernel_gradient=lambda x, y, call: call.kernels.backproject_views_gradient(
        x, y, call.scan, call.pieces
    ),
)
BACKPROJECT_VIEWS_ADJOINT = Operator(
    "backproject_views_adjoint",
    image_of_each_view,
    coeffs,
    reference=reference.backproject_adjoint,
    kernel=lambda x, call: call.kernels.backproject_views_adjoint(x, call.scan, call.pieces),
)
BACKPROJECT_SINC = Operator(
    "backproject_sinc",
    sinogram,
    image,
    reference=sinc.backproject,
    kernel=lambda x, call: call.fourier.backproject_sinc(x, call.scan),
)
BACKPROJECT_SINC_ADJOINT = Operator(
    "backproject_sinc_adjoint",
    image,
    sinogram,
    reference=sinc.backproject_adjoint,
    kernel=lambda x, call: call.fourier.backproject_sinc_adjoint(x, call.scan),
)


def _band_limited(name: str, steps: Callable[..., Tensor], gridding: Operator) -> Operator:
    """Make an operator that takes these steps round `gridding`, on a scan of their choice."""

    def in_reference(x: Tensor, setup: reference.Setup) -> Tensor:
        return steps(
            x, setup.geom, lambda y, geom: gridding.reference(y, replace(setup, geom=geom))
        )

    def in_kernels(x: Tensor, call: Call) -> Tensor:
        return steps(x, call.options.geom, lambda y, geom: gridding.kernel(y, call.on(geom)))

    return Operator(name, gridding.source, gridding.target, in_reference, in_kernels)


PROJECT_SINC = _band_limited("project_sinc", band_limited.project, BACKPROJECT_SINC_ADJOINT)
PROJECT_SINC_ADJOINT = _band_limited(
    "project_sinc_adjoint", band_limited.project_adjoint, BACKPROJECT_SINC
)
PAIRS = (
    (PROJECT_SINC, PROJECT_SINC_ADJOINT),
    (BACKPROJECT_SINC, BACKPROJECT_SINC_ADJOINT),
    (BACKPROJECT, BACKPROJECT_ADJOINT),
    (PROJECT, PROJECT_ADJOINT),
    (BACKPROJECT_VIEWS, BACKPROJECT_VIEWS_ADJOINT),
)
