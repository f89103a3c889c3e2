"""Fourier FBP of large parallel stacks, beside linear FBP and the same method through FINUFFT."""

import dataclasses
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
import torch

import linfbp_triton as lf

from ..tables import markdown
from .peers import load
from .timing import Call, median_seconds, peak_bytes

SIZES, SLICES = ((512, 720), (2048, 1500)), 8
_COMMAND_SLICES = 256
_PADDING, _TOLERANCE, _OVERSAMPLING = 1.5, 1e-3, 1.25


def geometry(side: int, views: int) -> lf.ParallelBeam:
    return lf.ParallelBeam(
        image_shape=side, pixel_size=1, angles=views, n_bins=side, bin_width=1, detector_offset=0.3
    )


def _finufft_call(sinograms: torch.Tensor, geom: lf.ParallelBeam) -> Call | None:
    """None without FINUFFT. Its plan is made once, and two slices share each transform."""
    if (finufft := load("finufft")) is None:
        return None
    period, side = round(_PADDING * geom.n_bins), geom.image_shape[0]
    radii = 2 * np.pi * np.fft.fftfreq(period)
    down, across = (np.outer(f(geom.angles), radii) for f in (lambda a: -np.sin(a), np.cos))
    phases = radii * ((geom.n_bins - 1) / 2 - geom.detector_offset) + (down + across) / 2
    factors = np.abs(radii) / (2 * period * geom.n_views) * np.exp(1j * phases)
    factors = torch.from_numpy(factors.astype(np.complex64))
    plan = finufft.Plan(
        1,
        (side, side),
        eps=_TOLERANCE,
        isign=1,
        dtype="complex64",
        upsampfac=_OVERSAMPLING,
        nthreads=torch.get_num_threads(),
    )
    plan.setpts(*(x.ravel().astype(np.float32) for x in (down, across)))

    def reconstruct() -> np.ndarray:
        images = np.empty((len(sinograms), side, side), np.float32)
        for k in range(0, len(sinograms), 2):
            spectra = torch.fft.fft(torch.complex(*sinograms[k : k + 2]), period).mul_(factors)
            pair = plan.execute(spectra.numpy().ravel())
            images[k], images[k + 1] = pair.real, pair.imag
        return images

    return reconstruct


def report(device: str, rounds: int) -> str:
    rows = []
    for side, views in SIZES:
        geom = geometry(side, views)
        sinograms = lf.project(lf.chest_phantom(side).to(device), geom).repeat(SLICES, 1, 1)
        calls = {x: partial(lf.fbp, sinograms, geom, interpolation=x) for x in ("linear", "sinc")}
        if device == "cpu" and (peer := _finufft_call(sinograms, geom)):
            calls["FINUFFT"] = peer
        seconds, peak = median_seconds(calls, device, rounds), peak_bytes(calls["sinc"], device)
        row = {"Image": f"{side}²", "Views": views}
        row |= {f"{name}, ms a slice": f"{1e3 * x / SLICES:.3g}" for name, x in seconds.items()}
        row |= {f"Times {x}": f"{seconds[x] / seconds['sinc']:.1f}" for x in calls if x != "sinc"}
        rows.append(row | {"Peak MB": "" if peak is None else f"{peak / 1e6:.0f}"})
    return f"Stacks of {SLICES}, {device}, medians of {rounds} rounds\n\n{markdown(rows)}"


def _write_counts(path: Path, sinogram: torch.Tensor, geom: lf.ParallelBeam) -> None:
    counts = np.random.default_rng(0).poisson(2e4 * (-2 * sinogram / sinogram.max()).exp().numpy())
    frames = _COMMAND_SLICES, geom.n_bins
    with h5py.File(path, "w") as file:
        file["exchange/data"] = np.repeat(counts[:, None].astype(np.uint16), frames[0], axis=1)
        file["exchange/data_white"] = np.full((10, *frames), 2e4, np.uint16)
        file["exchange/data_dark"] = np.zeros((10, *frames), np.uint16)
        file["exchange/theta"] = np.degrees(geom.angles)


def command_report(device: str, rounds: int) -> str:
    """Time `linfbp reconstruct` from its start to its exit, beside `fbp` of as many slices."""
    geom = dataclasses.replace(geometry(*SIZES[-1]), detector_offset=0.0)
    sinogram = lf.project(lf.chest_phantom(geom.n_bins), geom)
    stack = sinogram.repeat(SLICES, 1, 1).to(device)
    with TemporaryDirectory() as folder:
        _write_counts(Path(folder, "scan.h5"), sinogram, geom)
        flags = f"--beam parallel --interpolation sinc --overwrite --device {device}".split()
        command = [sys.executable, "-m", "linfbp_triton", "reconstruct", "scan.h5", "out.npy"]
        calls = {
            "command": partial(
                subprocess.run, command + flags, cwd=folder, check=True, capture_output=True
            ),
            "fbp": partial(lf.fbp, stack, geom, interpolation="sinc"),
        }
        seconds = median_seconds(calls, device, rounds)
    whole, own = seconds["command"] / _COMMAND_SLICES, seconds["fbp"] / SLICES
    return (
        f"linfbp reconstruct on {_COMMAND_SLICES} slices of counts, {device}: "
        f"{1e3 * whole:.0f} ms a slice, or {whole / own:.2f} times the {1e3 * own:.0f} ms of fbp"
    )
