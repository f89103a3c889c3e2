import numpy as np
import pytest
import torch

import linfbp_triton as lf
from linfbp_triton.io.slices import read_patients

from ..helpers import ROOT, parallel

gdcm = pytest.importorskip("gdcm")
pydicom = pytest.importorskip("pydicom")
tifffile = pytest.importorskip("tifffile")
Dataset, uid = pydicom.Dataset, pydicom.uid

STORED = np.arange(48, dtype=np.int16).reshape(6, 8) * 30 + 24
HU = torch.from_numpy(STORED - 1024.0).float()
GEOMETRY = (ROOT / "examples/htc2022.toml").read_text(encoding="utf-8")


def item(**attributes):
    dataset = Dataset()
    dataset.update(attributes)
    return dataset


def write_dicom(
    path, stored=STORED, syntax=uid.ExplicitVRLittleEndian, z=0, compress=None, **attributes
):
    dataset = item(
        **{
            "SOPClassUID": uid.CTImageStorage,
            "SOPInstanceUID": uid.generate_uid(),
            "Modality": "CT",
            "PatientID": "p",
            "RescaleSlope": 1,
            "RescaleIntercept": -1024,
            "ImagePositionPatient": [0, 0, z],
            "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        }
        | attributes
    )
    dataset.set_pixel_data(stored, "MONOCHROME2", 16)
    dataset.file_meta.TransferSyntaxUID = syntax
    if syntax == uid.ExplicitVRBigEndian:
        dataset.PixelData = stored.byteswap().tobytes()
    if compress:
        dataset.compress(compress)
    path.parent.mkdir(exist_ok=True)
    pydicom.dcmwrite(path, dataset, enforce_file_format=True)
    return path


@pytest.mark.parametrize("name", ["slice.dcm", "SLICE.IMA", "1.2.840.7"])
@pytest.mark.parametrize(
    "form",
    [
        {},
        {"syntax": uid.ImplicitVRLittleEndian},
        {"syntax": uid.ExplicitVRBigEndian},
        {"syntax": uid.DeflatedExplicitVRLittleEndian},
        {"compress": uid.RLELossless},
    ],
)
def test_dicom_encodings(tmp_path, name, form):
    assert torch.equal(lf.io.read_slices(write_dicom(tmp_path / name, **form)), HU[None])


@pytest.mark.parametrize(
    "syntax", ["JPEGLosslessProcess14_1", "JPEGLSLossless", "JPEG2000Lossless"]
)
def test_jpeg_compressions(tmp_path, syntax):
    stored = np.tile(STORED, (8, 8))
    reader, change, writer = (
        gdcm.ImageReader(),
        gdcm.ImageChangeTransferSyntax(),
        gdcm.ImageWriter(),
    )
    reader.SetFileName(str(write_dicom(tmp_path / "plain", stored)))
    assert reader.Read()
    change.SetTransferSyntax(gdcm.TransferSyntax(getattr(gdcm.TransferSyntax, syntax)))
    change.SetInput(reader.GetImage())
    assert change.Change()
    writer.SetFileName(str(tmp_path / "packed"))
    writer.SetFile(reader.GetFile())
    writer.SetImage(change.GetOutput())
    assert writer.Write()
    assert pydicom.dcmread(tmp_path / "packed").file_meta.TransferSyntaxUID.is_compressed
    assert torch.equal(lf.io.read_slices(tmp_path / "packed")[0], HU.tile(8, 8))


def test_an_array_that_cannot_be_hounsfield_units_warns(tmp_path):
    np.save(tmp_path / "a.npy", STORED)
    with pytest.warns(UserWarning, match="no value below 0"):
        lf.io.read_slices(tmp_path / "a.npy")


def test_dicom_without_a_preamble(tmp_path):
    path = write_dicom(tmp_path / "old")
    path.write_bytes(path.read_bytes()[132:])
    assert torch.equal(lf.io.read_slices(path), HU[None])


def test_a_folder_comes_in_slice_order_without_its_strays(tmp_path):
    for name, z in (("a", 10), ("b", -5), ("deep/c", 2)):
        write_dicom(tmp_path / name, STORED + 100 + z, z=z, InstanceNumber=ord(name[-1]))
    write_dicom(
        tmp_path / "scout", STORED[:2].copy(), ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"]
    )
    write_dicom(tmp_path / "pet.dcm", Modality="PT")
    (tmp_path / "notes.txt").write_text("hello")
    (tmp_path / "._a.dcm").write_text("resource fork")
    with pytest.warns(UserWarning, match="skipped 4 .*notes.txt"):
        assert (lf.io.read_slices(tmp_path)[:, 0, 0] + 900).tolist() == [-5, 2, 10]


def test_enhanced_multi_frame(tmp_path):
    frames = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, z])],
            PixelValueTransformationSequence=[item(RescaleSlope=2, RescaleIntercept=z)],
        )
        for z in (3, 1, 2)
    ]
    path = write_dicom(
        tmp_path / "volume", np.stack([STORED] * 3), PerFrameFunctionalGroupsSequence=frames
    )
    assert lf.io.read_slices(path)[:, 0, 0].tolist() == [49, 50, 51]


def test_padding_becomes_air(tmp_path):
    stored = STORED.astype(np.uint16)
    stored[0, 1] = 63536
    path = write_dicom(tmp_path / "a", stored, RescaleIntercept=-1100)
    dataset = pydicom.dcmread(path)
    dataset.add_new("PixelPaddingValue", "SS", -2000)
    dataset.save_as(path)
    assert lf.io.read_slices(path)[0, 0, :4].tolist() == [-1000, -1000, -1000, -986]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kept", [0, 140, 400, -20])
