"""The shipped model against FDK on clinical volumes: python -m bench.quality.volumes."""

from collections.abc import Iterator

import numpy as np
import scipy.ndimage
import torch

import linfbp_triton as lf

from ..tables import markdown
from . import clinical

VIEWS = 100


def scanner(shape: tuple[int, ...], voxel: float) -> lf.ConeBeam:
    """The standard one, with bins as much coarser as the voxels, and rows to see all of them."""
    fan = lf.standard_geometry(VIEWS, shape[-1])
    radius, distance = fan.source_to_origin, fan.source_to_detector
    width, nearest = voxel * fan.bin_width / fan.pixel_size, radius - shape[-1] * voxel / 2
    return lf.ConeBeam(
        image_shape=shape,
        pixel_size=voxel,
        angles=VIEWS,
        n_rows=round(shape[0] * voxel * distance / nearest / width),
        n_bins=fan.n_bins,
        bin_width=width,
        source_to_origin=radius,
        source_to_detector=distance,
    )


def body(hu: np.ndarray) -> np.ndarray:
    return scipy.ndimage.binary_fill_holes(scipy.ndimage.binary_opening(hu > -500, iterations=3))


@torch.no_grad()
def rows() -> Iterator[dict[str, str]]:
    for path in sorted((clinical.data_folder() / "volumes").glob("*.npz")):
        file = np.load(path)
        truth = lf.hu_to_attenuation(torch.from_numpy(file["hu"]).float())
        geom = scanner(truth.shape, float(np.mean(file["spacing_mm"])))
        projections = lf.project(truth, geom)
        plain, learned = lf.fbp(projections, geom), lf.load_pretrained(geom)(projections)
        # FDK is not exact near the volume's cut ends.
        middle = torch.zeros(truth.shape, dtype=torch.bool)
        middle[len(truth) // 4 : -len(truth) // 4] = True
        in_body = torch.from_numpy(np.stack([body(hu) for hu in file["hu"]]))
        row = {"Volume": path.stem, "Shape": " x ".join(map(str, truth.shape))}
        regions = {
            "Whole": torch.ones_like(middle),
            "Middle half": middle,
            "Its body": middle & in_body,
        }
        for name, mask in regions.items():
            before, after = (
                lf.metrics.psnr(x[mask][None], truth[mask][None]) for x in (plain, learned)
            )
            row[name] = f"{before:.2f} {after - before:+.2f}"
        yield row


if __name__ == "__main__":
    print(markdown(rows()))
