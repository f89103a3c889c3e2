import csv
import socket
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch

import linfbp_triton as lf
from linfbp_kernels import cpu
from linfbp_triton._util import distributed
from linfbp_triton.cli import check
from linfbp_triton.io.writers.stacks import ImageStack

from ..helpers import disc_sinogram, error, parallel, python

GEOM = parallel(image_shape=(48, 48), angles=30, n_bins=48)
STACK = (disc_sinogram(GEOM, (5, 3, 9)) * torch.linspace(0.02, 0.06, 5)[:, None, None]).numpy()
FLAGS = "--beam parallel --views 30"


def write_exchange(path, dead=False):
    flat, dark = np.linspace(4000, 5000, 48) * np.ones((3, 5, 1)), np.full((2, 5, 48), 100.0)
    counts = 100 + (flat[0] - 100) * np.exp(-STACK.transpose(1, 0, 2))
    if dead:
        flat[:, :, 25] = counts[:, :, 25] = 100
        counts[3, :, 20] = 0
    with h5py.File(path, "w") as file:
        for name, array in {
            "data": counts,
            "data_white": flat,
            "data_dark": dark,
            "theta": np.arange(30) * 6.0,
        }.items():
            file[f"exchange/{name}"] = array


def write_matlab_hdf5(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["scan/sinogram"] = STACK.T


WRITERS = {
    "a.npy": lambda path: np.save(path, STACK),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(STACK.astype(">f8"))),
    "a.npz": lambda path: np.savez(path, angles=GEOM.angles, sinogram=STACK),
    "packed.npz": lambda path: np.savez_compressed(path, STACK),
    "a.tif": lambda path: tifffile.imwrite(path, STACK),
    "packed.TIFF": lambda path: tifffile.imwrite(path, STACK, compression="zlib"),
    "a.mat": lambda path: scipy.io.savemat(path, {"scan": {"sinogram": STACK, "note": "hello"}}),
    "v73.mat": write_matlab_hdf5,
    "a.h5": write_exchange,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_reconstructs_and_is_refused_when_truncated(linfbp, name):
    WRITERS[name](name)
    linfbp(f"reconstruct {name} out.npy {FLAGS}")
    assert error(np.load("out.npy"), lf.fbp(torch.from_numpy(STACK), GEOM)) < 1e-5
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    whole = Path(name).read_bytes()
    for kept in (0, 30, len(whole) // 2):
        Path(name).write_bytes(whole[:kept])
        message = linfbp(f"reconstruct {name} cut.npy {FLAGS}", fails=True)
        assert "truncated" in message
        assert message.count("\n") == 1
    assert sorted(path.name for path in Path().iterdir()) == sorted([name, "out.npy", "out.png"])


def test_dead_bins_and_angles_from_the_file(linfbp):
    write_exchange("a.h5", dead=True)
    assert "notice: a.h5 has dead bins" in linfbp("reconstruct a.h5 out.tif --beam parallel")
    bridged = torch.from_numpy(STACK.copy())
    bridged[:, :, 25] = (bridged[:, :, 24] + bridged[:, :, 26]) / 2
    bridged[:, 3, 20] = (bridged[:, 3, 19] + bridged[:, 3, 21]) / 2
    assert error(tifffile.imread("out.tif"), lf.fbp(bridged, GEOM)) < 1e-5


def test_one_sinogram_with_a_geometry_file_and_overrides(linfbp):
    np.save("a.npy", STACK[0].T)
    lf.io.write_geometry(GEOM, "scan.toml")
    linfbp(
        "reconstruct a.npy out.npy --geometry scan.toml --axes bv --image-shape 20 30 "
        "--axis-bin 23 --degree-range 174 0 --filter hann"
    )
    geom = parallel(image_shape=(20, 30), angles=GEOM.angles[::-1], n_bins=48, detector_offset=0.5)
    assert error(np.load("out.npy"), lf.fbp(torch.from_numpy(STACK[0]), geom, filter="hann")) < 1e-5


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"transposed.npy out.npy {FLAGS}", "looks transposed, so try --axes bv"),
        (f"two.npz out.npy {FLAGS}", "a (5, 30, 48), b (5, 30, 48); choose"),
        (f"two.npz out.npy {FLAGS} --dataset c", "no data set 'c'"),
        (f"pickled.npy out.npy {FLAGS}", "real numbers"),
        (f"missing.npy out.npy {FLAGS}", "does not exist"),
        ("a.npy out.npy --geometry typo.toml", "did you mean 'n_bins'"),
        ("a.npy out.npy", "--geometry"),
        ("a.npy out.npy --beam parallel", "number of views"),
        ("a.npy out.npy --beam fan --views 30", "needs bin_width, source_to_origin"),
        (f"a.npy out.jpg {FLAGS}", "must end in .npy"),
        (f"a.npy transposed.npy {FLAGS}", "pass --overwrite"),
        (f"a.npy a.npy {FLAGS} --overwrite", "must not be the input"),
        (f"a.npy out.npy {FLAGS} --model none.safetensors", "none.safetensors"),
        (f"a.npy out.npy {FLAGS} --method art", "'fbp', 'sirt', 'sart', 'cgls', 'tv'"),
        (f"a.npy out.npy {FLAGS} --method tv --model pretrained", "leave out --model"),
        (f"a.npy out.npy {FLAGS} --method tv --truncated", "leave out --truncated"),
        (f"a.npy out.npy {FLAGS} --method sirt --weight 2", "only to the method 'tv'"),
        (f"a.npy out.npy {FLAGS} --iterations 0", "leave out --iterations"),
        (f"a.npy out.npy {FLAGS} --model pretrained --filter hann", "leave out --filter"),
        (f"a.npy out.npy {FLAGS} --device gpu", "device 'gpu'"),
    ],
)
def test_mistakes_get_one_line_and_write_nothing(linfbp, command, message):
    np.save("a.npy", STACK)
    np.save("transposed.npy", STACK[0].T)
    np.save("pickled.npy", np.full((2, 2), None))
    np.savez("two.npz", a=STACK, b=STACK)
    Path("typo.toml").write_text("version = 1\nnbins = 3")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    printed = linfbp(f"reconstruct {command}", fails=True)
    assert message in printed
    assert printed.count("\n") == 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_iterative_methods_and_the_refined_model(linfbp):
    np.save("a.npy", STACK)
    stack = torch.from_numpy(STACK)
    for flags, expected in {
        "--method SIRT": lf.iterate(stack, GEOM, "sirt"),
        "--method tv --iterations 9 --weight 4": lf.iterate(
            stack, GEOM, "tv", iterations=9, weight=4
        ),
        "--model pretrained-refined-low": lf.load_pretrained(GEOM, dose="low", refine=True)(stack),
    }.items():
        linfbp(f"reconstruct a.npy out.npy {FLAGS} {flags} --overwrite")
        assert error(np.load("out.npy"), expected) < 1e-5


