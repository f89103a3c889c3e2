"""Define the basis functions that a bin's coefficients weight."""

import json
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from linfbp_kernels.pieces import Pieces
from linfbp_kernels.views import Floats

from ._util import checks
from ._util.fitting import fit_pieces

MOST_K = 100
BasisName = Literal["linear", "fourier"]
NAMED: tuple[BasisName, ...] = get_args(BasisName)
SPLINE, POWERS = "spline", "powers"
_FLOAT32_TOLERANCE, _FLOAT64_TOLERANCE = 1e-6, 1e-13


class Basis:
    """A basis is a set of functions of τ, the distance from a bin's centre in bins.

    This is the base of `LinearBasis`, `FourierBasis` and `CustomBasis`. Call one on a tensor of τ,
    of any shape, to get the functions' values in a new first dimension.

    Attributes:
        n_functions: The number of functions, which is the C of the coefficients.
    """

    n_functions: int
    _spec: str  # with n_functions, the whole basis, in a form that a registered op can take

    def __call__(self, tau: Tensor) -> Tensor:
        raise NotImplementedError

    def _piece_counts(self) -> Sequence[int]:
        """List the numbers of pieces to a bin that put a piece's end on every kink."""
        return (1, 2)

    def _constant(self) -> list[float]:
        """Return the coefficients with which the functions sum to one."""
        return [1.0] + [0.0] * (self.n_functions - 1)

    @property
    def constant(self) -> Tensor:
        """Give the (C,) coefficients which, times a filtered view, make plain FBP.

        Example:
            >>> lf.FourierBasis(1).constant
            tensor([1., 0., 0.])
        """
        return torch.tensor(self._constant())

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Basis):
            return NotImplemented
        return (self._spec, self.n_functions) == (other._spec, other.n_functions)

    def __reduce__(self) -> tuple[Any, ...] | str:
        if type(self).__module__ != __name__:  # a user's subclass may hold more
            return super().__reduce__()
        return basis_from_spec, (self._spec, self.n_functions)

    def __hash__(self) -> int:
        return hash((self._spec, self.n_functions))


class _NamedBasis(Basis):
    def __init__(self, k: int) -> None:
        self.n_functions = 2 * checks.integer("k", k, 0, MOST_K) + 1

    @property
    def k(self) -> int:
        return self.n_functions // 2

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.k})"


class LinearBasis(_NamedBasis):
    """This basis has 2k + 1 triangles, with their peaks spread evenly from τ = -1 to 1.

    Args:
        k: The order, from 0 to 100. With 0, the basis gives plain linear interpolation.

    Example:
        >>> lf.LinearBasis(1)(torch.tensor(0.25))
        tensor([0.0000, 0.7500, 0.2500])
    """

    _spec = "linear"

    def __call__(self, tau: Tensor) -> Tensor:
        peaks = range(-self.k, self.k + 1)
        return torch.stack([(1 - (self.k * tau - peak).abs()).clamp(min=0) for peak in peaks])

    def _piece_counts(self) -> Sequence[int]:
        return (max(self.k, 1), max(2 * self.k, 1))

    def _constant(self) -> list[float]:
        return [1.0] * self.n_functions


class FourierBasis(_NamedBasis):
    """This basis has the 2k + 1 functions 1, cos τ, sin τ, ..., cos kτ and sin kτ.

    Args:
        k: The order, from 0 to 100. With 0, the basis gives plain linear interpolation.
    """

    _spec = "fourier"

    def __call__(self, tau: Tensor) -> Tensor:
        waves = [wave(n * tau) for n in range(1, self.k + 1) for wave in (torch.cos, torch.sin)]
        return torch.stack([torch.ones_like(tau), *waves])

    def _piece_counts(self) -> Sequence[int]:
        return [2**power for power in range(8)]


class _SplineBasis(Basis):
    """These two functions give a cubic spline from its samples and second derivatives."""

    _spec = SPLINE
    n_functions = 2

    def __call__(self, tau: Tensor) -> Tensor:
        return torch.stack([torch.ones_like(tau), ((1 - tau.abs()) ** 2 - 1) / 6])


class _PowerBasis(Basis):
    """These functions are 1, τ, τ² and so on."""

    _spec = POWERS

    def __init__(self, n_functions: int) -> None:
        self.n_functions = n_functions

    def __call__(self, tau: Tensor) -> Tensor:
        return torch.stack([tau**power for power in range(self.n_functions)])


