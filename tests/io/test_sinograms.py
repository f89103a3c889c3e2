"""Scans in the files that instruments write."""

import tracemalloc
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch

import linfbp_triton as lf
from linfbp_triton.io import streaming
from linfbp_triton.io.files import images
from linfbp_triton.io.files.angles import read_angle_table

from ..helpers import disc_sinogram, error, parallel

h5py = pytest.importorskip("h5py")
hdf5plugin = pytest.importorskip("hdf5plugin")
imagecodecs = pytest.importorskip("imagecodecs")
tifffile = pytest.importorskip("tifffile")

GEOM = parallel(angles=30, n_bins=64)
DEGREES = np.arange(30) * 6.0
TRUTH = disc_sinogram(GEOM, (3, 2, 20)) * torch.linspace(0.02, 0.04, 3)[:, None, None]
COUNTS = (100 + 40000 * np.exp(-TRUTH.numpy().transpose(1, 0, 2))).round().astype("u2")
FLATS, DARKS = np.full((4, 3, 64), 40100, "u2"), np.full((2, 3, 64), 100, "u2")


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_reads(path, **options):
    sinograms, geometry = lf.io.read_sinograms(path, **options)
    assert error(sinograms, TRUTH) < 1e-4
    return geometry


def assert_image(sinograms=TRUTH, within=1e-3):
    assert error(np.load("out.npy"), lf.fbp(sinograms, GEOM)) < within


def write_images(pattern, frames, **options):
    Path(pattern).parent.mkdir(exist_ok=True)
    for number, frame in enumerate(frames):
        if pattern.endswith(".png"):
            Path(pattern.format(number)).write_bytes(imagecodecs.png_encode(frame))
        else:
            tifffile.imwrite(pattern.format(number), frame, photometric="minisblack", **options)


def write_hdf5(path, members, **attributes):
    with h5py.File(path, "w") as file:
        file.update(members)
        for key, by_name in attributes.items():
            for name, value in by_name.items():
                file[name].attrs[key] = value


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        ("png", {}),
        ("tif", {"byteorder": ">"}),
        ("TIFF", {"compression": "lzw", "predictor": True}),
        ("tif", {"compression": "packbits"}),
        ("tif", {"compression": "zstd", "tile": (16, 16)}),
    ],
)
def test_a_folder_of_projections(linfbp, suffix, options):
    for name, frames in {"scan/p{}": COUNTS, "flats/{}": FLATS, "scan/dark": DARKS[:1]}.items():
        write_images(f"{name}.{suffix}", frames, **options)
    Path("scan/._p1.tif").write_text("resource fork")
    np.savetxt("scan/angles.txt", DEGREES)
    command = f"reconstruct scan out.npy --beam parallel --flats flats --darks scan/dark.{suffix}"
    assert "notice" not in linfbp(f"{command} --degrees scan/angles.txt")
    assert_image()
    linfbp(f"{command} --degree-range 0 174 --overwrite")
    assert_image()
    np.savetxt("more.txt", np.arange(33))
    assert "33 views" in linfbp(f"{command} --degrees more.txt --overwrite", fails=True)


def test_patterns_stacks_and_odd_folders():
    write_images("scan/p{}.tif", COUNTS.reshape(5, 6, 3, 64))
    write_images("scan/flat{}.tif", FLATS)
    np.save("darks.npy", DARKS)
    assert assert_reads("scan/p*", flats="scan/flat*", darks="darks.npy") == {"n_bins": 64}
    with pytest.warns(UserWarning, match="several kinds of name"):
        lf.io.read_sinograms("scan/*", air=40100)
    with pytest.warns(UserWarning, match=r"left out \d image.* \(flat0.tif"):
        assert len(lf.io.read_sinograms("scan", air=40100)[0][0]) == 30
    Path("scan/p2.tif").unlink()
    with pytest.warns(UserWarning, match="gaps, after p1.tif"):
        lf.io.read_sinograms("scan/p*", air=40100)
    write_images("scan/p2.tif", COUNTS[:1, :2])
    with pytest.raises(ValueError, match=r"p2.tif is \(2, 64\)"):
        lf.io.read_sinograms("scan/p*", air=40100)
    with pytest.raises(ValueError, match=r"fields of shape \(3, 64\), got \(2, 64\)"):
        lf.io.read_sinograms("scan/p0*", flats="scan/p2.tif")


