"""Simulated DICOM-CT-PD folders, written from the format's own description of its rays."""

import dataclasses
import re
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest

import linfbp_triton as lf

from ..cli.test_commands import torchrun
from ..helices import WATER, chords, clinical, voxels
from ..helpers import error

nibabel = pytest.importorskip("nibabel")
pydicom = pytest.importorskip("pydicom")

pytestmark = [pytest.mark.usefixtures("linfbp"), pytest.mark.filterwarnings("ignore:for scan")]
SPOTS = [(0.8, -1.5, 0.7), (-0.8, 1.0, -0.7)]
HELIX = clinical(-0.9, 480, SPOTS, coarser=4, slices=64, row_offset=2.2)


def write_scan(geom=HELIX, maker="SIEMENS", explicit=False, transposed=True, changes=None):
    Path("scan").mkdir()
    radius, views = geom.source_to_origin, chords(geom).numpy().swapaxes(0, 1)
    column = geom.detector_offset / geom.bin_width + (geom.n_bins + 1) / 2
    row = geom.row_offset / geom.row_height + (geom.n_rows + 1) / 2
    names = np.random.default_rng(0).permutation(geom.n_views)
    for view, (angle, (a, b, c)) in enumerate(zip(geom.angles, geom.source_shifts, strict=True)):
        private = {
            0x70291010: ("US", geom.n_rows),
            0x70291011: ("US", geom.n_bins),
            0x70291002: ("FL", geom.bin_width),
            0x70291006: ("FL", geom.row_height),
            0x7029100B: ("CS", "CYLINDRICAL"),
            0x70311001: ("FL", (angle - np.pi) % (2 * np.pi)),
            0x70311002: ("FL", geom.feed * angle / (2 * np.pi)),
            0x70311003: ("FL", radius),
            0x70311031: ("FL", geom.source_to_detector),
            0x70311033: ("FL", [geom.n_bins - column if maker[:2] == "GE" else column, row]),
            0x7033100B: ("FL", np.arctan2(a, radius - b)),
            0x7033100C: ("FL", c),
            0x7033100D: ("FL", np.hypot(a, radius - b) - radius),
            0x70371009: ("CS", "HELICAL"),
            0x70391009: ("CS", "YES"),
            0x70411001: ("DS", str(WATER)),
        } | (changes or {}).get(view, {})
        data = pydicom.Dataset()
        for tag, (kind, value) in private.items():
            if not explicit:
                code = {"US": "H", "FL": "f"}.get(kind)
                packed = code and struct.pack(f"<{np.size(value)}{code}", *np.ravel(value))
                kind, value = "UN", packed or value.ljust(len(value) + len(value) % 2).encode()
            data.add_new(tag, kind, value)
        data.RescaleSlope, data.RescaleIntercept = f"{(1.5 + view % 3) * 1e-4:.6f}", "-0.25"
        pixels = np.round((views[view, ::-1, ::-1] + 0.25) / data.RescaleSlope).astype("<u2")
        data.set_pixel_data(
            np.ascontiguousarray(pixels.T if transposed else pixels), "MONOCHROME2", 16
        )
        data.SOPClassUID, data.InstanceNumber, data.Manufacturer = (
            pydicom.uid.RawDataStorage,
            view + 1,
            maker,
        )
        if not explicit:
            data.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        data.save_as(f"scan/{names[view]}", enforce_file_format=True)
    Path("scan/notes.txt").write_text("no view")
    return [Path(f"scan/{name}") for name in names]


@pytest.mark.parametrize(
    "options", [{}, {"maker": "GE MEDICAL", "explicit": True, "transposed": False}]
)
def test_a_folder_gives_its_rays_and_their_values(options):
    write_scan(**options)
    projections, geom = lf.io.read_scan("scan")
    assert (projections - chords(HELIX)).abs().max() < 2e-4
    assert (projections - chords(geom)).abs().max() < 0.02  # float32 angles move grazing rays
    assert np.allclose(geom.source_shifts, HELIX.source_shifts, atol=1e-4)
    assert geom.slice_thickness == pytest.approx(8.8 * 595 / 1085.6)
    assert geom.image_center[2] == pytest.approx(0, abs=1e-4)
    margin = abs(HELIX.feed) * (0.5 + 0.33 / np.pi)
    assert geom.image_shape == ((np.ptp(geom.heights) - 2 * margin) // geom.slice_thickness, 64, 64)
    assert lf.io.read_geometry("scan/7") == geom


def test_the_command_needs_no_flags(linfbp):
    write_scan()
    printed = linfbp("reconstruct scan out.nii")
    assert "HU = 1000 (value / 0.0192 - 1)" in printed
    assert "notice" not in printed
    projections, geom = lf.io.read_scan("scan")
    volume = nibabel.load("out.nii").get_fdata().T
    assert error(lf.fbp(projections, geom), volume) < 1e-5
    assert error(voxels(geom), volume) < 0.1
    linfbp("reconstruct scan part.npy --slices 3 --center-z 4 --method cgls --iterations 8")
    part = dataclasses.replace(geom, image_shape=(3, 64, 64), image_center=(0, 0, 4))
    assert error(voxels(part), np.load("part.npy")) < 0.15
    linfbp("reconstruct scan coarse.nii --binning 2 --filter hann")
    assert nibabel.load("coarse.nii").header.get_zooms()[2] == pytest.approx(
        2 * geom.slice_thickness
    )


def test_processes_share_out_the_slabs():
    write_scan()
    torchrun("reconstruct scan out.npy")
    assert error(lf.fbp(*lf.io.read_scan("scan")), np.load("out.npy")) < 1e-5


def cut(path, size):
    path.write_bytes(path.read_bytes()[:size])


@pytest.mark.parametrize(
    ("changes", "harm", "message"),
    [
        ({}, lambda files: files[9].unlink(), r"lacks views between .*number 9\) and .*number 11"),
        (
            {},
            lambda files: shutil.copy(files[4], "scan/copy.dcm"),
            "has a view twice, as .*copy.dcm",
        ),
        ({}, lambda files: cut(files[4], 400), r"scan/\d+"),
        ({}, lambda files: cut(files[20], -100), r"cannot read scan/\d+; is it damaged"),
        ({5: {0x70311003: ("FL", 570)}}, id, "mixes views of several scans.* source_to_origin"),
        ({5: {0x70311001: ("FL", 1.0)}}, id, "angle steps unevenly"),
        ({5: {0x70391009: ("CS", "NO")}}, id, "logarithm is taken must be YES, got NO"),
        ({5: {0x7029100B: ("CS", "FLAT")}}, id, "must be CYLINDRICAL"),
    ],
)
def test_a_fault_gets_one_line(changes, harm, message, linfbp):
    harm(write_scan(HELIX[:60], changes=changes))
    assert re.search(f"error: .*{message}", linfbp("reconstruct scan out.npy", fails=True))
