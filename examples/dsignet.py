"""A small DSigNet: fold the sinogram, backproject four at half the size, and unfold the image."""

import dataclasses
from functools import partial

from common import LAYERS, WATER, Residual, arguments, compare
from torch import Tensor, nn

import linfbp_triton as lf

FOLD = 2  # views, bins or pixels a side that become channels


def halved(geom: lf.FanBeam) -> lf.FanBeam:
    """Each view, bin and pixel lies in the middle of those that it stands for."""
    if any(size % FOLD for size in (*geom.sinogram_shape, *geom.image_shape)):
        raise ValueError(f"views, bins and the image's sides must be even, got {geom}")
    return dataclasses.replace(
        geom,
        angles=geom.angles.reshape(-1, FOLD).mean(1),
        n_bins=geom.n_bins // FOLD,
        bin_width=geom.bin_width * FOLD,
        image_shape=[side // FOLD for side in geom.image_shape],
        pixel_size=geom.pixel_size * FOLD,
    )


class DSigNet(nn.Module):
    """It is given the ramp filter, which so small a network could not learn."""

    def __init__(self, geom: lf.FanBeam, layer: str, width: int = 16, blocks: int = 2) -> None:
        super().__init__()
        self.on_sinogram, self.on_image = (
            nn.Sequential(*(Residual(FOLD**2, width, 3) for _ in range(blocks))) for _ in range(2)
        )
        self.backproject = LAYERS[layer](halved(geom))  # the one line that changes
        self.geom = geom

    def move_to(self, geom: lf.FanBeam) -> None:
        self.geom, self.backproject.geom = geom, halved(geom)

    def forward(self, sinograms: Tensor) -> Tensor:
        """(N, views, bins) -> (N, H, W)."""
        filtered = lf.filter_sinogram(sinograms[:, None], self.geom) / WATER
        images = self.backproject(self.on_sinogram(nn.functional.pixel_unshuffle(filtered, FOLD)))
        smooth = nn.functional.interpolate(images.mean(1, True), scale_factor=FOLD, mode="bicubic")
        detail = nn.functional.pixel_shuffle(self.on_image(images) - images, FOLD)
        return WATER * (smooth + detail)[:, 0]


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--width", type=int, default=16)
    parser.add_argument("--blocks", type=int, default=2)
    options = parser.parse_args()
    compare(partial(DSigNet, width=options.width, blocks=options.blocks), options)