def test_a_failed_run_keeps_the_old_output(linfbp, monkeypatch):
    def full_disk(*_):
        raise OSError("no space left")

    np.save("a.npy", STACK)
    Path("out.npy").write_text("old")
    monkeypatch.setattr(ImageStack, "write", full_disk)
    assert "no space left" in linfbp(f"reconstruct a.npy out.npy {FLAGS} --overwrite", fails=True)
    assert Path("out.npy").read_text(encoding="utf-8") == "old"
    assert len(list(Path().iterdir())) == 2


def test_a_stack_streams(linfbp):
    np.save("a.npy", np.tile(STACK, (400, 1, 1)))
    linfbp(f"reconstruct a.npy out.npy {FLAGS}")
    tracemalloc.start()
    try:
        assert "2000/2000" in linfbp(f"reconstruct a.npy out.npy {FLAGS} --overwrite")
        assert tracemalloc.get_traced_memory()[1] < Path("a.npy").stat().st_size / 4
    finally:
        tracemalloc.stop()
    assert error(np.load("out.npy")[-5:], lf.fbp(torch.from_numpy(STACK), GEOM)) < 1e-5


@pytest.fixture
def simulated(linfbp):
    Path("slices").mkdir()
    for seed in range(5):
        np.save(f"slices/{seed}.npy", lf.attenuation_to_hu(lf.chest_phantom(32, seed=seed)))
    assert "5 slices of 5 patients" in linfbp("simulate slices data.npz --views 14 --photons 1e6")


@pytest.mark.usefixtures("simulated")
def test_from_slices_to_a_checkpoint_a_table_and_a_picture(linfbp):
    assert "validation PSNR" in linfbp("train data.npz model.safetensors --steps 60")
    assert "--overwrite" in linfbp("train data.npz model.safetensors", fails=True)
    assert "after 60 steps" in linfbp("train data.npz model.safetensors --steps 60 --resume")
    assert "linfbp simulate" in linfbp("train slices other.safetensors", fails=True)
    linfbp("evaluate data.npz scores.csv --model model.safetensors")
    linfbp("reconstruct data.npz out.npy --model model.safetensors")
    rows = list(csv.DictReader(Path("scores.csv").read_text(encoding="utf-8").splitlines()))
    plain, learned = (
        [float(row["psnr"]) for row in rows if row["method"] == name] for name in ("FBP", "model")
    )
    assert np.mean(learned) > np.mean(plain) + 0.5
    direct = lf.metrics.psnr(
        torch.from_numpy(np.load("out.npy")), torch.from_numpy(np.load("data.npz")["images"])
    )
    assert direct.tolist() == pytest.approx(learned, abs=1e-3)
    assert Path("scores.png").stat().st_size > 10_000


