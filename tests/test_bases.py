import numpy as np
import pytest
import torch

import linfbp_triton as lf
from linfbp_triton import reference
from linfbp_triton.bases import kernel_pieces

from .helpers import KERNELS, error, on, tiny


def gaussians(tau):
    return torch.stack([torch.exp(-((tau - centre) ** 2) * 4) for centre in (-0.5, 0.0, 0.5)])


class Unfitted(lf.Basis):
    n_functions = 3

    def __call__(self, tau):
        return gaussians(tau)


@pytest.mark.parametrize("backend", KERNELS)
def test_a_users_function_runs_within_its_stated_error(backend):
    geom, basis = tiny(), lf.CustomBasis(gaussians)
    tau = torch.rand(999, dtype=torch.float64) * 2 - 1
    assert (basis(tau) - gaussians(tau)).abs().max() <= basis.error * 1.01 + 1e-15 < 1e-6
    coeffs, image = torch.randn(1, 3, 3, 6), torch.randn(1, 7, 5)
    setup = reference.Setup(geom, None, Unfitted(), ensemble=True)
    assert (
        error(
            on(backend, lf.backproject, coeffs, geom, basis), reference.backproject(coeffs, setup)
        )
        < 1e-5
    )
    assert (
        error(
            on(backend, lf.backproject_adjoint, image, geom, basis),
            reference.backproject_adjoint(image, setup),
        )
        < 1e-5
    )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda tau: [(tau - 1 / np.pi).abs()], "closest fit is off by"),
        (lambda tau: [tau.log()], "finite"),
        (lambda tau: tau, r"shape \(C, "),
        (lambda tau: [tau * torch.ones((), requires_grad=True)], "cannot be learned"),
    ],
)
def test_what_cannot_be_fitted_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        lf.CustomBasis(function)


@pytest.mark.parametrize("k", [0, 1, 2, 5, 16, 100])
@pytest.mark.parametrize(("double", "tolerance"), [(False, 1.01e-6), (True, 2e-13)])
@pytest.mark.parametrize("kind", [lf.LinearBasis, lf.FourierBasis])
def test_the_kernels_pieces_match_the_named_bases(kind, k, double, tolerance):
    basis, a = kind(k), np.random.default_rng(0).random(500)
    pieces = kernel_pieces(basis._spec, basis.n_functions, True, double)
    piece, x = np.divmod(a * pieces.count, 1)
    values = (
        pieces.matrix[:, :, piece.astype(int)] * (x[:, None] - 0.5) ** np.arange(pieces.terms)
    ).sum(-1)
    expected = [
        (1 - a) * basis(torch.from_numpy(a)).numpy(),
        a * basis(torch.from_numpy(a - 1)).numpy(),
    ]
    assert np.abs(values - expected).max() < tolerance
    assert pieces.continuous
