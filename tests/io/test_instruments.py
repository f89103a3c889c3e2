"""From each scanner's own files to a volume, with no flags."""

import math
import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import linfbp_triton as lf
from linfbp_triton.cli.reconstruct import parts
from linfbp_triton.io.files.angles import read_angle_table

from ..objects import MU
from . import vendors
from .vendors import BALLS, assert_object

nibabel = pytest.importorskip("nibabel")

pytestmark = [pytest.mark.usefixtures("linfbp"), pytest.mark.filterwarnings("ignore:for scan")]
WOBBLE = np.random.default_rng(0).uniform(-2, 2, (3, 72))
SCANS = {
    "nikon": vendors.nikon,
    "nikon, older": partial(
        vendors.nikon,
        spare=0,
        ObjectOffsetX=None,
        ObjectRoll=None,
        CentreOfRotationTop=-3 - 1.152,
        CentreOfRotationBottom=-3 + 1.152,
    ),
    "nikon, no axis yet": partial(vendors.nikon, roll=-4, ObjectOffsetX=0, ObjectRoll=0),
    "skyscan": vendors.skyscan,
    "skyscan 1172, clockwise": partial(
        vendors.skyscan, 4.6, "CW", "Skyscan1172", **{"Reference Intensity": None}
    ),
    "phoenix": vendors.phoenix,
    "phoenix, other signs": partial(vendors.phoenix, turn=-1, sign=-1),
    "tescan": vendors.tescan,
    "flex-ray, fading": partial(vendors.tescan, "FleX-ray", 1, fading=0.3),
    "flex-ray, other way": partial(vendors.tescan, "FleX-ray", -1),
    "zeiss": vendors.zeiss,
    "zeiss, no axis or flat": partial(vendors.zeiss, recorded=False, has_flat=False),
    "zeiss, parallel": partial(vendors.zeiss, is_cone=False),
    "rtk": vendors.rtk,
    "rtk, wobbling": partial(
        vendors.rtk,
        False,
        ProjectionOffsetX=WOBBLE[0],
        ProjectionOffsetY=WOBBLE[1],
        SourceOffsetX=3,
        SourceOffsetY=WOBBLE[2],
        OutOfPlaneAngle=4,
    ),
    "mrc": vendors.mrc,
    "mrc, bright field": partial(vendors.mrc, dark_field=False, angles_in="mdoc"),
    "mrc, old FEI": partial(vendors.mrc, horizontal=True, angles_in="header"),
}


def assert_nifti(path="out.nii.gz", **options):
    image = nibabel.load(path)
    centre = nibabel.affines.apply_affine(image.affine, (np.array(image.shape) - 1) / 2)
    assert_object(image.get_fdata().T, centre, image.affine[0, 0], **options)


@pytest.mark.parametrize("name", SCANS)
def test_a_folder_gives_the_unmirrored_object(name, linfbp):
    path = SCANS[name]()
    printed = linfbp("reconstruct scan out.nii.gz")
    assert f"Read {path}" in printed
    assert not re.search("pass --|left out|several kinds", printed)
    assert_nifti()
    assert Path("out.png").exists()
    projections, geom = lf.io.read_scan(path)
    volume = nibabel.load("out.nii.gz").get_fdata().T
    assert np.abs(lf.fbp(projections, geom).numpy() - volume).max() < 1e-3 * MU


@pytest.mark.parametrize(
    "name", ["nikon", "skyscan", "flex-ray, fading", "zeiss", "rtk, wobbling", "mrc"]
)
def test_binning_keeps_the_object_in_its_place(name):
    SCANS[name]()
    moments = []
    for binning in (1, 3):  # which leaves a remainder of the rows and of the bins
        projections, geom = lf.io.read_scan("scan", binning=binning)
        assert geom.pixel_size == pytest.approx(binning)
        volume = lf.fbp(projections, geom).numpy()
        z, y, x = np.meshgrid(
            *((np.arange(n) - (n - 1) / 2) * binning for n in volume.shape), indexing="ij"
        )
        z += geom.image_center[2] if name != "mrc" else -(44 % binning) / 2
        mass = volume * (x**2 + y**2 + z**2 < 21**2)
        moments.append([(mass * axis).sum() / mass.sum() for axis in (x, y, z)])
    assert moments[1] == pytest.approx(moments[0], abs=0.15)