def torchrun(command):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    python(
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
        "-m",
        "linfbp_triton",
        *command.split(),
        "--device=cpu",
        cwd=Path.cwd(),
        GLOO_SOCKET_IFNAME="lo",
    )


@pytest.mark.usefixtures("simulated")
def test_two_processes_match_one(linfbp):
    linfbp("train data.npz one.safetensors --steps 8 --batch-size 2 --device cpu")
    torchrun("train data.npz two.safetensors --steps 8")
    one, two = (
        torch.cat([p.flatten() for p in lf.load_checkpoint(f"{n}.safetensors").parameters()])
        for n in ("one", "two")
    )
    assert error(two, one) < 1e-4
    linfbp("reconstruct data.npz one.npy --model one.safetensors")
    torchrun("reconstruct data.npz two.tif --model one.safetensors")
    assert error(tifffile.imread("two.tif"), np.load("one.npy")) < 1e-6


def test_demo(linfbp):
    lines = linfbp("demo").splitlines()
    plain, learned = (float(line.split()[1]) for line in lines if " dB" in line)
    assert learned > plain + 3 > 28
    assert Path("demo.png").exists()


def test_check_passes_and_notices_a_wrong_kernel(linfbp, monkeypatch, capsys):
    printed = linfbp("check")
    assert printed.count(" ok\n") >= 6
    assert torch.__version__ in printed
    assert printed.count(" ok\n") == printed.count(" ms  device ")
    monkeypatch.setenv("TRITON_INTERPRET", "0")
    right = cpu.project_adjoint
    monkeypatch.setattr(cpu, "project_adjoint", lambda *arguments: 1.01 * right(*arguments))
    with pytest.raises(SystemExit, match="error: 1 checks failed"):
        check.check()
    (failed,) = (line for line in capsys.readouterr().out.splitlines() if "FAILED" in line)
    assert failed.split()[:3] == ["project_adjoint", "error", "1.0e-02"]


def test_check_says_why_there_is_no_gpu(monkeypatch):
    def old_driver():
        raise RuntimeError("The NVIDIA driver on your system is too old")

    monkeypatch.setattr(torch.version, "hip", None)
    monkeypatch.setattr(torch.version, "cuda", None)
    assert "CPU build" in check._why_no_gpu()
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.cuda, "init", old_driver)
    assert "CUDA 13.0, says: The NVIDIA driver on your system is too old" in check._why_no_gpu()


@pytest.mark.parametrize(("gpus", "backend"), [(1, "gloo"), (2, "cpu:gloo,cuda:nccl")])
def test_processes_that_share_a_gpu_do_without_nccl(monkeypatch, gpus, backend):
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    assert distributed._backend(torch.device("cuda")) == backend


@pytest.mark.usefixtures("simulated")
def test_names_stay_text_in_the_table(linfbp):
    Path("slices/0.npy").rename("slices/@SUM(1).npy")
    linfbp("simulate slices data.npz --views 14 --overwrite --keep-ids")
    for name in ("=1+1", r"$\\x$"):
        lf.save_checkpoint(lf.LInFBP(GEOM), f"{name}.safetensors")
    linfbp(r"evaluate data.npz scores.csv --model =1+1.safetensors --model $\\x$.safetensors")
    with Path("scores.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert {row["method"] for row in rows} == {"FBP", "FBP, Hann", "'=1+1", r"$\\x$"}
    assert "'@SUM(1).npy" in {row["patient"] for row in rows}


def test_an_output_that_cannot_fit_says_how_large_it_is(linfbp, monkeypatch):
    np.save("a.npy", STACK)
    command = f"reconstruct a.npy out.npy {FLAGS} --image-shape 1000 2000"
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=10**6))
    assert "5 x 1000 x 2000, takes 40 MB, but" in linfbp(command, fails=True)
    assert "takes 1.82 MB" in linfbp("simulate a.npy data.npz --views 1300", fails=True)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=10**6))
    monkeypatch.setattr("psutil.swap_memory", lambda: SimpleNamespace(free=0))
    assert "takes 8 MB, and 24 MB to work on, but 1 MB" in linfbp(command, fails=True)
    assert [path.name for path in Path().iterdir()] == ["a.npy"]
