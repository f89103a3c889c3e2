"""Iterative FBP: project the image, backproject the filtered misfit, and keep attenuation >= 0."""

from functools import partial

import torch
from common import LAYERS, arguments, compare
from torch import Tensor, nn

import linfbp_triton as lf


def largest_gain(geom: lf.Geometry) -> float:
    """The norm of fbp(project(.)), by power iteration. With few views it is well above 1."""
    x = torch.randn(geom.image_shape, generator=torch.Generator().manual_seed(0))
    for _ in range(12):
        x = lf.fbp(lf.project(x / x.norm(), geom), geom)
    return float(x.norm())


class Iterative(nn.Module):
    """With a learned layer, training goes through all the iterations."""

    def __init__(self, geom: lf.Geometry, layer: str, iterations: int = 4) -> None:
        super().__init__()
        self.geom, self.iterations, self.step = geom, iterations, 1.5 / largest_gain(geom)
        self.backproject = LAYERS[layer](geom)  # the one line that changes

    def forward(self, sinograms: Tensor) -> Tensor:
        image = self.backproject(lf.filter_sinogram(sinograms, self.geom)).relu()
        for _ in range(self.iterations):
            misfit = lf.filter_sinogram(sinograms - lf.project(image, self.geom), self.geom)
            image = (image + self.step * self.backproject(misfit)).relu()
        return image


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--iterations", type=int, default=4)
    options = parser.parse_args()
    compare(partial(Iterative, iterations=options.iterations), options)
