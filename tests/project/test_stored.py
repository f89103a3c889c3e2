"""Files of each format version, which every later release must open. Never rewrite them."""

import json
import pickle
import pickletools
import zipfile
from operator import attrgetter

import numpy as np
import pytest
import torch

import linfbp_triton as lf
from linfbp_triton.geometry import constants
from linfbp_triton.io.dataset import read_dataset

from ..helices import tiny_helix, wedge_of
from ..helpers import ROOT, error, python, tiny

STORED = ROOT / "tests/stored"
opens_programs = pytest.mark.skipif(
    torch.__version__ < "2.9", reason="torch 2.8 cannot open the archives of later ones"
)

# Stored files hold these names. The lists may grow, with a new sample, and never shrink.
PICKLED = {
    "adapters.odl.filtering": "ViewFilter",
    "adapters.odl.modules": "_Adjoint",
    "adapters.torch_radon.beams": "FanBeam ParallelBeam Radon RadonFanbeam",
    "adapters.torch_radon.volumes": "Volume2D",
    "bases": "CustomBasis FourierBasis LinearBasis basis_from_spec",
    "diagnosis": "Finding diagnose",
    "geometry.base": "from_spec",
    "io.scans": "read_scan",
    "modules.convolution": "Convolution",
    "modules.denoiser": "Denoiser",
    "modules.first_designs": "_before_loading",
    "modules.first_refinement": "Refinement",
    "modules.linfbp": "LInFBP LearnedBackprojection",
    "modules.network": "CoefficientNetwork",
    "modules.refinement": "RefinedLInFBP Refinement",
    "modules.stages": "Stages",
    "projector": "Projector",
    "training.loop": "Report",
    "training.recipe": "Recipe",
}
OPS = """
    backproject backproject_adjoint backproject_gradient backproject_sinc backproject_sinc_adjoint
    backproject_views backproject_views_adjoint backproject_views_gradient constant project
    project_adjoint project_gradient fbp_of_views fbp_of_views_gradient project_sinc
    project_sinc_adjoint
"""
CONSTANTS = """
    blend_shares blended_directions borrowed_indices borrowed_shares cone_array cone_rays
    filter_response filter_weights frames_array halo_positions levelled_ramp neighbour_shares
    offset_factors own_vectors parallel_redundancy plain_coeffs row_directions shear_shares
    shear_steps sinc_response stored_vectors tilted_lengths two_sided_factors view_directions
    view_shares gantry_array rebinned_rays views_by_spot wedge_slopes
    fan_angles_array redundancy_array turning_array uniform_factors inside_circle
    torch_radon_response
"""


def member(path, ending):
    with zipfile.ZipFile(path) as archive:
        return archive.read(next(name for name in archive.namelist() if name.endswith(ending)))


def test_every_pickled_name_has_a_sample():
    pickles = [
        member(STORED / "objects-v1.pt", "data.pkl"),
        member(STORED / "stages-v1.pt", "data.pkl"),
        member(STORED / "projector-v1.pt", "data.pkl"),
        member(STORED / "adapters-v1.pt", "data.pkl"),
        (STORED / "bases-v1.pickle").read_bytes(),
    ]
    named = {
        name for data in pickles for op, name, _ in pickletools.genops(data) if op.name == "GLOBAL"
    }
    assert {name for name in named if name.startswith("linfbp")} == {
        f"linfbp_triton.{module} {name}" for module in PICKLED for name in PICKLED[module].split()
    }


def test_every_op_and_constant_is_listed_and_has_a_sample():
    programs = [json.loads(member(path, "model.json")) for path in STORED.glob("*.pt2")]
    nodes = [node for program in programs for node in program["graph_module"]["graph"]["nodes"]]
    ours = [node for node in nodes if node["target"].startswith("torch.ops.linfbp.")]
    registered = [op for op in torch._C._dispatch_get_all_op_names() if op.startswith("linfbp::")]
    assert {op.removeprefix("linfbp::") for op in registered} == set(OPS.split())
    assert {node["target"].split(".")[3] for node in ours} == set(OPS.split())
    names = {x["arg"]["as_string"] for node in ours for x in node["inputs"] if x["name"] == "name"}
    assert names == set(constants._BY_NAME) == set(CONSTANTS.split())


