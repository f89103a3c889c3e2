"""The adapter against torch-radon's formulas, which are written out here in NumPy."""

import copy
import pickle

import numpy as np
import pytest
import torch

import linfbp_triton as lf
import linfbp_triton.adapters.torch_radon as torch_radon
from linfbp_triton.adapters.torch_radon import scans
from linfbp_triton.ops import backends

from ..helpers import BACKENDS, error

UNEVEN = np.array([0.25, 1.0, 2.5, 2.75, 5.0])
EVEN = np.linspace(0, 2 * np.pi, 9)  # it repeats its first view


def places(shape, voxel=1.0, center=(0, 0)):
    y, x = ((np.arange(n) - (n - 1) / 2) * voxel for n in shape)
    return np.broadcast_arrays(x + center[0], y[:, None] + center[1])


def backprojection(sinogram, angles, x, y, spacing, source=None, beyond=None):
    bins, image = np.arange(-1, sinogram.shape[1] + 1) - (sinogram.shape[1] - 1) / 2, 0
    for view, angle in zip(sinogram.numpy(), angles, strict=True):
        cos, sin = np.cos(angle), np.sin(angle)
        m = 1 if source is None else (source + beyond) / (source - x * sin - y * cos)
        image += m * np.interp(m * (x * cos - y * sin) / spacing, bins, np.pad(view, 1))
    return image / spacing


def sized(*shape, **options):
    volume = torch_radon.Volume2D(**options)
    volume.set_size(*shape)
    return volume


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("angles", [UNEVEN, EVEN], ids=["uneven", "even"])
def test_backprojection_follows_the_formula(angles, backend, monkeypatch):
    device = "cuda" if backend == "triton" and torch.cuda.is_available() else "cpu"
    monkeypatch.setattr(backends, "choose_backend", lambda *_: backend)
    volume = sized(9, 12, center=(1.5, -2), voxel_size=(0.75, 0.75))
    square, moved = places((10, 10)), places((9, 12), 0.75, (1.5, -2))
    for radon, grid, lengths in (
        (torch_radon.Radon(10, angles, 14, 1.3), square, [1.3]),
        (torch_radon.RadonFanbeam(10, angles, 20, det_count=14), square, [2, 20, 20]),
        (torch_radon.RadonFanbeam(10, angles, 20, 5, 14), square, [1.25, 20, 5]),
        (torch_radon.ParallelBeam(14, angles, volume=volume), moved, [1]),
        (torch_radon.FanBeam(14, angles, det_spacing=1.7, volume=volume), moved, [1.7, 14, 14]),
    ):
        y = torch.randn(len(angles), 14)
        assert (
            error(radon.backward(y.to(device)), backprojection(y, angles, *grid, *lengths)) < 1e-4
        )


def test_projections_are_line_integrals():
    x, y = places((60, 50), 0.5, (2, -1))
    blob = torch.tensor(np.exp(-((x - 4) ** 2 + (y + 3) ** 2) / 16))
    radon = torch_radon.FanBeam(
        70, (0, 6, 7), 50, 30, 0.9, sized(1, 1, center=(2, -1), voxel_size=(0.5, 0.5))
    )
    angles, u = np.arange(7)[:, None] * 6 / 7, (np.arange(70) - 34.5) * 0.9
    side, depth = (
        4 * np.cos(angles) + 3 * np.sin(angles),
        50 - 4 * np.sin(angles) + 3 * np.cos(angles),
    )
    miss = (u * depth - 80 * side) / np.hypot(u, 80)
    assert error(radon.forward(blob), 4 * np.sqrt(np.pi) * np.exp(-(miss**2) / 16)) < 0.006
    assert radon.volume.shape() == (60, 50)


