"""The paper's LBM baseline, a learnable weight for each pixel and view, beside LInFBP's layers."""

import torch
from common import LAYERS, arguments, compare
from torch import Tensor, nn

import linfbp_triton as lf


class WeightedViews(nn.Module):
    """Backprojection that weights the view-by-view tensor before it sums it."""

    def __init__(self, geom: lf.Geometry) -> None:
        super().__init__()
        self.geom = geom
        self.offsets = nn.Parameter(torch.zeros(geom.n_views, *geom.image_shape))

    def forward(self, filtered: Tensor) -> Tensor:
        views = lf.backproject_views(filtered.unsqueeze(-3), self.geom)
        # Adam moves all of a pixel's weights at once, so each must move less than a network's.
        return (views * (1 + self.offsets / 10)).sum(-3)


class FilteredBackprojection(nn.Module):
    def __init__(self, geom: lf.Geometry, layer: str) -> None:
        super().__init__()
        self.geom = geom
        self.backproject = (LAYERS | {"lbm": WeightedViews})[layer](
            geom
        )  # the one line that changes

    def forward(self, sinograms: Tensor) -> Tensor:
        return self.backproject(lf.filter_sinogram(sinograms, self.geom))


if __name__ == "__main__":
    compare(FilteredBackprojection, arguments(__doc__, ("lbm", "fourier", "linear")).parse_args())
