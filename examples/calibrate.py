"""Calibrate a scan from its sinogram alone, by the gradient with respect to the geometry.

Only in the right geometry does projecting the FBP image give the sinogram back. L-BFGS minimises
that misfit, blurred at first so that it has one wide valley, and sharp in the end.

By default it calibrates simulated fan-beam scans. --cylinder takes a measured cone-beam scan.
"""

import argparse
import dataclasses
import math
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

import linfbp_triton as lf


def blurred(sinogram: Tensor, sigma: float) -> Tensor:
    length = 2 * sinogram.shape[-1]
    gains = torch.exp(-2 * (torch.pi * sigma * torch.fft.rfftfreq(length)) ** 2)
    return torch.fft.irfft(torch.fft.rfft(sinogram, length) * gains)[..., : sinogram.shape[-1]]


def calibrate(
    sinogram: Tensor,
    geom: lf.Geometry,
    vectors_of: Callable[[Tensor], Tensor],
    count: int,
    rows: slice = slice(None),
    blurs: tuple[float, ...] = (8, 4, 2, 1),
) -> Tensor:
    """The `count` numbers, from zero, for which `vectors_of` explains these rows best."""
    values = torch.zeros(count, dtype=torch.float64, requires_grad=True)
    for sigma in blurs:
        target = blurred(sinogram, sigma)
        optimizer = torch.optim.LBFGS(
            [values], max_iter=20, tolerance_change=1e-6, line_search_fn="strong_wolfe"
        )

        def misfit(target: Tensor = target) -> Tensor:
            vectors, values.grad = vectors_of(values), None
            again = lf.project(lf.fbp(target, geom, vectors=vectors), geom, vectors=vectors)
            loss = (again - target)[rows].square().sum().log()
            loss.backward()
            return loss

        optimizer.step(misfit)
    return values.detach()


def recover_offset(image: Tensor, geom: lf.FanBeam, bins: float = 3.3) -> None:
    def vectors_of(offset: Tensor) -> Tensor:
        return geom.to_vectors(detector_offset=offset * geom.bin_width)

    found = calibrate(measure(image, geom, vectors_of(torch.tensor(bins))), geom, vectors_of, 1)
    print(f"Offset: {float(found):.3f} bins for {bins}, off by {abs(float(found) - bins):.3f} bins")


def recover_shifts(image: Tensor, geom: lf.FanBeam, spread: float = 1.5) -> None:
    """In each view, the object has moved sideways by a random number of pixels."""
    angles = torch.tensor(geom.angles)
    sideways = torch.stack([angles.cos(), angles.sin()], 1)
    # The source and the detector's centre move; the step between bins does not.
    one_pixel = geom.pixel_size * torch.cat([sideways, sideways, 0 * sideways], 1)

    def vectors_of(shifts: Tensor) -> Tensor:
        # Moving the object as a whole gives another consistent scan, so that part is ruled out.
        return geom.to_vectors() + without_translation(shifts)[:, None] * one_pixel

    def without_translation(shifts: Tensor) -> Tensor:
        return shifts - sideways @ (sideways.T @ shifts) * (2 / len(shifts))

    truth = spread * torch.randn(geom.n_views, dtype=torch.float64)
    found = calibrate(measure(image, geom, vectors_of(truth)), geom, vectors_of, geom.n_views)
    miss = without_translation(found - truth).square().mean().sqrt()
    print(f"Shifts: {spread} pixels at random, off by {miss:.3f} pixels (root mean square)")


def recover_offset_and_roll(folder: Path, step: int) -> None:
    """Of the scan that cylinder.toml describes, from one in `step` views at half the resolution."""
    fitted = lf.io.read_geometry(Path(__file__).with_name("cylinder.toml"))
    projections, _ = lf.io.read_sinograms(folder, air=47000, horizontal_axis=True)
    # A window of three keeps the middle of the 175 pixels in the middle.
    coarse = torch.nn.functional.avg_pool2d(projections[:, ::step].transpose(0, 1), 3, 2).transpose(
        0, 1
    )
    sizes = dict.fromkeys(("bin_width", "row_height"), 2 * fitted.bin_width)
    sizes |= {"n_rows": 87, "n_bins": 87, "image_shape": 87, "pixel_size": 1, "slice_thickness": 1}
    geom = dataclasses.replace(fitted[::step], detector_offset=0, detector_roll=0, **sizes)

    def vectors_of(values: Tensor) -> Tensor:
        return geom.to_vectors(detector_offset=values[0], detector_roll=values[1].deg2rad())

    # The outer rows see parts of the object that lie beyond the volume.
    offset, roll = calibrate(coarse, geom, vectors_of, 2, slice(14, -14), blurs=(1,))
    print(f"Offset: {offset:.3f} mm for {fitted.detector_offset}")
    print(f"Roll: {roll:.3f} degrees for {math.degrees(fitted.detector_roll):.2f}")


def measure(image: Tensor, geom: lf.FanBeam, vectors: Tensor) -> Tensor:
    """From pixels of half the size, so that the fit cannot rely on its own projector's grid."""
    fine = lf.VectorGeometry(
        image_shape=image.shape,
        pixel_size=geom.pixel_size / 2,
        n_bins=geom.n_bins,
        vectors=vectors,
        beam="fan",
    )
    return lf.simulate_low_dose(lf.project(image, fine), 1e6, seed=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--views", type=int, default=180)
    parser.add_argument("--cylinder", type=Path, metavar="FOLDER", help="its 360 projections")
    options = parser.parse_args()
    torch.manual_seed(0)
    if options.cylinder:
        recover_offset_and_roll(options.cylinder, max(360 // options.views, 1))
    else:
        scanner = lf.standard_geometry(options.views, options.size)
        phantom = lf.chest_phantom(2 * options.size)
        recover_offset(phantom, scanner)
        recover_shifts(phantom, scanner)
