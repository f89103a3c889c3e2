"""Offer torch-radon's four classes of beam, with its arguments, defaults and scales."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._util import checks
from ...analytic.filters import convolve_padded, filter_name, for_both_parts
from ...ops.functional import backproject, in_full_precision, project
from .scans import Scanner, as_angles, detector, find_scan, inside_circle, torch_radon_response
from .volumes import Volume2D

_named_filter = filter_name  # torch-radon gives that name to an argument


def _check_planes(name: str, x: Tensor) -> None:
    checks.float_tensor(name, x)
    if x.ndim < 2:
        raise ValueError(f"{name} must have at least two axes, got shape {tuple(x.shape)}")


class _Beam:
    """Every class projects, backprojects and filters in this way."""

    angles: Tensor
    clip_to_circle = False

    def __init__(self, det_count: int, det_spacing: float, volume: Volume2D | None) -> None:
        self.det_count = checks.integer("det_count", det_count)
        self.det_spacing = checks.number("det_spacing", det_spacing, positive=True)
        self.volume = Volume2D() if volume is None else _checked_volume(volume)

    def _distances(self) -> tuple[float, ...]:
        """Give those from the source to the origin and to the detector, if there is a source."""
        return ()

    def _scanner(self, volume: Volume2D) -> Scanner:
        (x, y), bins = volume.center, (self.det_count, self.det_spacing)
        return Scanner(volume.shape(), volume.voxel_size[0], (x, -y), *bins, *self._distances())

    def _project(self, x: Tensor, angles: Tensor, fixed: bool) -> Tensor:
        geom, vectors = find_scan(self._scanner(self.volume), angles, fixed)
        image = x * inside_circle.borrowed(geom, x) if self.clip_to_circle else x
        return project(image, geom, vectors=vectors).to(x.dtype)

    def _backproject(self, y: Tensor, angles: Tensor, fixed: bool, volume: Volume2D) -> Tensor:
        geom, vectors = find_scan(self._scanner(volume), angles, fixed)
        checks.ends_in_shape("sinogram", y, geom.sinogram_shape, ("angles", "det_count"))
        image = backproject(y.unsqueeze(-3), geom, vectors=vectors).to(y.dtype)
        return image * inside_circle.borrowed(geom, y) if self.clip_to_circle else image

    def filter_sinogram(self, sinogram: Tensor, filter_name: str = "ramp") -> Tensor:
        """Filter each view, and multiply by π over the number of views.

        Args:
            sinogram: The views, as (..., angles, bins).
            filter_name: "ramp" or "ram-lak", "shepp-logan", "cosine", "hamming" or "hann".
        """
        _check_planes("sinogram", sinogram)
        views, name = in_full_precision(sinogram), _named_filter(filter_name)
        bins = detector(int(views.shape[-1]))
        gains = torch_radon_response.borrowed(bins, views, name, for_both_parts)
        return convolve_padded(views, gains * (math.pi / views.shape[-2])).to(sinogram.dtype)


def _checked_volume(volume: Volume2D) -> Volume2D:
    if not isinstance(volume, Volume2D):
        raise TypeError(f"volume must be a Volume2D, got {type(volume).__name__}")
    return volume


def _fan(source: float, beyond: float | None, spacing: float | None) -> tuple[float, float, float]:
    """Fill in a fan's defaults, with which a bin is a pixel wide at the origin."""
    source = checks.number("the source's distance", source, positive=True)
    beyond = source if beyond is None else checks.number("the detector's distance", beyond)
    return source, beyond, (source + beyond) / source if spacing is None else spacing


class Radon(_Beam):
    """This is version 1's parallel beam. Lengths are in pixels.

    Args:
        resolution: The side of the square images.
        angles: The angle of each view in radians. The attribute `angles` holds them negated.
        det_count: The number of bins, or -1 for `resolution`.
        det_spacing: The distance from one bin to the next.
        clip_to_circle: Whether to leave out the pixels beyond the radius det_count / 2.
    """

    def __init__(
        self,
        resolution: int,
        angles: Any,
        det_count: int = -1,
        det_spacing: float = 1.0,
        clip_to_circle: bool = False,
    ) -> None:
        self.resolution = checks.integer("resolution", resolution)
        super().__init__(det_count if det_count > 0 else resolution, det_spacing, None)
        self.volume.set_size(resolution, resolution)
        self.angles, self.clip_to_circle = -as_angles(angles), bool(clip_to_circle)

    def forward(self, x: Tensor) -> Tensor:
        """Project (..., resolution, resolution) to (..., angles, det_count)."""
        checks.ends_in_shape("x", x, self.volume.shape(), ("resolution", "resolution"))
        return self._project(x, -self.angles, fixed=True)

    def backprojection(self, sinogram: Tensor) -> Tensor:
        """Backproject (..., angles, det_count) to (..., resolution, resolution)."""
        return self._backproject(sinogram, -self.angles, True, self.volume)

    def backward(self, sinogram: Tensor) -> Tensor:
        """Do as `backprojection` does."""
        return self.backprojection(sinogram)