def test_importing_the_package_is_enough_to_know_every_constant():
    script = "from linfbp_triton.geometry import constants\nprint(*constants._BY_NAME)"
    assert set(python("-c", script).split()) == set(CONSTANTS.split())


def test_version_1_references_to_public_functions_and_classes():
    """A user's model may hold one, as in `partial(lf.fbp, geom=geom)`."""
    stored = pickle.loads((STORED / "callables-v1.pickle").read_bytes())
    stored |= torch.load(STORED / "stages-v1.pt", weights_only=False)["functions"]
    assert len(stored) == 47
    assert all(value is attrgetter(name)(lf) for name, value in stored.items())


def test_version_1_bases():
    linear, fourier, custom = pickle.loads((STORED / "bases-v1.pickle").read_bytes())
    assert (linear, fourier) == (lf.LinearBasis(2), lf.FourierBasis(1))
    coeffs, same = torch.randn(2, 3, 6), lf.CustomBasis(lambda tau: [1, tau])
    assert (
        error(lf.backproject(coeffs, tiny(), custom), lf.backproject(coeffs, tiny(), same)) < 1e-6
    )


@torch.no_grad()
def test_version_1_pickles_of_every_kind_of_model_and_of_a_run():
    stored = torch.load(STORED / "objects-v1.pt", weights_only=False)
    results = np.load(STORED / "objects-v1-results.npz")
    assert stored["recipe"] == lf.training.PAPER
    assert stored["report"] == lf.training.Report(3, 0.5, 31.0)
    assert list(stored["models"]) == ["shipped", "refined", "fourier", "custom"]
    for name, model in stored["models"].items():
        assert error(model(torch.from_numpy(results["sinograms"])), results[name]) < 1e-5


@opens_programs
@pytest.mark.parametrize("name", ["gradients", "rolled-cone", "offset-detector", "subviews"])
@torch.no_grad()
def test_version_1_exported_programs(name):
    results = np.load(STORED / "programs-v1-results.npz")
    program = torch.export.load(STORED / f"{name}-v1.pt2").module()
    assert error(program(torch.from_numpy(results[f"{name} input"])), results[name]) < 1e-5


@opens_programs
def test_a_version_1_program_with_sub_views_of_an_even_turn():
    """It needs the arctangent that exported it, which NumPy replaces on CPUs with AVX-512."""
    script = """
import math, numba.np.npyimpl, numpy as np  # Numba must see the real one
np.arctan2 = np.vectorize(math.atan2)
from tests.project.test_stored import test_version_1_exported_programs as check
check("refined")
"""
    python("-c", script)


def test_a_new_program_with_sub_views_suits_a_cpu_that_rounds_angles_otherwise(tmp_path):
    model, sinogram = lf.LInFBP(lf.standard_geometry(6, 8), subviews=2), torch.randn(6, 12)
    torch.export.save(torch.export.export(model, (sinogram,)), tmp_path / "model.pt2")
    torch.save((sinogram, model(sinogram).detach()), tmp_path / "results.pt")
    script = f"""
import numba.np.npyimpl, numpy as np, torch
arctan2 = np.arctan2
np.arctan2 = lambda y, x: arctan2(y, x) + 1e-12 * (np.abs(arctan2(y, x) - np.pi * 2 / 3) < 0.1)
import linfbp_triton
sinogram, image = torch.load(r"{tmp_path}/results.pt")
assert torch.allclose(torch.export.load(r"{tmp_path}/model.pt2").module()(sinogram), image, 0, 1e-6)
"""
    python("-c", script)


@opens_programs
@pytest.mark.parametrize(
    "name", ["two-sided", "sinc", "helix", "projector", "adapters", "band-limited"]
)
def test_version_1_programs_with_results_of_their_own(name):
    given, expected = map(torch.from_numpy, np.load(STORED / f"{name}-v1-results.npz").values())
    assert error(torch.export.load(STORED / f"{name}-v1.pt2").module()(given), expected) < 1e-5