@pytest.mark.parametrize("level", [1.0, 40000])
def test_intensities_get_a_notice_and_an_air_level(linfbp, level):
    np.save("a.npy", level * np.exp(-TRUTH.numpy()))
    command = "reconstruct a.npy out.npy --beam parallel --views 30 --overwrite"
    printed = linfbp(command)
    assert ("--air" in printed, "--flats" in printed, "--truncated" in printed) == (
        True,
        True,
        False,
    )
    for air in ("auto", level):
        assert "notice" not in linfbp(f"{command} --air {air}")
        assert_image()


def test_empty_slices_with_an_uneven_level_are_not_taken_for_intensities(linfbp):
    stack = np.tile(0.05 + 0.02 * np.linspace(-1, 1, TRUTH.shape[-1]) ** 2, (40, 30, 1))
    stack[16:] += TRUTH[0].numpy()
    np.save("a.npy", stack)
    assert "intensities" not in linfbp("reconstruct a.npy out.npy --beam parallel --views 30")


def test_truncation_is_noticed_but_an_offset_detector_is_not(linfbp):
    command = "reconstruct a.npy out.npy --beam parallel --views 30 --overwrite"
    wide = disc_sinogram(GEOM, (0, 0, 50))
    np.save("a.npy", wide)
    assert "--truncated" in linfbp(command)
    assert "notice" not in linfbp(f"{command} --truncated")
    assert error(np.load("out.npy"), lf.fbp(wide, GEOM, truncated=True)) < 1e-5
    np.save("a.npy", disc_sinogram(parallel(angles=30, n_bins=64, detector_offset=25), (0, 0, 50)))
    assert "notice" not in linfbp(f"{command} --degree-range 0 348 --detector-offset 25")


def test_the_axis_and_rings(linfbp):
    command = "reconstruct a.npy out.npy --beam parallel --views 30 --overwrite"
    np.save("a.npy", TRUTH.roll(4, -1))
    printed = linfbp(f"{command} --axis-bin auto")
    assert float(printed.split("axis at bin")[1].split()[0]) == pytest.approx(35.5, abs=0.1)
    assert_image(within=0.01)
    striped = TRUTH.clone()
    striped[..., [5, 27, 40]] += 0.3
    np.save("a.npy", striped)
    linfbp(f"{command} --rings")
    assert_image(within=error(lf.fbp(striped, GEOM), lf.fbp(TRUTH, GEOM)) / 4)


def test_logarithms_of_zero_are_repaired_like_counts():
    sinogram = TRUTH[0].clone()
    sinogram[:, 25:35] = sinogram[::2, 45] = np.inf
    np.save("a.npy", sinogram)
    with pytest.warns(UserWarning, match="floor|dead"):
        result = lf.io.read_sinograms("a.npy")[0][0]
    assert (result[:, 25:35] == sinogram[sinogram.isfinite()].max()).all()
    assert error(result[:, 45], TRUTH[0, :, 45]) < 0.01


def write_nxtomo(unit="degree", scale=1.0, **changes):
    frames = np.vstack([DARKS, FLATS[:2], COUNTS[:9], 0 * DARKS[:1], COUNTS[9:], FLATS[2:]])
    keys = np.array([2, 2, 1, 1] + [0] * 9 + [3] + [0] * 21 + [1, 1])
    angles = np.zeros(len(keys))
    angles[keys == 0] = DEGREES * scale
    write_hdf5("raw.h5", {"detector/data": frames, "detector/image_key": keys})
    members = {
        "entry0/instrument/detector": h5py.ExternalLink("raw.h5", "/detector"),
        "entry0/sample/rotation_angle": angles,
        "entry0/sample/x_pixel_size": 6.5,
    }
    units = {"entry0/sample/rotation_angle": unit, "entry0/sample/x_pixel_size": "um"}
    write_hdf5("scan.nxs", members | changes, units=units)


