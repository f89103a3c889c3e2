"""Files of each format version, which every later release must open. Never rewrite them."""

import pickle

import numpy as np
import pytest
import torch

import linfbp_triton as lf
from linfbp_triton.io.dataset import read_dataset

from .helpers import ROOT, error, tiny

STORED = ROOT / "tests/stored"


def test_version_1_geometries():
    assert lf.io.read_geometry(STORED / "geometry-v1.toml") == tiny(detector="arc")
    assert pickle.loads((STORED / "geometry-v1.pickle").read_bytes()) == tiny(detector="arc")


def test_a_version_1_data_set_and_checkpoint_give_the_same_images():
    data = read_dataset(STORED / "dataset-v1.npz")
    assert (data.geom, data.patients, data.photons) == (lf.standard_geometry(6, 8), ["a", "b"], 1e5)
    assert error(lf.project(data.images, data.geom, backend="reference"), data.sinograms) < 0.02
    model = lf.load_checkpoint(STORED / "checkpoint-v1.safetensors")
    model.backprojection.backend = "reference"
    with torch.no_grad():
        assert error(model(data.sinograms), np.load(STORED / "checkpoint-v1-images.npy")) < 1e-5


@torch.no_grad()
def test_a_version_1_refined_checkpoint_gives_the_same_images():
    model = lf.load_checkpoint(STORED / "refined-v1.safetensors")
    images = model(read_dataset(STORED / "dataset-v1.npz").sinograms)
    assert error(images, np.load(STORED / "refined-v1-images.npy")) < 1e-5


def test_a_version_1_pickled_model():
    results = np.load(STORED / "models-v1-results.npz")
    model = torch.load(STORED / "model-v1.pt", weights_only=False)
    assert error(model(torch.from_numpy(results["sinograms"])), results["model"]) < 1e-5


@pytest.mark.skipif(
    torch.__version__ < "2.9", reason="torch 2.8 cannot open the archives of later ones"
)
def test_a_version_1_exported_program_and_its_gradient():
    results = np.load(STORED / "models-v1-results.npz")
    images = torch.from_numpy(results["images"]).requires_grad_()
    output = torch.export.load(STORED / "program-v1.pt2").module()(images)
    assert error(output, results["program"]) < 1e-5
    assert error(torch.autograd.grad(output.sum(), images)[0], results["gradient"]) < 1e-5


def test_weights_saved_from_the_first_shipped_models_load_into_todays():
    geom = lf.standard_geometry(36, 64)
    first, sinogram = (
        lf.load_checkpoint(STORED / "shipped-v1.safetensors", geom),
        torch.rand(36, 92),
    )
    outer = torch.nn.Sequential(pickle.loads(pickle.dumps(lf.load_pretrained(geom))))
    with pytest.warns(UserWarning, match="earlier shipped model"):
        outer.load_state_dict(torch.nn.Sequential(first).state_dict())
    assert torch.equal(outer(sinogram), first(sinogram))


def test_a_run_that_began_from_a_first_shipped_model_resumes_from_todays(tmp_path):
    geom, images = lf.standard_geometry(18, 32), lf.chest_phantom(32)[None]
    first = lf.load_checkpoint(STORED / "shipped-v1.safetensors", geom)
    for model in (first, today := lf.load_pretrained(geom)):
        lf.training.train(
            model,
            lf.project(images, geom),
            images,
            recipe=lf.training.Recipe(steps=2),
            checkpoint=tmp_path / "run.safetensors",
            resume=True,
        )
    assert all(map(torch.equal, first.parameters(), today.parameters()))
