"""A `Projector` as a deepinv `LinearPhysics`, for deepinv's solvers, priors and losses."""

from typing import Any

import deepinv
from torch import Tensor

import linfbp_triton as lf


class Tomography(deepinv.physics.LinearPhysics):
    """Images (B, C, H, W) -> sinograms (B, C, views, bins), or a cone beam's with one more axis.

    deepinv's step sizes assume an operator of norm 1, so this is `project` over its norm.
    Divide measured line integrals by `norm` too.
    """

    def __init__(self, geom: lf.Geometry, **options: Any) -> None:
        super().__init__(**options)
        self.projector, self.norm = lf.Projector(geom, normalize=True), lf.Projector(geom).norm()

    def A(self, x: Tensor, **_: Any) -> Tensor:
        return self.projector(x)

    def A_adjoint(self, y: Tensor, **_: Any) -> Tensor:
        return self.projector.T(y)

    def fbp(self, y: Tensor) -> Tensor:
        return self.projector.fbp(y)


def solve(physics: Tomography, y: Tensor) -> Tensor:
    """By deepinv's accelerated proximal gradient method, with its total variation."""
    solver = deepinv.optim.FISTA(
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.TVPrior(n_it_max=100),
        lambda_reg=1e-5,
        stepsize=1.0,
        max_iter=100,
    )
    start = physics.fbp(y)
    return solver(y, physics, init=(start, start))


if __name__ == "__main__":
    physics = Tomography(lf.standard_geometry(views=24, size=64))
    truth = lf.chest_phantom(64)[None, None]
    y = physics(truth)
    for name, image in (("FBP", physics.fbp(y)), ("TV", solve(physics, y))):
        print(f"{name:<5}{lf.metrics.psnr(image, truth).item():.2f} dB")