def test_binning_averages_counts_before_the_logarithm(linfbp):
    counts = np.random.default_rng(0).poisson(6.0, (30, 9, 35)).astype(np.uint16)
    Path("views").mkdir()
    vendors.write_views("views/{}.tif", counts)
    sinograms, geom = lf.io.read_scan("views", binning=4, air=20, type="parallel", angles=30)
    means = counts[:, :8, :32].reshape(30, 2, 4, 8, 4).mean((2, 4)).swapaxes(0, 1)
    assert np.allclose(sinograms, -np.log(means / 20), atol=1e-5)
    assert (geom.bin_width, geom.detector_offset, geom.image_shape) == (4, -1.5, (8, 8))
    command = "reconstruct views out.npy --beam parallel --views 30 --air 20 --binning"
    assert "too much for the 9 x 35 pixels" in linfbp(f"{command} 10", fails=True)
    assert "binning must be" in linfbp(f"{command} 0", fails=True)


def test_with_binning_flags_and_files_still_describe_the_stored_images(linfbp):
    vendors.nikon(ObjectOffsetX=9.0, DetectorPixelSizeX=7, DetectorPixelSizeY=7)
    Path("own.toml").write_text("version = 1\nimage_shape = [40, 48, 48]\npixel_size = 0.75\n")
    linfbp("reconstruct scan out.nii --binning 2 --axis-bin 24 --bin-width 2 --geometry own.toml")
    assert nibabel.load("out.nii").shape == (24, 24, 20)
    assert_nifti("out.nii", within=0.12)


def test_the_data_choose_only_what_is_in_doubt(linfbp):
    vendors.phoenix(turn=-1, sign=-1)
    printed = linfbp("reconstruct scan out.npy")
    assert "the data chose the other direction" in printed
    assert float(re.search(r"chose the axis at bin ([\d.]+)", printed)[1]) == pytest.approx(
        28, abs=0.1
    )
    printed = linfbp("reconstruct scan out.npy --overwrite --reverse --detector-offset 5")
    assert "chose" not in printed
    assert "pass --axis-bin auto" in printed
    with pytest.warns(UserWarning, match="the data chose the other direction"):
        lf.io.read_scan("scan")


def test_a_sign_that_the_data_bear_out_is_kept_exactly():
    assert lf.io.read_scan(vendors.phoenix())[1] == lf.io.read_geometry("scan")


def test_read_geometry_is_for_the_stored_images_and_needs_none():
    path = vendors.tescan()
    assert lf.io.read_scan(path)[1].row_offset == 3
    for image in Path("scan").glob("*.tif"):
        image.unlink()
    geom = lf.io.read_geometry(path)
    assert (geom.sinogram_shape, geom.row_offset, geom.detector_offset) == ((44, 73, 52), -3, 2)
    assert lf.io.read_geometry("scan", source_to_origin=100).source_to_origin == 100
    with pytest.raises(ValueError, match="found no views for scan/scan settings"):
        lf.io.read_scan(path)


def test_an_rtk_geometry_alone_needs_its_detector():
    path = vendors.rtk()
    assert lf.io.read_geometry("scan/projections.mha") == lf.io.read_geometry(path)
    Path("scan/projections.mha").unlink()
    with pytest.raises(ValueError, match="does not describe the detector"):
        lf.io.read_geometry(path)
    geom = lf.io.read_geometry(path, n_rows=4, n_bins=8, bin_width=1)
    assert geom.detector_offset == pytest.approx(4 * math.cos(math.radians(2)))


def test_a_volume_written_beside_the_scan_is_no_part_of_it(linfbp):
    vendors.rtk()
    for _ in range(2):
        linfbp("reconstruct scan scan/volume.mha --slices 72 --overwrite")
    assert "not be the input" in linfbp(
        "reconstruct scan scan/projections.mha --overwrite", fails=True
    )


def test_a_tilt_can_be_overridden():
    vendors.nikon(ObjectTilt=3)
    centres = lf.io.read_geometry("scan").vectors[:, 5]
    assert centres == pytest.approx(-150 * math.sin(math.radians(3)))
    assert isinstance(lf.io.read_scan("scan", tilt_degrees=0)[1], lf.ConeBeam)


