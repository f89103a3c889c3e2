"""Stand in for torch-radon: version 1, and the classes that its later versions renamed."""

from .beams import FanBeam, ParallelBeam, Radon, RadonFanbeam
from .volumes import Volume2D

__all__ = ["FanBeam", "ParallelBeam", "Radon", "RadonFanbeam", "Volume2D"]


def set_log_level(level: int) -> None:
    """Accept torch-radon's setting. The adapter has no messages to silence."""
