"""The example scripts, and the Python in the README and the docs."""

import re
from pathlib import Path

import pytest
import tifffile
from torch.nn.functional import avg_pool2d

import linfbp_triton as lf

from ..helpers import ROOT, error, python, run_code_on

TUTORIAL = ROOT / "docs/tutorial.md"
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text(encoding="utf-8") and page != TUTORIAL
]


@pytest.mark.parametrize(
    ("name", "layers"), [("iradonmap", 4), ("dicdnet", 4), ("iterative", 4), ("lbm", 3)]
)
def test_an_example_improves_on_fbp(name, layers, tmp_path):
    printed = python(ROOT / f"examples/{name}.py", cwd=tmp_path)
    plain, *others = map(float, re.findall(r"([\d.]+) dB", printed))
    assert len(others) == layers
    assert min(others) > plain


@pytest.mark.parametrize(
    ("name", "steps"), [("primal_dual", 100), ("modl", 10), ("neural_field", 300)]
)
def test_an_example_of_the_projector_beats_fbp_on_another_patient(name, steps, data, tmp_path):
    folders = "--train", data / "train/acrin-flt-001", "--test", min((data / "test").iterdir())
    printed = python(ROOT / f"examples/{name}.py", *folders, "--steps", steps, cwd=tmp_path)
    plain, learned = map(float, re.findall(r"([\d.]+) dB", printed))
    assert learned > plain + 1


def test_dsignet_starts_as_fbp_at_half_the_size_and_learns(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    from dsignet import DSigNet

    geom, truth = lf.standard_geometry(96, 64), lf.chest_phantom(64)[None]
    model = DSigNet(lf.standard_geometry(48, 64), "plain")
    model.move_to(geom)
    sinogram = lf.project(truth, geom)
    before = model(sinogram)
    assert error(*(avg_pool2d(x, 4) for x in (before, lf.fbp(sinogram, geom)))) < 0.06
    lf.training.train(model, sinogram, truth, recipe=lf.training.Recipe(steps=200))
    assert error(model(sinogram), truth) < 0.5 * error(before, truth)


def test_calibration_recovers_an_offset_and_the_shifts_of_single_views(tmp_path):
    small = "--size", 64, "--views", 60
    printed = python(ROOT / "examples/calibrate.py", *small, cwd=tmp_path)
    offset, shifts = map(float, re.findall(r"off by ([\d.]+)", printed))
    assert offset < 0.05
    assert shifts < 0.1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_code_on(page)


def test_the_recipe_for_lodopab_finds_a_sample(tmp_path):
    names = run_code_on(ROOT / "docs/migrating.md", until="## From an adapter")
    image = lf.chest_phantom(362)
    for kind, array in ("ground_truth", image), ("observation", names["A"](image)):
        with names["h5py"].File(tmp_path / f"{kind}_test_001.hdf5", "w") as file:
            file["data"] = [0 * array.numpy(), array.numpy()]
    sinogram, truth = names["LoDoPaB"](tmp_path, "test")[129]
    assert error(names["A"].fbp(sinogram), truth) < 0.05


def test_the_first_half_of_the_tutorial_needs_no_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_code_on(TUTORIAL, until="## Read a measured scan")
    plain, *others = (error(image, names["truth"]) for image in names["images"].values())
    assert max(others) < 0.6 * plain
    assert Path("methods.png").exists()


def test_the_tutorial(data, linfbp):
    Path("savu_tiffs").symlink_to(data / "measured/savu_tiffs")
    names = run_code_on(TUTORIAL)
    (command,) = re.findall(r"^linfbp (.*)", TUTORIAL.read_text(encoding="utf-8"), re.MULTILINE)
    assert "notice" not in linfbp(command)
    assert error(tifffile.imread("later.tif")[70], names["model"](names["few"][70])) < 1e-4
