"""A small MoDL: a denoiser and a fit to the data take turns. Each sample has its own views."""

import torch
from common import WATER, Residual, arguments, report, slices
from torch import Tensor, nn

import linfbp_triton as lf

ALL_VIEWS, BATCH = 360, 2


class MoDL(nn.Module):
    def __init__(self, A: lf.Projector, stages: int = 3) -> None:
        super().__init__()
        self.A, self.stages, self.denoiser = A, stages, Residual(1, 16, 4)
        self.log_weight = nn.Parameter(torch.tensor(8.0))

    def forward(self, y: Tensor, views: Tensor) -> Tensor:
        """(N, 1, V, bins) and (N, V) -> (N, 1, H, W)."""
        x = self.A.fbp(y, views=views)
        for _ in range(self.stages):
            x = self.A.prox(self.denoiser(x), y, self.log_weight.exp(), iterations=6, views=views)
        return x


def random_views(batch: Tensor, count: int) -> Tensor:
    return torch.rand(len(batch), ALL_VIEWS).argsort()[:, :count]


if __name__ == "__main__":
    options = arguments(__doc__, layers=(), steps=100).parse_args()
    torch.manual_seed(options.seed)
    images, truth = (x[:, None] / WATER for x in slices(options))
    A = lf.Projector(lf.standard_geometry(ALL_VIEWS, options.size), normalize=True)
    model = MoDL(A).to(options.device)
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    for _ in range(options.steps):
        batch = images[torch.randint(len(images), (BATCH,))]
        views = random_views(batch, options.views)
        optimizer.zero_grad()
        (model(A(batch, views=views), views) - batch).square().mean().log().backward()
        optimizer.step()
    with torch.no_grad():
        views = random_views(truth, options.views)
        y = A(truth, views=views)
        report("FBP", A.fbp(y, views=views), truth)
        report("MoDL", model(y, views), truth)
