"""Find where pixels fall on the detector and where its rays run, by the formulas of the manual."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from linfbp_kernels.cone.curves import PLATEAU
from linfbp_kernels.views import ARC, FLAT, MAGNIFIED, PARALLEL

from ..bases import Basis
from ..geometry.base import Geometry, describe, is_curved
from ..geometry.cone import Cone
from ..geometry.frames import Frames, exact_dtype, frames_from_vectors
from ..geometry.gantry import Gantry
from ..geometry.rays import arc_bends

_CHUNK = 1 << 20  # values in one intermediate tensor


@dataclass(frozen=True)
class Setup:
    """The reference takes this in place of the kernels' scan and pieces."""

    geom: Geometry
    vectors: Tensor | None  # (1 or the batch, views, 6 or 12)
    basis: Basis | None
    ensemble: bool
    views: range | None = None  # to work on only these

    def chunks(self, values_a_view: int) -> list[range]:
        """Cut the views into runs whose intermediate tensors stay small."""
        views, step = self.views or range(self.geom.n_views), max(1, _CHUNK // values_a_view)
        return [views[start : start + step] for start in range(0, len(views), step)]

    def frames(self, views: slice, like: Tensor) -> Frames:
        """Return the frames of these views, with each field as (geometries, views, 1)."""
        parts = describe(self.geom)
        if self.vectors is None:
            return Frames(*(exact(like, values[None, views, None]) for values in parts.frames))
        return frames_from_vectors(self.vectors[:, views, None], parts.kind)

    def cone(self, views: slice, like: Tensor) -> Cone:
        """Return the vectors of these views, with each part as (geometries, views, 3)."""
        own = (
            exact(like, describe(self.geom).vectors[None]) if self.vectors is None else self.vectors
        )
        return Cone.of(own[:, views])


def exact(like: Tensor, values: object) -> Tensor:
    """Make a tensor on the device of `like`, in the best precision that it has."""
    return torch.tensor(values, dtype=exact_dtype(like.device), device=like.device)


def _centred(like: Tensor, count: int) -> Tensor:
    return exact(like, range(count)) - (count - 1) / 2


def _pixel_centres(geom: Geometry, like: Tensor) -> tuple[Tensor, Tensor]:
    rows, columns = (_centred(like, n) for n in geom.image_shape[-2:])
    x, y = geom.image_center[:2]
    return x + columns * geom.pixel_size, y - rows[:, None] * geom.pixel_size


def _slice_heights(geom: Geometry, like: Tensor) -> Tensor:
    return geom.image_center[2] + _centred(like, geom.image_shape[0]) * describe(geom).spacings[0]


def fan_positions(setup: Setup, views: slice, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the position t and the weight w, each as (geometries, views, pixels)."""
    geom, kind = setup.geom, describe(setup.geom).kind
    cos, sin, width, offset, source_offset, R, D = setup.frames(views, like)
    x, y = (values.flatten() for values in torch.broadcast_tensors(*_pixel_centres(geom, like)))
    s, d = x * cos + y * sin - source_offset, R - x * sin + y * cos
    if kind == PARALLEL:
        u, w = s, torch.ones_like(s)
    elif kind == FLAT:
        u, w = D * s / d, (R / d) ** (1 if describe(geom).scan.kind == MAGNIFIED else 2)
    else:
        u, w = D * torch.atan(s / d), R**2 / (s**2 + d**2)
    t = (u - offset) / width + (geom.n_bins - 1) / 2
    return t, w


def _in_gantry(geom: Any, views: Any, like: Tensor) -> tuple[Gantry, Tensor, Tensor]:
    """Return the gantry with tensors for these views, and each voxel's s, d - R and z - z_m.

    The last result is the shifts a, b and c. All broadcast to (1, views, voxels).
    """
    gantry = describe(geom).gantry
    assert gantry is not None
    grid = *_pixel_centres(geom, like), _slice_heights(geom, like)[:, None, None]
    x, y, z = (values.flatten() for values in torch.broadcast_tensors(*grid))
    angles, heights = (
        exact(like, each[None, views, None]) for each in (gantry.angles, gantry.heights)
    )
    places = x * angles.cos() + y * angles.sin(), y * angles.cos() - x * angles.sin(), z - heights
    return gantry, torch.stack(places), exact(like, gantry.shifts[views].T[:, None, :, None])


def _arc_positions(geom: Any, views: slice, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    gantry, (s, beyond, z), (a, b, c) = _in_gantry(geom, views, like)
    R, d = gantry.radius, gantry.radius + beyond
    psi, L = torch.atan2(s - a, d - b), torch.hypot(s - a, d - b)
    u, v = gantry.detector_position(psi, a, b), c + gantry.level_distance(psi, a, b) * (z - c) / L
    t = (u - geom.detector_offset) / geom.bin_width + (geom.n_bins - 1) / 2
    return t, ((R - b) / L) ** 2, (v - geom.row_offset) / geom.row_height + (geom.n_rows - 1) / 2


def _wedge_rows(wedge: Any, views: Any, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return p, the row r counted from the middle, and the weight W."""
    gantry, (p, beyond, z), (a, b, c) = _in_gantry(wedge, views, like)
    orbit = torch.hypot(a, gantry.radius - b)
    psi, L = (
        torch.asin(p / orbit) - torch.atan2(a, gantry.radius - b),
        (orbit**2 - p**2).sqrt() + beyond,
    )
    v = c + gantry.level_distance(psi, a, b) * (z - wedge.feed * psi / (2 * math.pi) - c) / L
    r = (v - wedge.row_offset) / wedge.row_height
    q = r.abs() / (wedge.n_rows / 2)
    return p, r, torch.sin(math.pi / 2 * ((1 - q) / (1 - PLATEAU)).clamp(0, 1)) ** 2


def _wedge_positions(wedge: Any, views: slice, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    p, r, W = _wedge_rows(wedge, views, like)
    H, middle = wedge.half_turn, (wedge.n_rows - 1) / 2
    partners = (slice(view % H, None, H) for view in range(wedge.n_views)[views])
    total = torch.stack([_wedge_rows(wedge, each, like)[2].sum(1) for each in partners], 1)
    t = p / wedge.bin_width + (wedge.n_bins - 1) / 2
    return t, torch.where(total > 0, W / total, 0), r.clamp(-middle, middle) + middle


def cone_positions(setup: Setup, views: slice, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the position t, the weight w and the row r, as (geometries, views, voxels)."""
    if is_curved(setup.geom):
        return (_arc_positions if describe(setup.geom).kind == ARC else _wedge_positions)(
            setup.geom, views, like
        )
    geom, (source, centre, bin_step, row_step) = setup.geom, setup.cone(views, like)
    grid = torch.broadcast_tensors(
        *_pixel_centres(geom, like), _slice_heights(geom, like)[:, None, None]
    )
    # The last point is the origin. A point is at source + depth (centre - source + t u + r v).
    points = torch.nn.functional.pad(torch.stack(grid).flatten(1), (0, 1)) - source[..., None]
    axes = torch.stack([centre - source, bin_step, row_step], -1)
    depth, across, up = torch.linalg.solve(axes, points).unbind(-2)
    t, r = across / depth + (geom.n_bins - 1) / 2, up / depth + (geom.sinogram_shape[0] - 1) / 2
    return t[..., :-1], (depth[..., -1:] / depth[..., :-1]) ** 2, r[..., :-1]


def fan_rays(setup: Setup, views: slice, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return a point on each ray and its direction, in pixels: (2, geometries, views, bins, 1)."""
    geom, kind = setup.geom, describe(setup.geom).kind
    cos, sin, width, offset, source_offset, R, D = setup.frames(views, like)
    u = _centred(like, geom.n_bins) * width + offset
    if kind == PARALLEL:
        s, gamma = u, torch.zeros_like(u)
    else:
        gamma = u / D if kind == ARC else torch.atan(u / D)
        s = source_offset + R * gamma.tan()
    x, y = _pixel_centres(geom, like)
    point = torch.stack([y[0] - s * sin, s * cos - x[0]]) / geom.pixel_size
    across, along = gamma.sin(), gamma.cos()
    direction = torch.stack([-across * sin - along * cos, across * cos - along * sin])
    return point[..., None], direction[..., None]


def cone_rays(setup: Setup, views: slice, like: Tensor) -> tuple[Tensor, Tensor]:
    """Do as `fan_rays` does, with three axes, and with rows · bins in place of the bins."""
    geom = setup.geom
    source, centre, bin_step, row_step = (
        part.movedim(-1, 0)[..., None, None] for part in setup.cone(views, like)
    )
    rows, bins = _centred(like, geom.sinogram_shape[0])[:, None], _centred(like, geom.n_bins)
    towards = centre + bins * bin_step + rows * row_step - source
    if describe(geom).kind == ARC:
        towards = (
            towards
            + exact(like, arc_bends(describe(geom), views, slice(None))).movedim(-1, 0)[
                :, None, :, None
            ]
        )
    towards = towards.flatten(-2)[..., None]
    (x, y), z = _pixel_centres(geom, like), _slice_heights(geom, like)
    first = torch.stack([z[0], y[0, 0], x[0]]).view(3, 1, 1, 1, 1)
    steps = exact(like, describe(geom).spacings).view_as(first) * exact(like, [1, -1, 1]).view_as(
        first
    )
    return ((source.flip(0) - first) / steps).expand_as(towards), towards.flip(0) / steps