class CustomBasis(Basis):
    """This basis has your own functions of τ, fitted once with polynomials on [-1, 1].

    Every backend then evaluates the fit, at the speed of the named bases.

    Args:
        function: It takes a 1-D float64 tensor of τ, and returns one row of values for each basis
            function.
        tolerance: The largest deviation that the fit may have, relative to the largest value. A
            function that cannot be fitted so closely is refused.

    Attributes:
        error: The fit's largest measured deviation, on the same scale.

    Example:
        >>> lf.CustomBasis(lambda tau: [1, tau, tau**2]).n_functions
        3
    """

    error: float

    def __init__(
        self, function: Callable[[Tensor], Tensor | Sequence[Tensor]], *, tolerance: float = 1e-6
    ) -> None:
        tolerance = checks.number("tolerance", tolerance, positive=True)

        def sample(places: Floats) -> Floats:
            return _sample_function(function, 2 * places - 1)

        counts = [2 * per_bin for per_bin in (*range(1, 17), 20, 24, 32, 48, 64)]
        fit, error = fit_pieces(sample, counts, 9, min(tolerance, _FLOAT64_TOLERANCE))
        if error > _FLOAT64_TOLERANCE:
            fit, error = fit_pieces(sample, counts, 9, tolerance)
        if error > tolerance:
            raise ValueError(
                f"the basis must be within {tolerance:g} of polynomial pieces, but the closest fit "
                f"is off by {error:.2g}; put its kinks and jumps at multiples of 1/n for one n up "
                "to 16, or raise the tolerance"
            )
        self._set_fit(json.dumps({"error": error, "pieces": fit.tolist()}))

    def _set_fit(self, spec: str) -> None:
        stored = json.loads(spec)
        self._spec, self.error, self._fit = spec, stored["error"], np.array(stored["pieces"])
        self.n_functions = len(self._fit)

    def __call__(self, tau: Tensor) -> Tensor:
        fit = tau.new_tensor(self._fit)
        place = (tau + 1) * (fit.shape[1] / 2)
        piece = place.detach().floor().clamp(0, fit.shape[1] - 1)
        values = torch.zeros_like(tau)
        for coefficients in fit.unbind(-1)[::-1]:
            values = values * (place - piece - 0.5) + coefficients[:, piece.long()]
        return values

    def _piece_counts(self) -> Sequence[int]:
        return (self._fit.shape[1] // 2, self._fit.shape[1])

    def _constant(self) -> list[float]:
        values = self(torch.linspace(-1, 1, 513, dtype=torch.float64, device="cpu")[1:-1]).numpy().T
        weights = np.linalg.lstsq(values, np.ones(len(values)), rcond=1e-6)[0]
        miss = np.abs(values @ weights - 1).max()
        if miss > 1e-3:
            raise ValueError(
                "LInFBP starts as linear FBP, so some sum of the basis functions must be 1 on "
                f"[-1, 1]; the closest is off by {miss:.2g}"
            )
        return [float(weight) for weight in weights]

    def __repr__(self) -> str:
        return f"CustomBasis(<{self.n_functions} functions, fitted within {self.error:.1g}>)"


def _sample_function(function: Callable[[Tensor], Any], tau: Floats) -> Floats:
    """Evaluate a user's function as (C, len(tau)), and check what it returns."""
    with torch.device("cpu"):  # whatever the default, so that the function's own tensors are too
        rows = function(torch.from_numpy(tau))
        if isinstance(rows, list | tuple):
            rows = torch.stack(
                [torch.as_tensor(row, dtype=torch.float64).expand(len(tau)) for row in rows]
            )
        rows = torch.as_tensor(rows)
    if rows.requires_grad:
        raise ValueError(
            "a basis is fitted once and cannot be learned, got values that require grad"
        )
    if rows.ndim != 2 or rows.shape[1] != len(tau) or not 1 <= len(rows) <= 2 * MOST_K + 1:
        raise ValueError(
            f"for {len(tau)} values of τ the basis must return shape (C, {len(tau)}), with C from "
            f"1 to {2 * MOST_K + 1}, got {tuple(rows.shape)}"
        )
    if not rows.isfinite().all():
        raise ValueError("the basis must be finite on [-1, 1], got NaN or infinity")
    return np.asarray(rows.double().numpy())


@lru_cache(maxsize=64)
def basis_from_spec(spec: str, n_functions: int) -> Basis:
    """Rebuild a basis from its text. Pickles name this function, so it must stay here."""
    if spec in NAMED:
        return (LinearBasis if spec == "linear" else FourierBasis)(n_functions // 2)
    if spec == SPLINE:
        return _SplineBasis()
    if spec == POWERS:
        return _PowerBasis(n_functions)
    basis = CustomBasis.__new__(CustomBasis)
    basis._set_fit(spec)
    return basis


# Pickles name that function or, in version 1, these classes. `torch.load` must be told of both.
torch.serialization.add_safe_globals([basis_from_spec, LinearBasis, FourierBasis])


@lru_cache(maxsize=256)
def kernel_pieces(spec: str, n_functions: int, ensemble: bool, double: bool) -> Pieces:
    """Fit the interpolation between two bins with the polynomials that the kernels take."""
    basis = basis_from_spec(spec, n_functions)

    def phi(tau: Floats) -> Floats:
        return basis(torch.from_numpy(tau)).numpy()

    def sides(a: Floats) -> Floats:
        """Return the weights of the bins before and after, at a fraction `a` between them."""
        if ensemble:
            return np.vstack([(1 - a) * phi(a), a * phi(a - 1)])
        return np.vstack([phi(a - 0.5), np.zeros((n_functions, len(a)))])

    most_terms, tolerance = (16, _FLOAT64_TOLERANCE) if double else (10, _FLOAT32_TOLERANCE)
    fit, _ = fit_pieces(sides, basis._piece_counts(), most_terms, tolerance)
    return Pieces(fit.reshape(2, n_functions, *fit.shape[1:]), ensemble)