@pytest.mark.filterwarnings("ignore:skipped 1 frame")
@pytest.mark.parametrize(("unit", "scale"), [("deg", 1), (np.bytes_("rad"), np.pi / 180)])
def test_nxtomo_with_links_and_units(linfbp, unit, scale):
    write_nxtomo(unit, scale)
    geometry = assert_reads("scan.nxs")
    assert error(geometry["angles"], GEOM.angles.copy()) < 1e-12
    assert lf.ParallelBeam(image_shape=(8, 8), pixel_size=1, **geometry).bin_width == pytest.approx(
        0.0065
    )
    assert "0.0065 mm" in linfbp("reconstruct scan.nxs out.npy --beam parallel")
    assert_image(TRUTH / 0.0065)


@pytest.mark.filterwarnings("ignore:skipped 1 frame")
def test_faults_of_nexus_files_are_named():
    write_nxtomo("turns")
    with pytest.raises(ValueError, match="degrees or radians, got 'turns'"):
        lf.io.read_sinograms("scan.nxs")
    Path("raw.h5").unlink()
    with pytest.raises(ValueError, match=r"raw\.h5, which is missing"):
        lf.io.read_sinograms("scan.nxs")


def write_frames(frames, keys, **sizes):
    members = {"instrument/detector/data": frames, "instrument/detector/image_key": keys}
    members |= {"sample/rotation_angle": DEGREES}
    sizes = {
        {"sample": "sample", "detector": "instrument/detector"}[at] + "/x_pixel_size": size
        for at, size in sizes.items()
    }
    members = {f"entry/{name}": value for name, value in (members | sizes).items()}
    write_hdf5("scan.nxs", members, units={f"entry/{name}": "mm" for name in sizes})


@pytest.mark.parametrize(
    "sizes",
    [
        {"sample": 0.5},
        {"detector": 1.5},
        {"sample": 0.5, "detector": 1.5},
        {"sample": 0.5, "detector": 15},
        {"sample": 1.5, "detector": 1.5},
    ],
)
@pytest.mark.filterwarnings("ignore:the views' coverage")
def test_a_point_source_magnifies_the_pixel_size_at_the_sample(linfbp, sizes):
    write_frames(np.vstack([FLATS, COUNTS]) - 100, [1] * 4 + [0] * 30, **sizes)
    command = (
        "reconstruct scan.nxs out.npy --beam fan --source-to-origin 100 --source-to-detector 300"
    )
    assert "bins are 1.5 mm wide" in linfbp(command)
    geom = lf.FanBeam(
        image_shape=64,
        pixel_size=0.5,
        angles=GEOM.angles,
        n_bins=64,
        bin_width=1.5,
        source_to_origin=100,
        source_to_detector=300,
    )
    assert error(np.load("out.npy"), lf.fbp(TRUTH, geom)) < 1e-3


def test_flats_are_interpolated_between_their_groups_without_the_bad_frames():
    keys = np.array([1] * 3 + [0] * 12 + [1] * 5 + [0] * 9 + [1] + [0] * 9 + [1] * 3)
    beam = 4e4 * (1 - np.linspace(0, 1, len(keys))[:, None, None] * np.linspace(0.3, 0.5, 64))
    frames = beam.repeat(3, 1)
    frames[keys == 0] *= np.exp(-TRUTH.numpy().transpose(1, 0, 2))
    frames[17] *= 0.5  # one frame of a group, a whole group, and one bin in one group
    frames[29] = frames[-3:, :, 0] = 0
    write_frames(frames, keys)
    assert (lf.io.read_sinograms("scan.nxs")[0] - TRUTH)[..., 1:].abs().max() < 1e-3


def write_ome(per_file):
    Path("scan").mkdir()
    files = [
        (first, f"p{first}.ome.tif", f"urn:uuid:{first:032}") for first in range(0, 30, per_file)
    ]
    planes = "".join(
        f'<TiffData FirstZ="{first}" IFD="0" PlaneCount="{per_file}">'
        f'<UUID FileName="{name}">{uid}</UUID></TiffData>'
        for first, name, uid in files
    )
    sizes = 'SizeX="64" SizeY="3" SizeZ="30" SizeC="1" SizeT="1"'
    for first, name, uid in files:
        description = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="{uid}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
            f'Type="uint16" {sizes}>{planes}</Pixels></Image></OME>'
        )
        pages = COUNTS[first : first + per_file] - 100
        tifffile.imwrite(
            f"scan/{name}", pages, description=description, metadata=None, photometric="minisblack"
        )


