"""Express an interpolation as the kernels see it: polynomial pieces between neighbouring bins."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .views import Array, Floats

# A table has a cell for n = -2 ... n_bins. The outer two hold zeros and take every position
# that misses the detector, so that the inner loops clamp and never branch.
CELLS_BEFORE = 2
EXTRA_CELLS = 3


@dataclass(frozen=True, eq=False)
class Pieces:
    """One matrix turns the coefficients of two neighbouring bins into the pieces between them.

    With n + (p + 1/2 + x) / count = t, or t + 1/2 without the ensemble, and |x| <= 1/2,

        f(t) = Σ matrix[side, channel, p, power] · coeffs[channel, n + side] · x^power
    """

    matrix: Floats
    ensemble: bool

    @property
    def table_shift(self) -> float:
        """Give the shift for which the whole part of t + table_shift is the cell."""
        return CELLS_BEFORE + (0.0 if self.ensemble else 0.5)

    @property
    def channels(self) -> int:
        return int(self.matrix.shape[1])

    @property
    def count(self) -> int:
        return int(self.matrix.shape[2])

    @property
    def terms(self) -> int:
        return int(self.matrix.shape[3])

    @cached_property
    def both_ways(self) -> Floats:
        """Give the matrix, and the one for a detector that is read backwards."""
        backwards = self.matrix[::-1, :, ::-1] * (-1.0) ** np.arange(self.terms)
        return np.stack([self.matrix, backwards])

    @cached_property
    def continuous(self) -> bool:
        """Say whether a position on the edge of two pieces may take either of them."""
        if not self.ensemble:
            return False
        powers = np.arange(self.terms)
        starts, ends = self.matrix @ (-0.5) ** powers, self.matrix @ 0.5**powers
        # One coefficient's footprint runs from zero through side 1 and side 0 back to zero.
        zero = np.zeros((self.channels, 1))
        jumps = np.hstack([starts[1], starts[0], zero]) - np.hstack([zero, ends[1], ends[0]])
        return bool(np.abs(jumps).max() <= 1e-5 * np.abs(self.matrix[..., 0]).max())


LINEAR_INTERPOLATION = Pieces(np.array([0.5, -1.0, 0.5, 1.0]).reshape(2, 1, 1, 2), ensemble=True)


def sparse_entries(pieces: Pieces, by_field: bool, mirrors: bool = True) -> Array:
    """List the entries of the matrix that each field or channel uses, with `mirrors` either way.

    They are (side, channel or field, factor, mirrored factor), padded with zero factors.
    """
    ways = pieces.both_ways.reshape(2, 2, pieces.channels, -1)
    ways = ways.transpose(3, 1, 2, 0) if by_field else ways.transpose(2, 1, 3, 0)
    flat = ways.reshape(len(ways), -1, 2)
    unused = ~flat[..., : 1 + mirrors].any(-1)
    order = np.argsort(unused, axis=1, kind="stable")[:, : (~unused).sum(1).max()]
    return np.dstack(
        [*np.divmod(order, ways.shape[2]), np.take_along_axis(flat, order[..., None], 1)]
    )
