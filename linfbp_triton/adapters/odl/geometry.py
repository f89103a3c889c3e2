"""Read the geometry of an ODL ray transform.

ODL indexes images as (x, y). So our x is its y, and our y is its -x.
"""

from typing import Any

import numpy as np

from linfbp_kernels.views import Floats

from ..._util.registry import never_compiled
from ...geometry.base import Geometry, describe
from ...geometry.beams import FanBeam, ParallelBeam
from ...geometry.beams.changes import with_vectors
from ...projector import Projector


def is_adjoint(transform: Any) -> bool:
    return bool(transform.domain.partition == transform.geometry.partition)


def _turned(points: Floats) -> Floats:
    return np.stack([points[..., 1], -points[..., 0]], -1)


def _fan(scan: Any, arguments: dict[str, Any]) -> Geometry:
    """Return a `FanBeam` if the scanner only turns, and else a geometry with ODL's vectors."""
    angles, middle = scan.angles, float(scan.det_partition.mid_pt[0])
    centres = scan.det_refpoint(angles) + middle * scan.det_axis(angles)
    parts = scan.src_position(angles), centres, arguments["bin_width"] * scan.det_axis(angles)
    vectors = np.hstack([_turned(part.reshape(-1, 2)) for part in parts])
    plain = FanBeam(
        **arguments,
        source_to_origin=scan.src_radius,
        source_to_detector=scan.src_radius + scan.det_radius,
        detector_offset=middle,
    )
    is_plain = np.allclose(vectors, describe(plain).vectors, 0, 1e-9 * plain.source_to_detector)
    return plain if is_plain else with_vectors(plain, vectors)


def geometry_of(transform: Any) -> Geometry:
    """Return the geometry of a ray transform or of its adjoint."""
    if not hasattr(transform, "geometry"):
        raise TypeError(f"ray_transform must be ODL's RayTransform, got {type(transform).__name__}")
    scan, space = transform.geometry, transform.range if is_adjoint(transform) else transform.domain
    if scan.ndim != 2:
        raise ValueError(
            f"the adapter takes only 2-D scans, got a {type(scan).__name__}; describe a 3-D one "
            "as a ConeBeam, or with from_astra"
        )
    if getattr(scan, "det_curvature_radius", None) is not None:
        raise ValueError("the adapter takes no curved detector; use FanBeam(detector='arc')")
    if not (space.is_uniform and scan.det_partition.is_uniform):
        raise ValueError("the adapter needs evenly spaced pixels and bins")
    if not np.isclose(space.cell_sides[0], space.cell_sides[1], 1e-6, 0):
        raise ValueError(f"pixels must be square, got the sides {space.cell_sides.tolist()}")
    arguments = {
        "image_shape": space.shape,
        "pixel_size": space.cell_sides[0],
        "image_center": _turned(space.partition.mid_pt),
        "angles": scan.angles - np.pi / 2,
        "n_bins": scan.det_partition.shape[0],
        "bin_width": scan.det_partition.cell_sides[0],
    }
    # ODL's own results ignore where a parallel beam's detector lies.
    return _fan(scan, arguments) if hasattr(scan, "src_radius") else ParallelBeam(**arguments)


@never_compiled
def from_odl(ray_transform: Any) -> Projector:
    """Convert ODL's ray transform to a projector, without importing ODL.

    Images keep ODL's (x, y) axes. The projector's `T` is the plain transpose, which is not scaled
    as ODL's adjoint is.

    Args:
        ray_transform: A `RayTransform` of a 2-D parallel beam or a flat fan, with square pixels.
    """
    geom = geometry_of(ray_transform)
    if is_adjoint(ray_transform):
        raise ValueError("ray_transform must be the transform itself, got its adjoint")
    return Projector(geom)
