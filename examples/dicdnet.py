"""A small DICDNet: FBP = image + dictionary * sparse maps, solved by unrolled proximal steps."""

from functools import partial

import torch
from common import LAYERS, WATER, Residual, arguments, compare
from torch import Tensor, nn

import linfbp_triton as lf

ATOM_SIDE = 5


class Stage(nn.Module):
    """For the maps, then the image: a gradient step on ‖artefacts + image - FBP‖², and a prox."""

    def __init__(self, atoms: int) -> None:
        super().__init__()
        self.step_sizes = nn.Parameter(torch.tensor([0.5, 0.5]))
        self.maps_prox = Residual(atoms, atoms, 2)
        self.image_prox = Residual(1, atoms, 3)

    def forward(
        self, fbp: Tensor, image: Tensor, maps: Tensor, dictionary: Tensor
    ) -> tuple[Tensor, Tensor]:
        def misfit(maps: Tensor) -> Tensor:
            return nn.functional.conv2d(maps, dictionary, padding=ATOM_SIDE // 2) + image - fbp

        gradient = nn.functional.conv_transpose2d(misfit(maps), dictionary, padding=ATOM_SIDE // 2)
        maps = self.maps_prox(maps - self.step_sizes[0] * gradient)
        return self.image_prox(image - self.step_sizes[1] * misfit(maps)), maps


class DICDNet(nn.Module):
    def __init__(self, geom: lf.Geometry, layer: str, atoms: int = 8, stages: int = 2) -> None:
        super().__init__()
        self.geom = geom
        self.dictionary = nn.Parameter(torch.randn(1, atoms, ATOM_SIDE, ATOM_SIDE))
        self.first_guess = Residual(1, atoms, 3)
        self.stages = nn.ModuleList(Stage(atoms) for _ in range(stages))
        self.backproject = LAYERS[layer](geom)  # the one line that changes

    def forward(self, sinograms: Tensor) -> Tensor:
        """(N, views, bins) -> (N, H, W)."""
        fbp = self.backproject(lf.filter_sinogram(sinograms, self.geom))[:, None] / WATER
        dictionary = self.dictionary / self.dictionary.norm()  # keeps the gradient steps stable
        image, maps = (
            self.first_guess(fbp),
            torch.zeros_like(fbp).repeat(1, dictionary.shape[1], 1, 1),
        )
        for stage in self.stages:
            image, maps = stage(fbp, image, maps, dictionary)
        return WATER * image[:, 0]


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--atoms", type=int, default=8)
    parser.add_argument("--stages", type=int, default=2)
    options = parser.parse_args()
    compare(partial(DICDNet, atoms=options.atoms, stages=options.stages), options)
