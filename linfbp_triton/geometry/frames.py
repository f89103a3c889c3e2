"""The form that all geometries share: one detector frame for each view."""

from typing import NamedTuple

import numpy as np

from linfbp_kernels.scan import ARC, FLAT, PARALLEL, Floats

_WIDEST_FAN = np.radians(80)  # a flat detector would be endless at a right angle


class Frames(NamedTuple):
    """The symbols of docs/conventions.md as arrays over views, with

        s = x cos + y sin - source_offset          d = R - x sin + y cos

    Only per-view vectors give a source offset, or a negative width for a reversed detector.
    A parallel beam leaves the source's three numbers unused.
    """

    cos: Floats
    sin: Floats
    bin_width: Floats
    detector_offset: Floats
    source_offset: Floats
    source_to_origin: Floats
    source_to_detector: Floats

    @property
    def angles(self) -> Floats:
        """The direction from the source to the origin, as a view angle."""
        return np.arctan2(self.sin, self.cos) + self.origin_angles

    @property
    def origin_angles(self) -> Floats:
        return np.arctan2(self.source_offset, self.source_to_origin)

    @property
    def orbit_radii(self) -> Floats:
        return np.hypot(self.source_offset, self.source_to_origin)

    def detector_positions(self, n_bins: int, bins: Floats | None = None) -> Floats:
        """u of these bins, or of all: (views, bins)."""
        centred = (np.arange(n_bins) if bins is None else bins) - (n_bins - 1) / 2
        return centred * self.bin_width[:, None] + self.detector_offset[:, None]

    def fan_angles(self, kind: int, n_bins: int, bins: Floats | None = None) -> Floats:
        """Each ray's angle from the one through the origin, towards growing u: (views, bins)."""
        ratio = self.detector_positions(n_bins, bins) / self.source_to_detector[:, None]
        from_normal = ratio if kind == ARC else np.arctan(ratio) * (kind == FLAT)
        return np.asarray(from_normal + self.origin_angles[:, None])

    def ray_distances(self, kind: int, n_bins: int, bins: Floats) -> Floats:
        """How far from the origin these bins' rays pass, with the sign of u: (views, bins)."""
        if kind == PARALLEL:
            return self.detector_positions(n_bins, bins)
        return self.orbit_radii[:, None] * np.sin(self.fan_angles(kind, n_bins, bins))

    def bins_at(self, kind: int, n_bins: int, distances: Floats) -> Floats:
        """The inverse of `ray_distances`, as far as the widest fan."""
        u = distances
        if kind != PARALLEL:
            angles = np.arcsin(np.clip(distances / self.orbit_radii[:, None], -1, 1))
            angles = np.clip(angles - self.origin_angles[:, None], -_WIDEST_FAN, _WIDEST_FAN)
            u = self.source_to_detector[:, None] * (angles if kind == ARC else np.tan(angles))
        return np.asarray(u / self.bin_width[:, None] + self.axis_positions(n_bins)[:, None])

    def axis_positions(self, n_bins: int) -> Floats:
        """t of the origin in a parallel beam."""
        return (n_bins - 1) / 2 - self.detector_offset / self.bin_width


def even_frames(
    angles: Floats, bin_width: float, offset: float, radius: float = 1.0, distance: float = 1.0
) -> Frames:
    # cos(π/2) is 6e-17, which would decide the ties of nearest-neighbour interpolation.
    cos, sin = (np.where(np.abs(v) < 1e-15, 0.0, v) for v in (np.cos(angles), np.sin(angles)))
    constants = (np.full(len(angles), v) for v in (bin_width, offset, 0.0, radius, distance))
    return Frames(cos, sin, *constants)


def frames_from_vectors(vectors: Floats, kind: int) -> Frames:
    """Read ASTRA's rows (source or ray, detector centre, bin step), as complex numbers."""
    first, centre, step = (vectors[:, ::2] + 1j * vectors[:, 1::2]).T
    towards = first if kind == PARALLEL else centre - first
    crossing = (towards * step.conj()).imag
    flat = np.abs(crossing) <= 1e-12 * np.abs(towards) * np.abs(step)
    if flat.any():
        raise ValueError(
            "each view needs a bin step that is not zero and rays that cross the detector, got "
            f"{vectors[flat][0].tolist()} in view {np.flatnonzero(flat)[0]}"
        )
    axis = 1j * first if kind == PARALLEL else step * np.sign(crossing)
    axis /= np.abs(axis)
    source, centre, step = first * axis.conj(), centre * axis.conj(), step * axis.conj()
    if kind == PARALLEL:
        ones = np.ones(len(axis))
        return Frames(axis.real, axis.imag, step.real, centre.real, 0 * ones, ones, ones)
    reach = centre - source
    return Frames(
        axis.real, axis.imag, step.real, reach.real, source.real, -source.imag, reach.imag
    )


def vectors_from_frames(frames: Frames, kind: int) -> Floats:
    source = frames.source_offset - 1j * frames.source_to_origin
    centre = source + frames.detector_offset + 1j * frames.source_to_detector
    turned = (
        np.stack([source, centre, frames.bin_width], 1) * (frames.cos + 1j * frames.sin)[:, None]
    )
    return np.asarray(turned.view(np.float64))


def kernel_views(
    frames: Frames, kind: int, pixel_size: float, center: tuple[float, float], n_bins: int
) -> Floats:
    """The eight numbers a view of `linfbp_kernels.scan.Scan`, all free of the length unit."""
    cos, sin, width, _, source_offset, radius, distance = frames
    x, y = center
    across = np.stack([-pixel_size * sin, pixel_size * cos, x * cos + y * sin - source_offset])
    along = np.stack([-pixel_size * cos, -pixel_size * sin, radius - x * sin + y * cos]) / radius
    if kind == PARALLEL:
        across, along = across / width, np.outer([0.0, 0.0, 1.0], np.ones(len(cos)))
    else:
        across = across / radius * (distance / width if kind == FLAT else 1.0)
    scale = distance / width if kind == ARC else np.ones(len(cos))
    return np.ascontiguousarray(np.vstack([across, along, frames.axis_positions(n_bins), scale]).T)
