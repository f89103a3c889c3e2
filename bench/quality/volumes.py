"""The shipped models against FDK on clinical volumes: python -m bench.quality.volumes."""

from collections.abc import Iterator

import numpy as np
import torch

import linfbp_triton as lf

from . import clinical
from .results import report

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


@torch.no_grad()
def rows() -> Iterator[dict[str, str]]:
    for path in sorted((clinical.data_folder() / "volumes").glob("*.npz")):
        file = np.load(path)
        truth = lf.hu_to_attenuation(torch.from_numpy(file["hu"]).float())
        geom = scanner(truth.shape, float(np.mean(file["spacing_mm"])))
        projections = lf.project(truth, geom)
        # FDK is not exact near the volume's cut ends.
        scored = clinical.body(truth)
        scored[: len(truth) // 4] = scored[-len(truth) // 4 :] = False
        plain, *others = (
            lf.metrics.psnr(image[scored][None], truth[scored][None])
            for image in (
                lf.fbp(projections, geom),
                lf.load_pretrained(geom)(projections),
                lf.load_pretrained(geom, refine=True)(projections),
            )
        )
        yield {
            "Volume": path.stem,
            "Shape": " x ".join(map(str, truth.shape)),
            "FDK": f"{plain:.2f}",
            "One pass": f"{others[0] - plain:+.2f}",
            "Refined": f"{others[1] - plain:+.2f}",
        }


if __name__ == "__main__":
    report("volumes", {"Cone beam": rows()})
