import importlib.util
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from packaging.version import Version

import linfbp_triton as lf

ROOT = Path(__file__).parent.parent
needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")
KERNELS = ["cpu", pytest.param("triton", marks=needs_triton)]
BACKENDS = [*KERNELS, "reference"]
DISC = (15.0, 8.0, 8.0)  # x, y, radius


def fan(**changes):
    defaults = {
        "image_shape": (64, 64),
        "pixel_size": 1.0,
        "angles": 90,
        "n_bins": 128,
        "bin_width": 2.0,
        "source_to_origin": 100.0,
        "source_to_detector": 200.0,
    }
    return lf.FanBeam(**defaults | changes)


def parallel(**changes):
    defaults = {
        "image_shape": (64, 64),
        "pixel_size": 1.0,
        "angles": 90,
        "n_bins": 128,
        "bin_width": 1.0,
    }
    return lf.ParallelBeam(**defaults | changes)


def tiny(**changes):
    """No symmetry, and corners that miss the detector."""
    defaults = {
        "image_shape": (7, 5),
        "pixel_size": 1.3,
        "angles": [0.2, 1.5, 3.9],
        "n_bins": 6,
        "source_to_origin": 20.0,
        "source_to_detector": 33.0,
        "detector_offset": 0.7,
        "image_center": (0.4, -0.9),
    }
    return fan(**defaults | changes)


def vectors_of(geom):
    """ASTRA's vectors for a rotating scan, from its documented formulas."""
    axis, ray = np.exp(1j * geom.angles), 1j * np.exp(1j * geom.angles)
    first, centre = -ray, geom.detector_offset * axis
    if isinstance(geom, lf.FanBeam):
        first = -geom.source_to_origin * ray
        centre = centre + first + geom.source_to_detector * ray
    return np.stack([first, centre, geom.bin_width * axis], 1)


def from_vectors(like, vectors):
    return lf.VectorGeometry(
        image_shape=like.image_shape,
        pixel_size=like.pixel_size,
        n_bins=like.n_bins,
        image_center=like.image_center,
        vectors=np.ascontiguousarray(vectors).view(float),
        beam="fan" if isinstance(like, lf.FanBeam) else "parallel",
    )


def disc_sinogram(geom, disc=DISC):
    """Exact chord lengths."""
    x, y, radius = disc
    vectors = geom.vectors.copy().view(complex) if hasattr(geom, "vectors") else vectors_of(geom)
    first, centre, step = vectors.T[:, :, None]
    bins = np.arange(geom.n_bins) - (geom.n_bins - 1) / 2
    point = centre + bins * step
    if isinstance(geom, lf.ParallelBeam) or getattr(geom, "beam", "") == "parallel":
        direction = first
    elif getattr(geom, "detector", "") == "arc":
        gamma = (bins * geom.bin_width + geom.detector_offset) / geom.source_to_detector
        point, direction = first, -first * np.exp(-1j * gamma)
    else:
        direction = point - first
    miss = ((complex(x, y) - point) * direction.conj()).imag / np.abs(direction)
    return torch.from_numpy(2 * np.sqrt(np.maximum(radius**2 - miss**2, 0))).float()


def pixel_places(geom):
    rows, columns = (np.arange(n) - (n - 1) / 2 for n in geom.image_shape)
    return complex(*geom.image_center) + geom.pixel_size * (columns - 1j * rows[:, None])


def measure_disc(image, geom, disc=DISC):
    """The mean inside, and how far the centre is off, in pixels."""
    image, away = (
        image.detach().numpy(),
        (pixel_places(geom) - complex(*disc[:2])) / geom.pixel_size,
    )
    radius = disc[2] / geom.pixel_size
    near = np.abs(away) < radius + 2
    return image[np.abs(away) < radius - 2].mean(), abs(np.average(away[near], weights=image[near]))


def error(result, expected):
    result, expected = (torch.as_tensor(x).detach().cpu().double() for x in (result, expected))
    assert result.shape == expected.shape
    return float((result - expected).norm() / expected.norm().clamp(min=1e-300))


def on(backend, function, x, *arguments, **options):
    """Call on the backend, with the tensor on the GPU if the backend is Triton and there is one."""
    device = "cuda" if backend == "triton" and torch.cuda.is_available() else "cpu"
    return function(x.to(device), *arguments, backend=backend, **options).cpu()


def why_no_emulator():
    """Say why the emulator cannot run here, or return None if it can. This needs Triton."""
    if "LINFBP_TOOLS" not in os.environ:
        return "needs the ptxsim emulator: set LINFBP_TOOLS to the folder that holds it"
    if Version(importlib.import_module("triton").__version__) < Version("3.6"):
        return "the emulator needs Triton 3.6"
    return None


def skip_if_emulated(backend):
    """Spare Triton's slow interpreter a case that the emulator runs as compiled code."""
    if backend == "triton" and not torch.cuda.is_available() and not why_no_emulator():
        pytest.skip("make test-compiled runs this case in the emulator")


def astra_sinogram(astra, image, geom):
    projection, volume = geom.to_astra()
    kind = "line_fanflat" if "fan" in projection["type"] else "line"
    return torch.from_numpy(
        astra.create_sino(image.numpy(), astra.create_projector(kind, projection, volume))[1]
    )


def python(*arguments, cwd=ROOT, **environment):
    """Run Python and return what it prints. A variable given as None is removed."""
    environment = {"OMP_NUM_THREADS": 1} | environment  # the other test worker needs its core
    merged = {
        key: str(value) for key, value in (os.environ | environment).items() if value is not None
    }
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=merged,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def perturbed(model):
    """As if trained: an untrained network outputs zeros."""
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.03 * torch.randn_like(parameter)
    return model


def run_code_on(page, until="\0"):
    text = page.read_text(encoding="utf-8").partition(until)[0]
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    if "import astra" in code:
        pytest.importorskip("astra", reason="needs the astra extra")
    exec(compile(code, str(page), "exec"), names := {"__name__": "page"})
    return names