@pytest.mark.filterwarnings("ignore:the numbers in")
@pytest.mark.parametrize("per_file", [1, 10])
def test_an_ome_tiff_in_several_files_is_read_once(per_file):
    write_ome(per_file)
    assert_reads("scan", air=40000)
    assert_reads("scan/p0.ome.tif", air=40000, axes="vsb")
    Path("scan/p20.ome.tif").unlink()
    with pytest.raises(ValueError, match=r"p20\.ome\.tif"):
        lf.io.read_sinograms("scan/p0.ome.tif", air=40000, axes="vsb")


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(
    "description", ["ImageJ=1.53t\nimages=30\nslices=30\n", '{"shape": [30, 3, 64]}']
)
def test_pages_that_keep_the_description_of_their_stack(description, compression):
    write_images(
        "scan/{}.tif", COUNTS - 100, description=description, metadata=None, compression=compression
    )
    assert_reads("scan", air=40000)


def test_an_imagej_stack_on_one_page_is_damaged_if_it_is_cut_short():
    tifffile.imwrite("a.tif", COUNTS - 100, imagej=True, truncate=True)
    assert_reads("a.tif", air=40000, axes="vsb")
    Path("a.tif").write_bytes(Path("a.tif").read_bytes()[: -10 * COUNTS[0].nbytes])
    with pytest.raises(ValueError, match="truncated"):
        lf.io.read_sinograms("a.tif", air=40000, axes="vsb")


@pytest.mark.parametrize(("code", "needed"), [(51234, False), (305, False), (258, True)])
def test_a_tag_of_an_unknown_type_is_skipped_unless_the_pixels_need_it(code, needed):
    options = {"byteorder": "<", "photometric": "minisblack", "extratags": [(51234, "H", 1, 3)]}
    tifffile.imwrite("a.tif", TRUTH.numpy(), **options)
    with tifffile.TiffFile("a.tif") as file:
        type_at = file.pages[0].tags[code].offset + 2
    data = bytearray(Path("a.tif").read_bytes())
    data[type_at] = 77
    Path("a.tif").write_bytes(data)
    with pytest.raises(ValueError, match="damaged") if needed else nullcontext():
        assert_reads("a.tif")


def test_data_exchange_groups_axes_and_default_angles(linfbp):
    members = {"data": COUNTS.transpose(1, 0, 2), "data_white": FLATS, "data_dark": DARKS}
    members = {f"exchange_2/{name}": array for name, array in members.items()}
    write_hdf5("a.h5", members, axes={"exchange_2/data": "y:theta:x"})
    with pytest.warns(UserWarning, match="from 0 to 180"):
        assert error(assert_reads("a.h5")["angles"], np.linspace(0, np.pi, 30)) < 1e-12
    linfbp("reconstruct a.h5 out.npy --beam parallel --views 30")
    assert_image()
    members |= {"exchange_1/data": COUNTS, "exchange_2/omega": DEGREES}
    write_hdf5("a.h5", members, axes={"exchange_2/data": "y:omega:x"})
    assert (
        error(assert_reads("a.h5", dataset="exchange_2/data")["angles"], GEOM.angles.copy()) < 1e-12
    )
    with pytest.raises(ValueError, match="exchange_1/data, exchange_2/data; choose"):
        lf.io.read_sinograms("a.h5")
    write_hdf5("a.h5", members | {"exchange_2/data_dark": h5py.ExternalLink("lost.h5", "d")})
    with pytest.raises(ValueError, match=r"lost\.h5, which is missing"):
        lf.io.read_sinograms("a.h5", dataset="exchange_2/data")


@pytest.mark.parametrize(
    "codec", ["gzip", "lzf", hdf5plugin.Blosc(), hdf5plugin.Bitshuffle(), hdf5plugin.Zstd()]
)
def test_hdf5_compressions(codec):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", data=TRUTH, compression=codec)
    assert_reads("a.h5")


