"""The manual agrees with the code. `make docs` checks its links."""

import inspect
import re
from itertools import islice
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import torch

import linfbp_triton as lf
from docs.scripts import scanners
from linfbp_triton.io import instruments
from linfbp_triton.iterative.system import System

from ..helpers import ROOT, error, run_code_on
from ..io import vendors


def text_of(name):
    return (ROOT / name).read_text(encoding="utf-8")


def test_the_api_page_lists_each_public_name_once():
    modules = {"": lf, "io.": lf.io, "metrics.": lf.metrics, "training.": lf.training}
    modules |= {f"adapters.{name}.": getattr(lf.adapters, name) for name in lf.adapters.__all__}
    public = {prefix + name for prefix, module in modules.items() for name in module.__all__}
    listed = re.findall(r"(?m)^\| `([\w.]+)` ", text_of("docs/api.md").partition("## Extras")[0])
    assert sorted(listed) == sorted(public - {"io", "metrics", "training"})


def test_every_flag_in_the_manual_exists(linfbp):
    commands = "demo", "reconstruct", "simulate", "train", "evaluate", "check"
    known = set(re.findall(r"--[a-z-]+", "".join(linfbp(f"{name} --help") for name in commands)))
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    named = set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", "".join(map(text_of, pages))))
    of_other_programs = (
        "--cylinder --gpu --nproc-per-node --only --sample --scans --slice --variants"
    )
    assert named - known == set(of_other_programs.split())


def test_the_drawings_label_every_argument(tmp_path):
    def labels(path):
        texts = ElementTree.parse(path).iter("{http://www.w3.org/2000/svg}text")
        return {text.text.partition("=")[0] for text in texts if text.text}

    scanners.main(tmp_path)
    fan, cone = (set(inspect.signature(kind).parameters) for kind in (lf.FanBeam, lf.ConeBeam))
    wanted = {
        "fan.svg": fan,
        "cone.svg": cone - {"feed", "heights", "source_shifts"},
        "helix.svg": cone - {"detector_roll"},
    }
    for name, arguments in wanted.items():
        assert labels(ROOT / "docs/figures" / name) == labels(tmp_path / name) >= arguments


def test_the_citation_has_this_version():
    assert f"\nversion: {lf.__version__}\n" in text_of("CITATION.cff")


@pytest.fixture(scope="module")
def recipes():
    return run_code_on(ROOT / "docs/extending.md")


@pytest.mark.usefixtures("linfbp")
def test_the_recipe_for_an_instrument(recipes, monkeypatch):
    geom = vendors.cone(np.arange(72) * 5.0, detector_offset=3.0)
    Path("scan").mkdir()
    vendors.write_views("scan/view{}.tif", vendors.counts(vendors.frames(geom)), first=1)
    Path("scan/ball.desk").write_text(
        f"Views = 72\nHeight = {geom.n_rows}\nWidth = {geom.n_bins}\nAir = {vendors.AIR}\n"
        f"PixelSize = {geom.bin_width}\nObjectDistance = {geom.source_to_origin}\n"
        f"DetectorDistance = {geom.source_to_detector}\n"
    )
    monkeypatch.setattr(instruments, "INSTRUMENTS", (*instruments.INSTRUMENTS, recipes["DESK"]))
    with pytest.warns(UserWarning, match="axis"):
        data, found = lf.io.read_scan("scan")
    assert found.detector_offset == pytest.approx(3.0, abs=0.2)
    vendors.assert_object(lf.fbp(data, found).numpy(), found.image_center)


def test_the_recipe_for_a_method(recipes):
    geom, truth = lf.standard_geometry(30, 32), lf.chest_phantom(32)
    system = System(geom, nonnegative=True)
    images = recipes["descent"](system, system.project(truth), torch.zeros_like(truth))
    last = next(islice(images, 30, None))
    assert error(last, truth) < 0.5 * error(lf.fbp(lf.project(truth, geom), geom), truth)
