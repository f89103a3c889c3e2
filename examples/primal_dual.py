"""A small learned primal-dual network, which takes turns on the sinogram and on the image."""

import dataclasses

import torch
from common import RECIPE, WATER, Residual, arguments, report, slices
from torch import Tensor, nn

import linfbp_triton as lf

MEMORY = 4  # channels that pass from each stage to the next, in both domains


class PrimalDual(nn.Module):
    def __init__(self, A: lf.Projector, stages: int = 4, width: int = 16) -> None:
        super().__init__()
        self.A = A
        self.on_sinogram = nn.ModuleList(Residual(MEMORY, width, 3, hints=2) for _ in range(stages))
        self.on_image = nn.ModuleList(Residual(MEMORY, width, 3, hints=1) for _ in range(stages))

    def forward(self, sinograms: Tensor) -> Tensor:
        """(N, views, bins) -> (N, H, W)."""
        y = sinograms[:, None] / WATER
        primal = self.A.fbp(y).expand(-1, MEMORY, -1, -1)
        dual = torch.zeros_like(y).expand(-1, MEMORY, -1, -1)
        for on_sinogram, on_image in zip(self.on_sinogram, self.on_image, strict=True):
            dual = on_sinogram(dual, self.A(primal[:, 1:2]), y)
            primal = on_image(primal, self.A.T(dual[:, :1]))
        return WATER * primal[:, 0]


if __name__ == "__main__":
    options = arguments(__doc__, layers=(), steps=300).parse_args()
    torch.manual_seed(options.seed)
    images, truth = slices(options)
    A = lf.Projector(lf.standard_geometry(options.views, options.size), normalize=True)
    model = PrimalDual(A).to(options.device)
    recipe = dataclasses.replace(RECIPE, steps=options.steps)
    lf.training.train(model, A(images), images, recipe=recipe, seed=options.seed)
    with torch.no_grad():
        report("FBP", A.fbp(A(truth)), truth)
        report("primal-dual", model(A(truth)), truth)