def test_a_missing_codec_is_named(linfbp):
    with h5py.File("a.h5", "w") as file:
        options = {"compression": 40000, "allow_unknown_filter": True}
        file.create_dataset("data", (30, 64), "f4", **options)
    tifffile.imwrite("a.tif", TRUTH[0].numpy())
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        file.pages[0].tags["Compression"].overwrite(tifffile.COMPRESSION.THUNDERSCAN)
    for name, codec in (("a.h5", "filter 40000"), ("a.tif", "THUNDERSCAN")):
        printed = linfbp(f"reconstruct {name} out.npy --beam parallel --views 30", fails=True)
        assert ("codec" in printed, codec in printed, "damaged" in printed) == (True, True, False)


def test_a_virtual_data_set_needs_all_its_sources():
    Path("scan").mkdir()
    layout = h5py.VirtualLayout(TRUTH.shape, "f4")
    for k, sinogram in enumerate(TRUTH):
        write_hdf5(f"scan/{k}.h5", {"d": sinogram})
        layout[k] = h5py.VirtualSource(f"{k}.h5", "d", sinogram.shape)
    with h5py.File("scan/all.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    assert_reads("scan/all.h5")
    for spoil in (lambda: write_hdf5("scan/1.h5", {"other": TRUTH[1]}), Path("scan/1.h5").unlink):
        spoil()
        with pytest.raises(ValueError, match=r"source is missing: d in 1\.h5"):
            lf.io.read_sinograms("scan/all.h5")


@pytest.mark.parametrize("axes", ["vsb", "vbs"])
def test_a_tiff_of_projections_is_decoded_once_in_bounded_memory(linfbp, monkeypatch, axes):
    stack = TRUTH.repeat(300, 1, 1)
    projections = stack.permute(["svb".index(axis) for axis in axes]).numpy()
    tifffile.imwrite("a.tif", projections, compression="zlib")
    command = f"reconstruct a.tif out.npy --beam parallel --views 30 --axes {axes} --overwrite"
    linfbp(command)
    decoded, decode = [], tifffile.TiffPage.asarray
    monkeypatch.setattr(
        tifffile.TiffPage, "asarray", lambda page: decoded.append(1) or decode(page)
    )
    monkeypatch.setattr(streaming, "_SLAB_VALUES", 10_000)
    tracemalloc.start()
    try:
        linfbp(command)
        assert tracemalloc.get_traced_memory()[1] < projections.nbytes / 2
    finally:
        tracemalloc.stop()
    assert len(decoded) == 30
    assert_image(stack, 1e-5)
    part = lf.io.read_sinograms("a.tif", axes=axes, slices=slice(4, 20, 3))[0]
    assert torch.equal(part, stack[4:20:3])


def test_a_png_in_colour_is_refused():
    grey = np.arange(12, dtype="u2").reshape(3, 4, 1) * np.array([900] * 3, "u2")
    write_images("./{}.png", [grey, grey + np.array([0, 1, 0], "u2")])
    assert (images.open_png(Path("0.png"))[...] == grey[..., 0]).all()
    with pytest.raises(ValueError, match="in colour"):
        images.open_png(Path("1.png"))[...]


@pytest.mark.parametrize(
    "text",
    [
        "0\n1.5\n-3e0",
        "Angle (°)\r\n0°\r\n1.5°\r\n\r\n−3°",
        "[0, 1.5, -3]  # list",
        '"0";\n1.5;\n-3;',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_lists_of_angles_as_people_save_them(text, encoding):
    Path("a.txt").write_bytes(text.encode(encoding))
    assert read_angle_table(Path("a.txt")).degrees == [0, 1.5, -3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0\n1,5", "decimal point, but line 2"),
        ("0,5; 1,5", "line 1"),
        ("1 0.0\n2 0.5", "line 1"),
        ("nan\n1", "line 1"),
        ("theta_rad\n0", "says radians"),
        ("# none", "no angles"),
    ],
)
def test_an_ambiguous_list_of_angles_is_refused(text, message):
    Path("a.txt").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        read_angle_table(Path("a.txt"))
