"""Time the adapters: beside ODL itself, and beside our own calls."""

import importlib
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

import linfbp_triton as lf
from linfbp_triton.adapters import torch_radon
from linfbp_triton.adapters.odl import OperatorModule

from .peers import load
from .projector import Pair, pairs_report


class PrimalDual(nn.Module):
    """This small network takes a ray transform, its adjoint and FBP as modules."""

    def __init__(self, project: nn.Module, adjoint: nn.Module, fbp: nn.Module) -> None:
        super().__init__()
        self.project, self.adjoint, self.fbp = project, adjoint, fbp
        self.duals = nn.ModuleList(nn.Conv2d(2, 1, 3, padding=1) for _ in range(2))
        self.primals = nn.ModuleList(nn.Conv2d(2, 1, 3, padding=1) for _ in range(2))

    def forward(self, y: Tensor) -> Tensor:
        x = self.fbp(y)
        for dual, primal in zip(self.duals, self.primals, strict=True):
            hint = self.adjoint(dual(torch.cat([self.project(x), y], 1)))
            x = x + primal(torch.cat([x, hint], 1))
        return x


def odl_modules(side: int, views: int) -> list[list[nn.Module]]:
    """Return ODL's own modules for `PrimalDual`, and the adapter's. The scan is like LoDoPaB's."""
    odl = importlib.import_module("odl")
    tomo = getattr(odl, "tomo", None) or importlib.import_module("odl.applications.tomo")
    space = odl.uniform_discr([-0.13] * 2, [0.13] * 2, (side, side), dtype="float32")
    ray = tomo.RayTransform(space, tomo.parallel_beam_geometry(space, views), impl="astra_cpu")
    wrappers = importlib.import_module("odl.contrib.torch").OperatorModule, OperatorModule
    return [list(map(wrapper, (ray, ray.adjoint, tomo.fbp_op(ray)))) for wrapper in wrappers]


def _step(model: nn.Module, y: Tensor) -> None:
    model(y).square().mean().backward()


def _beside_odl(side: int, views: int, batch: int, device: str) -> Iterator[Pair]:
    theirs, ours = odl_modules(side, views)
    x, scan = torch.rand(batch, 1, side, side, device=device), f"{side}², {views} views"
    y, scan = ours[0](x), scan + f", batch {batch}" * (batch > 1)
    names = "ray transform", "adjoint", "fbp_op"
    for name, own, other, data in zip(names, ours, theirs, (x, y, y), strict=True):
        yield f"{name}, {scan}", "ODL", partial(own, data), partial(other, data)
    steps = (partial(_step, PrimalDual(*each).to(device), y) for each in (ours, theirs))
    yield f"a primal-dual step, {scan}", "ODL", *steps


def _torch_radon(side: int, views: int, batch: int, device: str) -> Iterator[Pair]:
    """Each call makes a new object, as published networks do."""
    even = np.linspace(0, 2 * np.pi, views, endpoint=False)
    for name, angles in ("even", even), ("uneven", even + 0.01 * np.sin(even * 7 + 1)):
        lengths = {"bin_width": 2, "source_to_origin": 1075, "source_to_detector": 2150}
        geom = lf.FanBeam(image_shape=side, pixel_size=1, angles=angles, n_bins=672, **lengths)
        new = partial(torch_radon.RadonFanbeam, side, angles, 1075, det_count=672)
        x, y = (torch.rand(batch, 1, *s, device=device) for s in ((side, side), (views, 672)))
        for method, plain, data in ("forward", lf.project, x), ("backward", lf.backproject, y):
            yield (
                f"RadonFanbeam.{method}, {side}², {views} {name} views, batch {batch}",
                plain.__name__,
                lambda new=new, method=method, data=data: getattr(new(), method)(data),
                partial(plain, data, geom),
            )


def report(device: str, rounds: int) -> str:
    pairs = [*_torch_radon(256, 72, 8, device), *_torch_radon(512, 720, 1, device)]
    if load("odl"):
        pairs += [*_beside_odl(128, 60, 8, device), *_beside_odl(362, 1000, 1, device)]
    return pairs_report("The adapters", pairs, device, rounds)