def test_htc_is_a_fan(linfbp):
    sinogram, geom = lf.io.read_scan(vendors.htc())
    assert isinstance(geom, lf.FanBeam)
    assert sinogram.shape == geom.sinogram_shape
    linfbp("reconstruct scan out.npy")
    for one in BALLS:
        row, column = 25 - one.y, 25 + one.x
        middle = np.load("out.npy")[row - 1 : row + 3, column - 1 : column + 3]
        assert middle.mean() == pytest.approx(one.value * MU, rel=0.05)


def test_a_tilt_series_says_what_it_guessed_and_that_it_jumps(linfbp):
    vendors.mrc(jitter=2, horizontal=True)
    printed = linfbp("reconstruct scan out.npy")
    for phrase in ("dark-field, with vacuum at -300", "axis is horizontal", "jump by about 1.9"):
        assert phrase in printed
    printed = linfbp("reconstruct scan out.npy --overwrite --vertical-axis --vacuum -299")
    assert not re.search("Assumed: the (images|tilt axis)", printed)
    assert np.load("out.npy").shape == (52, 44, 44)


def test_of_several_files_for_one_scan_the_one_with_an_axis_is_read():
    path = vendors.nikon()
    blank = re.sub(b"ObjectOffsetX=.*\r", b"ObjectOffsetX=0\r", path.read_bytes())
    Path("scan/z.xtekct").write_bytes(blank)
    assert lf.io.read_geometry("scan").detector_offset == 3
    Path("scan/z.xtekct").write_bytes(blank.replace(b"Name=a", b"Name=other"))
    with pytest.raises(ValueError, match=r"several scans .*z\.xtekct"):
        lf.io.read_geometry("scan")


def test_earlier_ways_to_read_such_a_folder_still_work(linfbp):
    path = vendors.nikon(offset=0, roll=0)
    with pytest.warns(UserWarning, match="look like intensities"):
        raw, stated = lf.io.read_sinograms("scan")
    assert (raw.shape, raw.max(), stated) == ((44, 73, 52), vendors.AIR, {"n_bins": 52})
    command = (
        "reconstruct scan out.nii.gz --overwrite --beam cone --degree-range -40 -400 --bin-width 2 "
        "--source-to-origin 150 --source-to-detector 300 --air 50000"
    )
    for views in ("", "--views 73"):
        linfbp(f"{command} {views}")
        assert_nifti()
    path.write_text("[XTekCT]\n")
    for name in ("a [1] b.tif", "a [1] b_01_0001.tif"):
        Path("scan", name).unlink()
    assert "without their metadata" in linfbp(command)
    assert_nifti()


def cut(path, share=0.5):
    data = Path(path).read_bytes()
    Path(path).write_bytes(data[: int(share * len(data))])


def change(path, old, new):
    Path(path).write_bytes(Path(path).read_bytes().replace(old, new))


@pytest.mark.parametrize("name", ["nikon", "skyscan", "phoenix", "tescan", "zeiss", "rtk", "mrc"])
@pytest.mark.parametrize("share", [0, 0.1, 0.5])
def test_a_file_that_is_cut_short_is_named(name, share):
    path = SCANS[name]()
    cut(path, share)
    with pytest.raises(ValueError, match=re.escape(str(path))):
        lf.io.read_scan(path)


@pytest.mark.parametrize(
    ("name", "harm", "message"),
    [
        ("nikon", lambda p: change(p, b"SrcToObject", b"x"), r"b\.xtekct has no SrcToObject"),
        ("nikon", lambda p: change(p, b"=150.0", b"=l50"), "SrcToObject in .* a number, got 'l50'"),
        ("nikon", lambda p: change(p, b"=150.0", b"=400"), r"b\.xtekct: source_to_detector must"),
        ("nikon", lambda p: change(p, b"=50000", b"=50,000"), "WhiteLevel in .* decimal mark"),
        (
            "nikon",
            lambda p: change(p, b"PixelsX=52", b"PixelsX=50"),
            "50 columns, but a .1. b_0001",
        ),
        ("nikon", lambda p: change(p, b"ions=72", b"ions=80"), "80 views, but there are 73"),
        ("nikon", lambda _: Path("scan/a [1] b_0009.tif").unlink(), "lacks view 9"),
        ("nikon", lambda _: Path("scan/a [1] b_0001.tif").unlink(), "lacks view 1"),
        ("nikon", lambda _: cut("scan/a [1] b_0009.tif"), r"b_0009\.tif"),
        ("skyscan", lambda _: Path("scan/bone~0000000083.tif").unlink(), "but there are 83"),
        ("tescan", lambda _: [p.unlink() for p in Path("scan").glob("io*")], "found no flat"),
        ("rtk", lambda _: cut("scan/projections.mha"), r"projections\.mha; is it damaged"),
        ("rtk", lambda _: change("scan/projections.mha", b"44 72", b"44 71"), "mha has 71"),
        ("mrc", lambda _: Path("scan/tilts.rawtlt").write_text("1\n2\n"), "2 angles, but"),
    ],
)
def test_a_fault_gets_one_line(name, harm, message, linfbp):
    harm(SCANS[name]())
    (line,) = linfbp("reconstruct scan out.nii", fails=True).splitlines()
    assert re.search(message, line)
    assert not list(Path().glob("*out*"))