def test_a_version_1_pickled_projector():
    A, x, y = torch.load(STORED / "projector-v1.pt", weights_only=False)
    assert error(A(x), y) < 1e-5


def test_version_1_pickled_adapters():
    for adapter, x, y in torch.load(STORED / "adapters-v1.pt", weights_only=False):
        assert error(adapter.forward(x), y) < 1e-5


def test_version_1_geometries():
    assert lf.io.read_geometry(STORED / "geometry-v1.toml") == tiny(detector="arc")
    assert pickle.loads((STORED / "geometry-v1.pickle").read_bytes()) == tiny(detector="arc")


def test_version_1_helices():
    stored = pickle.loads((STORED / "helix-v1.pickle").read_bytes())
    assert stored == [tiny_helix(), wedge_of(tiny_helix())]
    assert lf.io.read_geometry(STORED / "helix-v1.toml") == tiny_helix()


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


@torch.no_grad()
def test_version_1_models_with_each_design_of_the_stages_and_a_finding():
    stored = torch.load(STORED / "stages-v1.pt", weights_only=False)
    results = np.load(STORED / "stages-v1-results.npz")
    checkpoint = "stages", lf.load_checkpoint(STORED / "stages-v1.safetensors")
    for name, model in (*stored["models"].items(), checkpoint):
        assert error(model(torch.from_numpy(results["sinograms"])), results[name]) < 1e-5
    assert stored["finding"] == ("axis", "a message", lf.standard_geometry(7, 10))


def test_a_version_1_pickled_model():
    results = np.load(STORED / "models-v1-results.npz")
    model = torch.load(STORED / "model-v1.pt", weights_only=False)
    assert error(model(torch.from_numpy(results["sinograms"])), results["model"]) < 1e-5


@opens_programs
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


@pytest.mark.parametrize("nested", [False, True])
@torch.no_grad()
def test_weights_saved_from_the_first_shipped_refinement_give_their_old_images(nested):
    sinogram, image = np.load(STORED / "shipped-refined-v1-results.npz").values()
    first = lf.load_checkpoint(STORED / "shipped-refined-v1.safetensors")
    todays = lf.load_pretrained(first.geom, dose="low", refine=True)
    if nested:
        first, todays = torch.nn.Sequential(first), torch.nn.Sequential(todays)
    with pytest.warns(UserWarning, match="earlier shipped model"):
        todays.load_state_dict(first.state_dict())
    for model in (first, todays, pickle.loads(pickle.dumps(todays))):
        assert error(model(torch.from_numpy(sinogram)), image) < 1e-5


@pytest.mark.parametrize(
    ("stored", "options"), [("shipped", {}), ("shipped-refined", {"dose": "low", "refine": True})]
)
def test_a_run_that_began_from_a_first_shipped_model_resumes_from_todays(tmp_path, stored, options):
    geom, images = lf.standard_geometry(18, 32), lf.chest_phantom(32)[None]

    def first():
        return lf.load_checkpoint(STORED / f"{stored}-v1.safetensors", geom)

    def train(model, **options):
        recipe, sinograms = lf.training.Recipe(steps=4), lf.project(images, geom)
        lf.training.train(model, sinograms, images, recipe=recipe, report_every=2, **options)
        return model

    def stop_at_the_third_step(*_):
        steps.append(None)
        if len(steps) == 3:
            raise KeyboardInterrupt

    stopped, steps, path = first(), [], tmp_path / "run.safetensors"
    stopped.register_forward_pre_hook(stop_at_the_third_step)
    with pytest.raises(KeyboardInterrupt):
        train(stopped, checkpoint=path)
    resumed = train(lf.load_pretrained(geom, **options), checkpoint=path, resume=True)
    assert not any(map(torch.equal, resumed.parameters(), stopped.parameters()))
    assert all(map(torch.equal, resumed.parameters(), train(first()).parameters()))
