"""Weighted FBP of a clinical helix, beside FDK of a circle."""

import dataclasses
import math
from functools import partial

import numpy as np
import torch

import linfbp_triton as lf

from ..tables import markdown
from .scans import UPRIGHT
from .timing import median_seconds

_ROW, _VIEWS_A_TURN = 1.0947, 576
CIRCLE = lf.ConeBeam(
    image_shape=(64, 512, 512),
    pixel_size=0.7,
    slice_thickness=0.6,
    angles=_VIEWS_A_TURN,
    n_rows=64,
    n_bins=736,
    bin_width=1.2858,
    row_height=_ROW,
    detector_offset=1.4465,
    source_to_origin=595.0,
    source_to_detector=1085.6,
    detector="arc",
)


def helix(scanner: lf.ConeBeam, pitch: float, slices: int) -> lf.ConeBeam:
    """Return a helix that passes all of so many slices."""
    feed = pitch * scanner.n_rows * scanner.row_height * 595.0 / 1085.6
    count = round((slices * scanner.slice_thickness / feed + 1.3) * scanner.n_views)
    angles = (np.arange(count) - count / 2) * 2 * np.pi / scanner.n_views
    shape = slices, *scanner.image_shape[1:]
    return dataclasses.replace(scanner, angles=angles, feed=feed, image_shape=shape)


def seen_updates(geom: lf.ConeBeam) -> float:
    """Estimate the pairs of a voxel and a view in which that voxel falls on the detector's rows."""
    random = np.random.default_rng(0)
    sizes = np.array(geom.image_shape) * (geom.slice_thickness, geom.pixel_size, geom.pixel_size)
    z, y, x = (random.uniform(-0.5, 0.5, (2000, 3)) * sizes).T
    angles = geom.angles[:, None]
    if geom.feed:  # a wedge's views, which lack half the fan at each end
        angles = angles[np.abs(angles) < np.abs(angles).max() - 0.44][:, None]
    level = np.abs((x + 1j * y) * np.exp(-1j * angles) + 1j * geom.source_to_origin)
    v = (z - geom.feed * angles / (2 * np.pi)) * geom.source_to_detector / level
    seen = np.abs(v) < geom.n_rows * geom.row_height / 2
    return float(seen.sum(0).mean() * math.prod(geom.image_shape))


def report(device: str, rounds: int) -> str:
    scans = {"FDK, 256³ on a flat panel": UPRIGHT, "FDK, 64 slices": CIRCLE}
    scans |= {f"pitch {pitch}, 128 slices": helix(CIRCLE, pitch, 128) for pitch in (0.6, 1.0)}
    calls = {
        name: partial(lf.fbp, torch.rand(geom.sinogram_shape, device=device), geom)
        for name, geom in scans.items()
    }
    seconds = median_seconds(calls, device, rounds)
    rates = {name: seen_updates(geom) / seconds[name] for name, geom in scans.items()}
    rows = [
        {
            "Scan": name,
            "Views": scans[name].n_views,
            "Seconds": f"{seconds[name]:.3g}",
            "Billion seen updates a second": f"{rate / 1e9:.2f}",
            "Share of the first": f"{rate / next(iter(rates.values())):.2f}",
        }
        for name, rate in rates.items()
    ]
    return f"Helical FBP, {device}, medians of {rounds} rounds\n\n{markdown(rows)}"
