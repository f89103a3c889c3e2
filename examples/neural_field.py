"""A neural field: a network from places to attenuation, fitted to one sinogram along its rays."""

import torch
from common import WATER, arguments, report, slices
from torch import Tensor, nn

import linfbp_triton as lf

RAYS, WIDTH = 96, 64


class Field(nn.Module):
    """It maps (..., 2) places to attenuation, which is zero outside a square of this side."""

    def __init__(self, side: float, cycles: float) -> None:
        super().__init__()
        self.side, self.frequencies = side, nn.Buffer(torch.randn(2, WIDTH) * cycles / side)
        self.layers = nn.Sequential(
            *(nn.Linear(2 * WIDTH, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU()),
            *(nn.Linear(WIDTH, 1), nn.Softplus()),
        )

    def forward(self, places: Tensor) -> Tensor:
        phases = 2 * torch.pi * places @ self.frequencies
        values = self.layers(torch.cat([phases.sin(), phases.cos()], -1))[..., 0]
        return WATER * values * (places.abs().amax(-1) < self.side / 2)


def fit(field: Field, sinogram: Tensor, geom: lf.Geometry, steps: int) -> None:
    """Each step integrates the field along a few rays, at about one random place in each pixel."""
    points, directions = (x.flatten(0, -2).to(sinogram) for x in geom.rays())
    middles = points - (points * directions).sum(-1, keepdim=True) * directions
    half = field.side / 2**0.5
    starts = torch.arange(-half, half, geom.pixel_size, device=sinogram.device)[:, None]
    optimizer = torch.optim.Adam(field.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-2, steps)
    for _ in range(steps):
        rays = torch.randint(len(points), (RAYS,))
        depths = starts + geom.pixel_size * torch.rand_like(middles[rays, None, :1])
        values = field(middles[rays, None] + depths * directions[rays, None])
        optimizer.zero_grad()
        (geom.pixel_size * values.sum(1) - sinogram.flatten()[rays]).square().mean().backward()
        optimizer.step()
        schedule.step()


if __name__ == "__main__":
    options = arguments(__doc__, layers=(), steps=1000).parse_args()
    torch.manual_seed(options.seed)
    geom, truth = lf.standard_geometry(options.views, options.size), slices(options)[1][0]
    sinogram = lf.project(truth, geom)
    field = Field(options.size * geom.pixel_size, cycles=options.size / 20).to(options.device)
    fit(field, sinogram, geom, options.steps)
    x = (torch.arange(options.size).to(truth) - (options.size - 1) / 2) * geom.pixel_size
    report("FBP", lf.fbp(sinogram, geom), truth)
    report("neural field", field(torch.stack(torch.meshgrid(x, -x, indexing="xy"), -1)), truth)