@pytest.mark.parametrize(
    ("name", "window"),
    [
        ("Ram-Lak", np.ones_like),
        ("shepp-logan", np.sinc),
        ("cosine", lambda f: np.cos(np.pi * f)),
        ("HANN", lambda f: np.cos(np.pi * f) ** 2),
        ("hamming", lambda f: 0.08 + 0.92 * np.cos(np.pi * f) ** 2),
    ],
)
@pytest.mark.parametrize(("bins", "length"), [(9, 64), (64, 128), (65, 256)])
def test_each_filter(name, window, bins, length):
    lags, y = np.fft.fftfreq(length, 1 / length), torch.randn(2, 1, 7, bins)
    kernel = np.where(lags % 2, -1 / (np.pi * np.maximum(abs(lags), 1)) ** 2, (lags == 0) / 4)
    gains = np.fft.fft(kernel) * window(np.fft.fftfreq(length)) * np.pi / 7
    expected = np.fft.ifft(np.fft.fft(y.numpy(), length) * gains).real[..., :bins]
    assert error(torch_radon.Radon(8, UNEVEN).filter_sinogram(y, name), expected) < 1e-5


def test_fbp_as_published_networks_write_it():
    radon = torch_radon.RadonFanbeam(64, np.linspace(0, 2 * np.pi, 180, False), 1075, det_count=96)
    truth = lf.chest_phantom(64).expand(2, 1, -1, -1)
    image = radon.backprojection(radon.filter_sinogram(radon.forward(truth), "ram-lak"))
    assert lf.metrics.psnr(image, truth).min() > 25


def test_clip_to_circle_restricts_both_directions():
    plain, clipped = (torch_radon.Radon(12, UNEVEN, 8, 2.0, clip) for clip in (False, True))
    inside, x, y = (
        torch.tensor(np.hypot(*places((12, 12))) <= 4),
        torch.rand(12, 12),
        torch.rand(5, 8),
    )
    assert torch.equal(clipped.forward(x), plain.forward(x * inside))
    assert torch.equal(clipped.backward(y), plain.backward(y) * inside)


def test_new_angles_and_new_objects_build_no_new_geometry(monkeypatch):
    radon, x = torch_radon.FanBeam(20, UNEVEN), torch.rand(10, 10)
    radon.forward(x)
    monkeypatch.setattr(scans, "SummedFan", None)
    for angles in torch.rand(3, 5):
        assert torch.equal(radon.forward(x, angles), torch_radon.FanBeam(20, angles).forward(x))
        assert not torch.equal(radon.forward(x, angles), radon.forward(x))
    monkeypatch.undo()
    assert radon.backward(radon.forward(x, [0.1, 0.2]), [0.1, 0.2], sized(3, 4)).shape == (3, 4)


def test_attributes_types_gradients_and_compilation():
    radon, x = torch_radon.RadonFanbeam(6, UNEVEN, 20, clip_to_circle=True), torch.rand(2, 6, 6)
    assert (radon.det_count, radon.det_spacing, radon.det_distance) == (6, 2, 20)
    assert radon.angles.tolist() == (-UNEVEN).tolist()

    def there_and_back(x, radon=radon):
        return radon.backward(radon.filter_sinogram(radon.forward(x)))

    assert there_and_back(x.half()).dtype == torch.float16
    assert torch.autograd.gradcheck(there_and_back, x.double().requires_grad_())
    for other in (copy.deepcopy(radon), pickle.loads(pickle.dumps(radon))):
        assert torch.equal(there_and_back(x, other), there_and_back(x))
    compiled = torch.compile(there_and_back, fullgraph=True, backend="aot_eager")
    assert error(compiled(x), there_and_back(x)) < 1e-5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: torch_radon.Radon(4, UNEVEN).filter_sinogram(torch.ones(5, 4), "rmp"), "rmp"),
        (lambda: torch_radon.Volume2D(voxel_size=(0.7, 1.3)), "square"),
        (lambda: torch_radon.FanBeam(8, UNEVEN).backward(torch.ones(5, 8)), "set_size"),
        (lambda: torch_radon.Radon(4, UNEVEN).forward(torch.ones(4, 5)), "resolution"),
        (lambda: torch_radon.Radon(4, UNEVEN).backward(torch.ones(4, 4)), "angles"),
        (lambda: torch_radon.Radon(4, 90), "angles"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
