"""Volumes with their spacing, origin and hand, as ITK and the formats' own libraries see them."""

from pathlib import Path

import numpy as np
import pytest

from ..objects import ball, scan_of
from .vendors import cone

nibabel = pytest.importorskip("nibabel")
SimpleITK = pytest.importorskip("SimpleITK")
tifffile = pytest.importorskip("tifffile")

PLACE = (7.0, -4.0, 5.0)
FLAGS = (
    "--beam cone --views 36 --bin-width 2 --source-to-origin 150 --source-to-detector 300 "
    "--image-shape 30 40 --pixel-size 0.8 --slice-thickness 1.25 --slices 20 --image-center 2 -1 "
    "--center-z 3"
)


@pytest.fixture
def reconstruct(linfbp):
    np.save("scan.npy", scan_of([ball(3, *PLACE)], cone(10 * np.arange(36))))
    return lambda output: linfbp(f"reconstruct scan.npy {output} {FLAGS}")


@pytest.mark.parametrize("name", ["a.b.nii", "a.b.nii.gz", "a.b.mha", "a.b.nrrd"])
def test_itk_finds_a_ball_at_its_place(name, reconstruct):
    reconstruct("plain.npy")
    reconstruct(name)
    assert {path.name for path in Path().iterdir()} == {
        "scan.npy",
        "plain.npy",
        "plain.png",
        name,
        "a.b.png",
    }
    image = SimpleITK.ReadImage(name)
    values = SimpleITK.GetArrayFromImage(image)
    assert np.array_equal(values, np.load("plain.npy"))
    assert image.GetSpacing() == pytest.approx((0.8, 0.8, 1.25))
    assert image.GetDirection() == pytest.approx((-1, 0, 0, 0, 1, 0, 0, 0, 1))
    assert image.GetOrigin() == pytest.approx((13.6, -10.6, -8.875))
    index = np.argwhere(values > values.max() / 2).mean(0)[::-1]
    left, back, up = image.TransformContinuousIndexToPhysicalPoint(index.tolist())
    assert (-left, -back, up) == pytest.approx(PLACE, abs=0.15)


def test_both_of_niftis_forms_agree(reconstruct):
    reconstruct("out.nii")
    header = nibabel.load("out.nii").header
    assert np.allclose(header.get_qform(), header.get_sform(), atol=1e-6)
    assert np.diag(header.get_sform()) == pytest.approx((0.8, -0.8, 1.25, 1))
    assert (header["pixdim"][0], header.get_xyzt_units()[0]) == (-1, "mm")


def test_a_tiff_has_its_voxel_size(reconstruct):
    reconstruct("out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert file.asarray().shape == (20, 30, 40)
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (1.25, "mm")
        assert file.pages[0].resolution == pytest.approx((1.25, 1.25))


@pytest.mark.parametrize("shape", [(20, 16), (1, 20, 16), (3, 20, 16)])
def test_slices_and_stacks_keep_their_shapes(shape, linfbp):
    np.save("scan.npy", np.zeros(shape, np.float32))
    for name in ("a.tif", "b.nrrd"):
        linfbp(
            f"reconstruct scan.npy {name} --beam parallel --views 20 --bin-width 0.5 --row-height 2"
        )
    assert tifffile.imread("a.tif").shape == (*shape[:-2], 16, 16)
    image = SimpleITK.ReadImage("b.nrrd")
    assert (image.GetSize(), image.GetSpacing()) == ((16, 16, (*shape[:-2], 1)[0]), (0.5, 0.5, 2))
