"""Name the axes of a scan's tensors, so that most code need not ask whether it is a cone."""

from dataclasses import dataclass

from torch import Tensor

from .._util.in_parts import ALL_ROWS, Reads, Step, by_rows


@dataclass(frozen=True)
class Axes:
    """The last axes of a scan's data and of its image have these names."""

    sinogram: tuple[str, ...]
    image: tuple[str, ...]
    vector_columns: int  # the numbers that `vectors` has for each view
    has_rows: bool  # whether the detector has rows, which are then the sinogram's first axis
    channel: int  # the axis of the basis functions in coefficients, just before the sinogram's

    def over_rows(self, step: Step, sinogram: Tensor, reads: Reads | None = None) -> Tensor:
        """Run `step` on a few detector rows at a time to bound its memory, and join the results."""
        return by_rows(step, sinogram, reads=reads) if self.has_rows else step(sinogram, ALL_ROWS)


SLICE_AXES = Axes(("views", "bins"), ("H", "W"), vector_columns=6, has_rows=False, channel=-3)
CONE_AXES = Axes(
    ("rows", "views", "bins"), ("Z", "H", "W"), vector_columns=12, has_rows=True, channel=-4
)