@pytest.mark.parametrize("name", ["nikon", "skyscan", "phoenix", "tescan", "rtk"])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\r\n", "\r").encode("utf-8-sig"),
        lambda text: text.upper().replace("\r\n", "\n  ").encode(),
        lambda text: re.sub(r"(\d)\.(\d)", r"\1,\2", text).encode(),
    ],
    ids=["utf-16", "old mac", "capitals", "decimal commas"],
)
def test_other_forms_of_the_text_give_the_same_geometry(name, save):
    path = SCANS[name]()
    expected = lf.io.read_geometry(path)
    path.write_bytes(save(path.read_bytes().decode("latin-1")))
    assert lf.io.read_geometry("scan") == expected


@pytest.mark.parametrize(
    ("text", "sign"),
    [
        ("Proj  Angle(deg)\r\n1:\t+000.000\r\n2:\t-001.500\r\n3:\t-003.000\r\n", 1),
        (
            "Projections\tFrames\n2\t1\nProjection\tAngle(deg)\tTime(s)\n1\t0\t2\n2\t1,5\t3\n3\t3,0\t4",
            1,
        ),
        ("datos|x 2 acquisition 2.4.0\nImgNr\tRotPos\tU\n1\t0.0\t90\n2\t1.5\t90\n3\t3.0\t90\n", -1),
    ],
    ids=[".ang", "_ctdata.txt", ".pcp"],
)
def test_instruments_tables_of_angles(text, sign):
    Path("angles").write_text(text)
    table = read_angle_table(Path("angles"))
    assert table.for_views(3) == [0, -1.5 * sign, -3 * sign]
    assert table.for_views(2) == [0, -1.5 * sign]
    Path("angles").write_text(re.sub(r"\n2(:|\t1[.,]5)", r"\n4\1", text))
    with pytest.raises(ValueError, match="each view in turn"):
        read_angle_table(Path("angles"))


@pytest.mark.parametrize("first", ["O.0", "O", "l.5", "I0", "O,5", "x1.5", "–1.5"])
def test_a_mistyped_first_angle_is_no_title(first):
    Path("angles").write_text(f"{first}\n2\n3\n", encoding="utf-8")
    with pytest.raises(ValueError, match="line 1"):
        read_angle_table(Path("angles"))


def test_nikons_own_table_gives_the_same_volume(linfbp):
    vendors.nikon(spare=0, AngularStep=1)
    lines = [f"{view + 1}\t{5 * view:08.4f}\t0.0" for view in range(73)]
    Path("scan/_ctdata.txt").write_text(
        "\n".join(["a", "72\t1", "Projection\tAngle(deg)\tTime(s)", *lines])
    )
    linfbp("reconstruct scan out.nii.gz --degrees scan/_ctdata.txt")
    assert_nifti()


@pytest.mark.parametrize("name", ["skyscan", "flex-ray, fading", "zeiss", "rtk, wobbling"])
def test_a_wide_cone_is_taken_in_subsets_of_its_views(name, linfbp, monkeypatch):
    SCANS[name]()
    linfbp("reconstruct scan whole.nii")
    monkeypatch.setattr(parts, "_SLAB_BYTES", 200_000)
    monkeypatch.setattr(parts, "_LEAST_VIEWS", 24)
    assert "/88 [" in linfbp("reconstruct scan out.nii.gz")
    whole, mean = (
        nibabel.load(name).get_fdata()[12:40, 12:40] for name in ("whole.nii", "out.nii.gz")
    )
    assert np.linalg.norm(mean - whole) < 0.03 * np.linalg.norm(whole)
