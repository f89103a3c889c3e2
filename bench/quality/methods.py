"""The methods that users choose among, as functions of a geometry and a dose."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import linfbp_triton as lf

Reconstruct = Callable[[Tensor], Tensor]
Method = Callable[[lf.Geometry, str], Reconstruct]


def _fbp(**options: str) -> Method:
    return lambda geom, _: partial(lf.fbp, geom=geom, **options)


def iterative(method: str, **options: float) -> Method:
    return lambda geom, _: partial(lf.iterate, geom=geom, method=method, progress=False, **options)


def _interpolated(geom: lf.Geometry, _: str) -> Reconstruct:
    """An untrained model only interpolates between views."""
    subviews = 4 if geom.n_views < 200 else 2
    return lf.LInFBP(
        geom, k=0, subviews=subviews, network=lf.CoefficientNetwork(subviews, layers=1)
    )


METHODS: dict[str, Method] = {
    "FBP": _fbp(),
    "Cubic": _fbp(interpolation="cubic"),
    "Hann": _fbp(filter="hann"),
    "Views interpolated": _interpolated,
    "One pass": lambda geom, dose: lf.load_pretrained(geom, dose=dose),
    "Refined": lambda geom, dose: lf.load_pretrained(geom, dose=dose, refine=True),
    "SIRT": iterative("sirt"),
    "CGLS": iterative("cgls"),
    "TV": iterative("tv"),
}


@torch.no_grad()
def run(method: Method, sinograms: Tensor, geom: lf.Geometry, dose: str) -> Tensor:
    reconstruct = method(geom, dose)
    return torch.cat([reconstruct(batch) for batch in sinograms.split(2)])
