"""Other libraries' projectors on our scans. None is timed until its image agrees with ours."""

import importlib
import os
import warnings
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

import linfbp_triton as lf
from linfbp_triton.geometry.base import axes_of, is_cone

from .scans import geometry

# Its result has one batch axis, of size 1 if the library takes no batches.
PeerCall = Callable[[], Tensor]
_MOST_ERROR = 0.1  # other discretisations differ by a few percent, and a mirror image by most


class Peer(NamedTuple):
    """A peer is asked for a projection or a backprojection, which may have FBP's weights."""

    forward: bool
    geometry: str
    batch: int = 1
    weighted: bool = False
    shrink: int = 1

    @property
    def geom(self) -> lf.Geometry:
        return geometry(self.geometry, self.shrink)


def load(package: str) -> ModuleType | None:
    """Import a peer, or warn of why it cannot be timed."""
    try:
        return importlib.import_module(package)
    except (ImportError, OSError) as error:
        warnings.warn(f"{package} is not timed, as it does not load: {error}", stacklevel=1)
        return None


def _blob(shape: tuple[int, ...], centre: tuple[float, ...], width: float, device: str) -> Tensor:
    axes = (torch.linspace(-1, 1, side, device=device) for side in shape)
    places = zip(torch.meshgrid(*axes, indexing="ij"), centre[-len(shape) :], strict=True)
    return torch.exp(-sum((place - middle) ** 2 for place, middle in places) / width**2)


def _input(peer: Peer, device: str) -> Tensor:
    """Return a smooth object that no turn or mirror maps onto itself, or its projections."""
    image = _blob(peer.geom.image_shape, (0.2, 0.15, 0.3), 0.25, device)
    return image if peer.forward else lf.project(image, peer.geom)


def _checked(name: str, peer: Peer, x: Tensor, result: Tensor) -> bool:
    """Say whether a peer's result is ours, but for its scale and the corners of an image."""
    geom = peer.geom
    if peer.forward:
        ours, inside = lf.project(x, geom), 1.0
    else:
        channel = x.unsqueeze(axes_of(geom).channel)
        ours = lf.backproject(channel, geom) if peer.weighted else lf.project_adjoint(x, geom)
        inside = _blob(geom.image_shape, (0, 0, 0), 0.9, x.device.type).log() > -1
    ours, theirs = (ours * inside).double(), (result * inside).double()
    error = float((theirs * ((ours * theirs).sum() / theirs.square().sum()) - ours).norm())
    if not (error := error / float(ours.norm())) <= _MOST_ERROR:
        warnings.warn(f"{name} is not timed, as it is {error:.0%} off in {peer}", stacklevel=1)
    return error <= _MOST_ERROR


def astra_call(peer: Peer, device: str) -> PeerCall | None:
    """ASTRA writes into an existing array. On a GPU, its calls include its own allocations."""
    geom, cone = peer.geom, is_cone(peer.geom)
    if (astra := load("astra")) is None or (cone and device == "cpu"):
        return None
    on_cpu = "line" if isinstance(geom, lf.ParallelBeam) else "line_fanflat"
    kind = on_cpu if device == "cpu" else "cuda3d" if cone else "cuda"
    projector, x = astra.create_projector(kind, *geom.to_astra()), _input(peer, device)
    module = astra.projector3d if cone else astra.projector
    result = x.new_zeros(1, *(geom.sinogram_shape if peer.forward else geom.image_shape))
    run = partial(
        module.direct_FP if peer.forward else module.direct_BP, projector, x, out=result[0]
    )

    def call() -> Tensor:
        run()
        return result

    return call if _checked("ASTRA", peer._replace(weighted=False), x, call()[0]) else None


def _torchtomo_slices(
    torchtomo: ModuleType, geom: lf.Geometry, **options: object
) -> torch.nn.Module:
    sizes, pixel = (geom.image_shape[0], geom.n_views, geom.n_bins), geom.pixel_size
    angles = torch.tensor(geom.angles, dtype=torch.float32)
    if isinstance(geom, lf.ParallelBeam):
        return torchtomo.ParallelBeam(*sizes, angles=angles, circle=False, **options)
    return torchtomo.FanBeam(
        *sizes,
        src_dist=geom.source_to_origin / pixel,
        det_dist=(geom.source_to_detector - geom.source_to_origin) / pixel,
        det_spacing=geom.bin_width / pixel,
        angles=-angles,
        circle=False,
        **options,
    )


def _torchtomo_cone(
    torchtomo: ModuleType, geom: lf.Geometry, device: str, backend: str
) -> torch.nn.Module:
    """It takes the place of every detector pixel, and its y grows with the image's rows."""
    vectors = geom.to_vectors().to(device, torch.float32).view(-1, 4, 3)
    source, centre, by_bin, by_row = (vectors * vectors.new_tensor([1, -1, 1])).unbind(1)
    rows, bins = (torch.arange(n, device=device) - (n - 1) / 2 for n in (geom.n_rows, geom.n_bins))
    in_row = centre[:, None] + bins[:, None] * by_bin[:, None]
    pixels = in_row[:, None] + rows[:, None, None] * by_row[:, None, None]
    spacings = geom.slice_thickness, geom.pixel_size, geom.pixel_size
    samples = max(geom.image_shape)  # as many as Joseph's method takes, and half its default
    return torchtomo.ConeBeam(
        geom.image_shape, source, pixels, spacings, n_samples=samples, backend=backend
    )


def torchtomo_call(peer: Peer, device: str, approximate: bool = False) -> PeerCall | None:
    """Its approximate kernels read textures. Without a GPU it is fit only for a rehearsal."""
    geom, cone = peer.geom, is_cone(peer.geom)
    if (device == "cpu" and peer.shrink == 1) or (approximate and (cone or device == "cpu")):
        return None
    if (torchtomo := load("torchtomo")) is None:
        return None
    backend, x = "cuda" if device == "cuda" else "torch", _input(peer, device)
    if torch.version.cuda:  # it does not find CUDA 13's compiler by itself
        os.environ.setdefault("TORCHTOMO_NVRTC", f"libnvrtc.so.{torch.version.cuda.split('.')[0]}")
    if cone:
        projector, peer = (
            _torchtomo_cone(torchtomo, geom, device, backend),
            peer._replace(weighted=False),
        )
    else:
        projector = _torchtomo_slices(torchtomo, geom, backend=backend, approximate=approximate)
    name = "forward" if peer.forward else "backproject" if peer.weighted else "adjoint"
    theirs = x.transpose(0, 1) if cone and not peer.forward else x  # its views come before rows
    batch = theirs.expand(peer.batch, 1, *theirs.shape).contiguous()
    call = partial(getattr(projector.to(device), name), batch)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*falls back")  # to PyTorch, which is far slower
        result = call()[-1, 0]
    result = result.transpose(0, 1) if cone and peer.forward else result
    return call if _checked("torchtomo", peer, x, result) else None
