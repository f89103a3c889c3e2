"""The scans that are timed, by name."""

from dataclasses import replace
from functools import cache

import numpy as np
import torch

import linfbp_triton as lf

STANDARD = lf.standard_geometry()
# An odd step and an odd offset leave no symmetry between the views.
MEASURED = replace(STANDARD, angles=np.radians(7 + 0.803 * np.arange(290)), detector_offset=1.7)
UPRIGHT = lf.ConeBeam(
    image_shape=256,
    pixel_size=1.0,
    angles=np.radians(7 + 0.9993 * np.arange(360)),
    n_rows=384,
    n_bins=384,
    bin_width=1.5,
    source_to_origin=768.0,
    source_to_detector=1152.0,
    detector_offset=0.4,
)
ROLLED = replace(UPRIGHT, detector_roll=np.radians(0.9))


def coarser(geom: lf.Geometry, factor: int) -> lf.Geometry:
    """Return the same scanner with this many times fewer views, and larger pixels and bins."""
    counts, lengths = ("n_bins", "n_rows"), ("pixel_size", "bin_width")
    lengths += "slice_thickness", "row_height"
    changes = {name: getattr(geom, name) // factor for name in counts if hasattr(geom, name)}
    changes |= {name: getattr(geom, name) * factor for name in lengths if hasattr(geom, name)}
    shape = tuple(side // factor for side in geom.image_shape)
    return replace(geom[::factor], image_shape=shape, **changes)


_SMALL_CONE = coarser(UPRIGHT, 2)
GEOMETRIES = {
    "even": STANDARD,
    "even, float32 angles": replace(STANDARD, angles=torch.linspace(0, 2 * np.pi, 291)[:-1]),
    "measured": MEASURED,
    "arc, quarter-bin offset": replace(
        STANDARD, detector="arc", detector_offset=STANDARD.bin_width / 4
    ),
    "parallel": lf.ParallelBeam(image_shape=512, pixel_size=1, angles=360, n_bins=512, bin_width=1),
    "128², 120 views": lf.standard_geometry(120, 128),
    "64², 90 views": lf.standard_geometry(90, 64),
    # These two have sizes that no kernel was tuned for.
    "96², 100 views": replace(lf.standard_geometry(100, 96), detector_offset=1.7),
    "400², 330 views": replace(lf.standard_geometry(330, 400), detector_offset=0.3),
    "cone of 256³": UPRIGHT,
    "cone of 128³": _SMALL_CONE,
    "rolled cone of 128³": coarser(ROLLED, 2),
    "helix of 128³": replace(
        _SMALL_CONE, angles=np.radians(2 * np.arange(-450, 450)), n_rows=32, feed=64.0
    ),
}
# The peers have no arc detector, and their cost does not depend on symmetry.
STAND_INS = dict.fromkeys(("even, float32 angles", "measured", "arc, quarter-bin offset"), "even")


@cache
def geometry(name: str, shrink: int = 1) -> lf.Geometry:
    return GEOMETRIES[name] if shrink == 1 else coarser(GEOMETRIES[name], shrink)