class RadonFanbeam(Radon):
    """This is version 1's fan beam. Lengths are in pixels.

    Args:
        resolution: The side of the square images.
        angles: The angle of each view in radians. The attribute `angles` holds them negated.
        source_distance: The distance from the source to the origin.
        det_distance: The distance from the origin to the detector, or -1 for `source_distance`.
        det_count: The number of bins, or -1 for `resolution`.
        det_spacing: The distance from one bin to the next, or -1 for a magnified pixel.
        clip_to_circle: Whether to leave out the pixels beyond the radius det_count / 2.
    """

    def __init__(
        self,
        resolution: int,
        angles: Any,
        source_distance: float,
        det_distance: float = -1,
        det_count: int = -1,
        det_spacing: float = -1,
        clip_to_circle: bool = False,
    ) -> None:
        given = (None if value < 0 else value for value in (det_distance, det_spacing))
        self.source_distance, self.det_distance, spacing = _fan(source_distance, *given)
        super().__init__(resolution, angles, det_count, spacing, clip_to_circle)

    def _distances(self) -> tuple[float, ...]:
        return self.source_distance, self.source_distance + self.det_distance


def _spread(angles: Any) -> Tensor:
    if isinstance(angles, tuple) and len(angles) == 3:
        start, end = (checks.number("angles", value) for value in angles[:2])
        count = checks.integer("the count in the tuple angles", angles[2])
        places = torch.linspace(start, end, count + 1, dtype=torch.float64, device="cpu")
        return places[:-1].float()
    return as_angles(angles)


class ParallelBeam(_Beam):
    """This is the parallel beam of the later versions.

    Args:
        det_count: The number of bins.
        angles: The angle of each view in radians, or a tuple of (start, excluded end, count).
        det_spacing: The distance from one bin to the next.
        volume: The image's grid. By default its pixels have the side 1, round the origin.
    """

    def __init__(
        self, det_count: int, angles: Any, det_spacing: float = 1.0, volume: Volume2D | None = None
    ) -> None:
        super().__init__(det_count, det_spacing, volume)
        self.angles = _spread(angles)

    def _angles(self, given: Any) -> tuple[Tensor, bool]:
        return (self.angles, True) if given is None else (_spread(given), False)

    def forward(self, x: Tensor, angles: Any = None, exec_cfg: Any = None) -> Tensor:
        """Project images, and note their size in `volume`.

        Args:
            x: The images, as (..., H, W).
            angles: Other angles for this call.
            exec_cfg: It tunes torch-radon's kernels, and has no effect here.
        """
        _check_planes("x", x)
        self.volume.height, self.volume.width = map(int, x.shape[-2:])
        return self._project(x, *self._angles(angles))

    def backward(
        self,
        sinogram: Tensor,
        angles: Any = None,
        volume: Volume2D | None = None,
        exec_cfg: Any = None,
    ) -> Tensor:
        """Backproject sinograms.

        Args:
            sinogram: The views, as (..., angles, det_count).
            angles: Other angles for this call.
            volume: Another grid for this call.
            exec_cfg: It tunes torch-radon's kernels, and has no effect here.
        """
        volume = self.volume if volume is None else _checked_volume(volume)
        if not volume.has_size():
            raise ValueError("the volume has no size yet; call forward or volume.set_size first")
        return self._backproject(sinogram, *self._angles(angles), volume)


class FanBeam(ParallelBeam):
    """This is the fan beam of the later versions.

    Args:
        det_count: The number of bins.
        angles: The angle of each view in radians, or a tuple of (start, excluded end, count).
        src_dist: The distance from the source to the origin. By default it is `det_count`.
        det_dist: The distance from the origin to the detector. By default it is `src_dist`.
        det_spacing: The distance from one bin to the next. By default it is the magnification.
        volume: The image's grid. By default its pixels have the side 1, round the origin.
    """

    def __init__(
        self,
        det_count: int,
        angles: Any,
        src_dist: float | None = None,
        det_dist: float | None = None,
        det_spacing: float | None = None,
        volume: Volume2D | None = None,
    ) -> None:
        source = det_count if src_dist is None else src_dist
        self.src_dist, self.det_dist, spacing = _fan(source, det_dist, det_spacing)
        super().__init__(det_count, angles, spacing, volume)

    def _distances(self) -> tuple[float, ...]:
        return self.src_dist, self.src_dist + self.det_dist
