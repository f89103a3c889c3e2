"""Read CT slices and geometry files. The file libraries come with the `io` extra."""

from .geometry import read_geometry, write_geometry
from .slices import read_slices

__all__ = ["read_geometry", "read_slices", "write_geometry"]