def test_a_truncated_slice_is_an_error_even_in_a_folder(tmp_path, kept):
    write_dicom(tmp_path / "a.dcm")
    path = write_dicom(tmp_path / "b.dcm")
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match=r"b\.dcm.*truncated"):
        lf.io.read_slices(tmp_path)


def test_arrays_in_natural_order_with_folders_as_patients(tmp_path):
    for patient in "ab":
        (tmp_path / patient).mkdir()
    np.save(tmp_path / "a/s10.npy", np.asfortranarray(HU.numpy() + 10).astype(">f8"))
    np.save(tmp_path / "a/s2.npy", HU.numpy() + 2)
    tifffile.imwrite(
        tmp_path / "b/stack.TIF", np.stack([STORED, STORED - 3000]), compression="zlib"
    )
    slices, patients = read_patients(tmp_path)
    assert slices[:, 0, 0].tolist() == [-998, -990, 24, -1000]
    assert torch.equal(slices[1], HU + 10)
    assert patients == list("aabb")
    np.save(tmp_path / "other.npy", np.zeros((3, 3)))
    with pytest.raises(ValueError, match="4 of 6 x 8, 1 of 3 x 3"):
        lf.io.read_slices(tmp_path)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize(
    "change",
    [
        str,
        str.upper,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
    ],
)
def test_geometry_files_as_people_save_them(tmp_path, encoding, change):
    (tmp_path / "scan.toml").write_bytes(change(GEOMETRY + "# 0.5° steps\n").encode(encoding))
    assert lf.io.read_geometry(tmp_path / "scan.toml") == lf.io.read_geometry(
        ROOT / "examples/htc2022.toml"
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bin_width", "bin_widht", "'bin_widht'; did you mean 'bin_width'"),
        ("version = 1", "version = 2", "version 2, and this release reads version 1"),
        ("version = 1", "", "needs the line 'version = 1'"),
        ("0.2", "0,2", "line 7"),
        ("0.2", '"0.2 mm"', "bin_width must be a number"),
        ("n_bins = 560", "n_bins = 560\nN_BINS = 561", "overwrite"),
        ("source_to_origin = 410.66", "", "needs source_to_origin"),
        ('"fan"', '"parallel"', "has no source_to_origin"),
        ("angles = 721", "degrees = [1, 2]", "not both"),
    ],
)
def test_a_faulty_geometry_file_names_the_cause(tmp_path, old, new, message):
    (tmp_path / "scan.toml").write_text(GEOMETRY.replace(old, new))
    with pytest.raises(ValueError, match=message):
        lf.io.read_geometry(tmp_path / "scan.toml")


def test_defaults_and_the_axis_bin(tmp_path):
    (tmp_path / "scan.toml").write_text(
        'version = 1\ntype = "parallel"\ndegrees = [0, 90]\nn_bins = 9\naxis_bin = 3'
    )
    assert lf.io.read_geometry(tmp_path / "scan.toml") == parallel(
        image_shape=(9, 9), angles=2, n_bins=9, detector_offset=1
    )


@pytest.mark.parametrize(
    "stray",
    [
        {"SOPClassUID": uid.SecondaryCaptureImageStorage},
        {"SOPClassUID": uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage},
        {"ImageType": ["DERIVED", "SECONDARY", "SCREEN SAVE"]},
        {"ImageType": ["DERIVED", "SECONDARY", "AXIAL", "EFF_ATOMIC_NUM"]},
        {"RescaleType": "MGML"},
        {"RescaleType": "US", "ImageType": ["DERIVED", "SECONDARY"]},
    ],
)
def test_a_study_is_read_without_its_captures_and_maps(tmp_path, stray):
    for z, unit in enumerate(("HU", "Houndsfield Unit", "US")):
        write_dicom(tmp_path / f"slice{z}", z=z, RescaleType=unit)
    write_dicom(tmp_path / "stray", STORED + 1, z=9, **stray)
    report = pydicom.dcmread(
        write_dicom(tmp_path / "dose", SOPClassUID=uid.XRayRadiationDoseSRStorage)
    )
    del report.PixelData
    report.save_as(tmp_path / "dose")
    with pytest.warns(UserWarning, match="skipped 2 .*dose, stray"):
        assert torch.equal(lf.io.read_slices(tmp_path), HU.expand(3, -1, -1))


def test_alone_a_capture_is_read_and_a_map_is_refused(tmp_path):
    capture = write_dicom(tmp_path / "a", SOPClassUID=uid.SecondaryCaptureImageStorage)
    assert torch.equal(lf.io.read_slices(capture), HU[None])
    with pytest.raises(ValueError, match="Hounsfield units, got a map of MGML"):
        lf.io.read_slices(write_dicom(tmp_path / "b", RescaleType="mgml"))


def test_second_copies_are_skipped_but_a_second_look_is_not(tmp_path):
    original = write_dicom(tmp_path / "a", InstanceNumber=1)
    (tmp_path / "a copy").write_bytes(original.read_bytes())
    write_dicom(tmp_path / "sent again", InstanceNumber=7)
    write_dicom(tmp_path / "later", STORED + 1, InstanceNumber=2)
    with pytest.warns(UserWarning, match="skipped 2 .*second copies"):
        assert torch.equal(lf.io.read_slices(tmp_path), torch.stack([HU, HU + 1]))
