"""Name the constants that a kernel is compiled for."""

from typing import NamedTuple

from .processor import NARROW, WIDE, permuted_width
from .records import record_size

MOST_LINES = 4


class Variant(NamedTuple):
    """Each distinct value of this tuple is compiled into a kernel of its own."""

    kind: int
    any_tie: bool  # whether a position on the edge of two pieces may take either
    terms: int
    lanes: int
    # The size of a window of the table, which is then [field][piece]. With 0, it is [piece][field].
    window: int
    dtype: str

    @property
    def width(self) -> int:
        """Give the points in a register. Records move one by one, and gain nothing from more."""
        return permuted_width() if self.window else NARROW

    @property
    def registers(self) -> int:
        """Give the registers of points in a loop's step. Many lanes need fewer."""
        if not self.window:
            return 1
        return (4 if self.width == WIDE else 2) // min(self.lanes, 2)

    @property
    def step(self) -> int:
        return self.width * self.registers

    @property
    def fields(self) -> int:
        """Give the values for each piece, [term][lane]."""
        return self.terms * self.lanes if self.window else record_size(self.terms, self.lanes)

    @property
    def lines(self) -> int:
        """Give the lines that are read for each load and store of a point's sums."""
        return MOST_LINES if self.lanes_fill_vectors else 1

    @property
    def lanes_fill_vectors(self) -> bool:
        """Say whether a register holds one point's lanes, as [point][lane]."""
        return self.lanes >= 4 and not self.window
