"""What share of a small faint lesion's contrast a method keeps."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

import linfbp_triton as lf

from . import clinical
from .methods import Method, run

DIAMETER, CONTRAST = 5.0, 30.0  # mm and HU
_MOST_A_SLICE, _LEAST_APART = 6, 40  # pixels, for the latter
_SOFT_TISSUE, _MARGIN = (-30, 200), 7  # HU, and pixels of it on every side


def _discs(image: Tensor, radius: float, rng: np.random.Generator) -> Tensor:
    """The share of each pixel that lies in one of a few discs in soft tissue."""
    hu = ndimage.gaussian_filter(lf.attenuation_to_hu(image).numpy(), 2)
    soft = ndimage.binary_erosion((hu > _SOFT_TISSUE[0]) & (hu < _SOFT_TISSUE[1]), None, _MARGIN)
    rows, columns = np.indices(image.shape)
    shares = np.zeros(image.shape, np.float32)
    for _ in range(_MOST_A_SLICE):
        if soft.any():
            row, column = rng.choice(np.argwhere(soft))
            distance = np.hypot(rows - row, columns - column)
            shares += np.clip(radius + 0.5 - distance, 0, 1)
            soft &= distance > _LEAST_APART
    return torch.from_numpy(shares)


def kept_contrast(method: Method, truth: Tensor, geom: lf.FanBeam, dose: str) -> list[float]:
    """For each lesion: what it adds to the image within it, over what it adds to the truth.

    Both scans have the same noise, so this is the response to a lesion, and not its visibility.
    """
    rng = np.random.default_rng(0)
    shares = torch.stack([_discs(image, DIAMETER / 2 / geom.pixel_size, rng) for image in truth])
    lesions = shares * lf.hu_to_attenuation(torch.tensor(CONTRAST - 1000))
    sinograms = clinical.scanned(truth, geom, dose == "low")
    added = clinical.astra_sinograms(lesions, geom)
    change = run(method, sinograms + added, geom, dose) - run(method, sinograms, geom, dose)
    kept = []
    for share, found, true in zip(shares.numpy(), change.numpy(), lesions.numpy(), strict=True):
        labels, count = ndimage.label(share)
        sums = (ndimage.sum_labels(share * x, labels, 1 + np.arange(count)) for x in (found, true))
        kept += np.divide(*sums).tolist()
    return kept
