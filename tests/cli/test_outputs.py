"""Outputs leak no identifier, and cost the user no other file."""

import csv
import os
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest

import linfbp_triton as lf
from linfbp_triton._util.atomic import atomic_path
from linfbp_triton.cli.reconstruct import job
from linfbp_triton.io.dataset import read_dataset

from ..helpers import ROOT, disc_sinogram, parallel, python, tiny

SINOGRAM = 0.02 * disc_sinogram(parallel(image_shape=24, angles=20, n_bins=24), (0, 0, 6)).numpy()
COUNTS = (60_000 * np.exp(-SINOGRAM)).astype("u2")
FLAGS = "--beam parallel --views 20 --air 60000 --overwrite"


def patients_in(table):
    with open(table, encoding="utf-8") as file:
        return [row["patient"] for row in csv.DictReader(file) if row["method"] == "FBP"]


def test_patients_are_numbered_unless_their_identifiers_are_asked_for(linfbp):
    for name in ("MRN71/1.npy", "MRN71/2.npy", os.fsdecode(b"M\xfcller/1.npy")):
        Path("slices", name).parent.mkdir(parents=True, exist_ok=True)
        np.save(Path("slices", name), lf.attenuation_to_hu(lf.chest_phantom(32)).numpy())
    linfbp("simulate slices data.npz --views 12")
    assert read_dataset(Path("data.npz")).patients == ["1", "1", "2"]
    linfbp("simulate slices named.npz --views 12 --keep-ids")
    linfbp("evaluate named.npz named.csv")
    assert patients_in("named.csv") == ["MRN71", "MRN71", r"M\udcfcller"]


def test_the_scores_of_an_earlier_data_set_hold_no_identifier(linfbp, monkeypatch):
    monkeypatch.setattr("linfbp_triton.cli.evaluate._METRICS", {"psnr": lf.metrics.psnr})
    Path("old.npz").symlink_to(ROOT / "tests/stored/dataset-v1.npz")
    for flag, expected in ("", ["1", "2"]), ("--keep-ids", ["a", "b"]):
        linfbp(f"evaluate old.npz scores.csv --overwrite {flag}")
        assert patients_in("scores.csv") == expected


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")
def test_a_private_file_stays_private_while_and_after_it_is_replaced(tmp_path):
    path = tmp_path / ("样" * 80 + ".toml")
    path.touch(0o600)
    with atomic_path(path) as partial:
        partial.touch()
        assert partial.parent.stat().st_mode & 0o077 == 0
    lf.io.write_geometry(tiny(), path)
    assert path.stat().st_mode & 0o777 == 0o600
    assert list(tmp_path.iterdir()) == [path]


def test_a_name_that_the_terminal_cannot_show_fails_no_run(tmp_path):
    np.save(tmp_path / "scan.npy", SINOGRAM)
    command = "-m linfbp_triton reconstruct scan.npy 样.npy --beam parallel --views 20"
    assert r"\u6837.npy" in python(*command.split(), cwd=tmp_path, PYTHONIOENCODING="ascii")


def test_a_preview_does_not_replace_the_scan(linfbp):
    iio.imwrite("scan.png", COUNTS)
    assert "scan-preview.png" in linfbp(f"reconstruct scan.png scan.npy {FLAGS}")
    assert (iio.imread("scan.png") == COUNTS).all()


def test_a_preview_neither_replaces_a_view_nor_is_read_as_one(linfbp):
    Path("scan").mkdir()
    for number, view in enumerate(COUNTS):
        iio.imwrite(f"scan/view{number}.png", np.tile(view, (24, 1)))
    results = []
    for _ in range(2):
        linfbp(f"reconstruct scan scan/view3.npy {FLAGS}")
        results.append(np.load("scan/view3.npy"))
    assert np.array_equal(*results)
    assert (iio.imread("scan/view3.png") == COUNTS[3]).all()


def test_an_output_that_appears_during_a_run_is_kept_beside_the_result(linfbp, monkeypatch):
    np.save("scan.npy", SINOGRAM)
    fill = job._fill
    monkeypatch.setattr(job, "_fill", lambda *x: (Path("out.npy").write_text("other"), fill(*x)))
    message = linfbp("reconstruct scan.npy out.npy --beam parallel --views 20", fails=True)
    assert Path("out.npy").read_text() == "other"
    assert np.load(message.split()[-1]).max() == pytest.approx(0.02, rel=0.2)
