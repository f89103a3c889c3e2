"""A small iRadonMap: a detector network, the filter, backprojection, and an image network."""

from functools import partial

from common import LAYERS, WATER, Residual, arguments, compare
from torch import Tensor, nn

import linfbp_triton as lf


class IRadonMap(nn.Module):
    def __init__(self, geom: lf.Geometry, layer: str, width: int = 16, depth: int = 4) -> None:
        super().__init__()
        self.geom = geom
        self.along_detector = Residual(1, width, 3, kernel=(1, 5))
        self.on_image = Residual(1, width, depth)
        self.backproject = LAYERS[layer](geom)  # the one line that changes

    def forward(self, sinograms: Tensor) -> Tensor:
        """(N, views, bins) -> (N, H, W)."""
        restored = self.along_detector(sinograms[:, None])
        image = self.backproject(lf.filter_sinogram(restored, self.geom))
        return WATER * self.on_image(image / WATER)[:, 0]


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--width", type=int, default=16)
    parser.add_argument("--depth", type=int, default=4)
    options = parser.parse_args()
    compare(partial(IRadonMap, width=options.width, depth=options.depth), options)
