"""The cone beam's public calls, beside RTK's on fewer views."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

import linfbp_triton as lf

from .peers import load
from .scans import ROLLED, UPRIGHT

_FEWER = slice(None, None, 15)

Call = Callable[[], object]


class Timed(NamedTuple):
    call: Call
    geom: lf.Geometry
    peer: str = ""

    @property
    def updates(self) -> int:
        return self.geom.n_views * math.prod(self.geom.image_shape)


def our_calls(device: str) -> dict[str, Timed]:
    volume = lf.chest_phantom(256).repeat(256, 1, 1).to(device)
    projections, few = lf.project(volume, UPRIGHT), ROLLED[_FEWER]
    coeffs, some = projections.repeat(5, 1, 1, 1), projections[:, _FEWER].contiguous()

    cgls = partial(lf.iterate, method="cgls", iterations=3, progress=False)

    def timed(peer: str, function: Callable, x: torch.Tensor, geom: lf.Geometry, *more) -> Timed:
        return Timed(partial(function, x, geom, *more), geom, peer)

    return {
        "backproject, LinearBasis(0)": timed("back", lf.backproject, projections, UPRIGHT),
        "backproject, LinearBasis(2)": timed("back", lf.backproject, coeffs, UPRIGHT),
        "backproject_adjoint, LinearBasis(0)": timed(
            "forward", lf.backproject_adjoint, volume, UPRIGHT, lf.LinearBasis(0)
        ),
        "project": timed("forward", lf.project, volume, UPRIGHT),
        "project_adjoint": timed("back", lf.project_adjoint, projections, UPRIGHT),
        "fbp, rolled": timed("FDK", lf.fbp, projections, ROLLED),
        "backproject, rolled, 24 views": timed("back", lf.backproject, some, few),
        "project, rolled, 24 views": timed("forward", lf.project, volume, few),
        "project with vectors, 24 views": timed(
            "forward", partial(lf.project, vectors=few.to_vectors().to(device)), volume, few
        ),
        "3 CGLS iterations, 24 views": timed("", cgls, some, UPRIGHT[_FEWER]),
        "3 CGLS iterations, rolled, 24 views": timed("", cgls, some, few),
    }


def rtk_calls() -> dict[str, Timed]:
    """Nothing without the `rtk` extra."""
    if (itk := load("itk")) is None or (RTK := getattr(itk, "RTK", None)) is None:
        return {}
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
    geom, orbit = UPRIGHT[_FEWER], RTK.ThreeDCircularProjectionGeometry.New()
    for degrees in np.degrees(geom.angles):
        orbit.AddProjection(
            geom.source_to_origin, geom.source_to_detector, degrees, geom.detector_offset
        )

    def centred(shape: tuple[int, ...], spacing: float) -> object:
        image = itk.image_from_array(np.ones(shape, np.float32))
        image.SetSpacing([spacing] * 3)
        image.SetOrigin([-(side - 1) / 2 * spacing for side in shape[::-1]])
        return image

    volume = centred(geom.image_shape, geom.pixel_size)
    projections = centred((geom.n_views, geom.n_rows, geom.n_bins), geom.bin_width)

    def run(kind: object, target: object, source: object) -> None:
        step = kind.New()
        step.SetInput(0, itk.image_duplicator(target))  # it works in place
        step.SetInput(1, source)
        step.SetGeometry(orbit)
        step.Update()

    image = itk.Image[itk.F, 3]
    calls = {
        "back": (RTK.FDKBackProjectionImageFilter[image, image], volume, projections),
        "forward": (RTK.JosephForwardProjectionImageFilter[image, image], projections, volume),
        "FDK": (RTK.FDKConeBeamReconstructionFilter[image], volume, projections),
    }
    return {name: Timed(partial(run, *arguments), geom) for name, arguments in calls.items()}
