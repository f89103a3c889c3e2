import dataclasses
import json
from pathlib import Path

import pytest
import safetensors.torch
import torch

import linfbp_triton as lf
from linfbp_triton.training import FAST, PAPER, train
from linfbp_triton.training.recipe import loss
from linfbp_triton.training.sampling import draw, split_by_patient

from ..helpers import error, perturbed, tiny

GEOM = lf.standard_geometry(14, 32)
IMAGES = torch.stack([lf.chest_phantom(32, seed=seed) for seed in range(6)])
PATIENTS = list("aabbcc")


def run(model=None, steps=12, recipe=FAST, **options):
    torch.manual_seed(0)
    model = lf.LInFBP(GEOM) if model is None else model
    recipe = dataclasses.replace(recipe, steps=steps)
    options = {"patients": PATIENTS, "validation": ["c"], "progress": False} | options
    return model, train(model, lf.project(IMAGES, GEOM), IMAGES, recipe=recipe, **options)


def test_training_beats_fbp_on_the_held_out_patient(capsys):
    _, reports = run(steps=60, progress=True)
    plain = lf.metrics.psnr(lf.fbp(lf.project(IMAGES[4:], GEOM), GEOM), IMAGES[4:]).mean()
    assert reports[-1].validation_psnr > plain + 0.5
    assert "60/60" in capsys.readouterr().err


def test_the_papers_recipe_counts_epochs_and_descends():
    _, reports = run(recipe=dataclasses.replace(PAPER, epochs=5), report_every=4)
    assert [report.step for report in reports] == [4, 8, 12, 16, 20]
    assert reports[-1].loss < reports[0].loss


def test_the_loss_with_gdl():
    truth = torch.full((1, 2, 2), 2.0)
    image = truth + torch.tensor([0.0, 2.0])
    assert loss(dataclasses.replace(PAPER, gdl_weight=0.1), image, truth) == pytest.approx(
        0.5 + 0.1
    )


def test_no_patient_is_on_both_sides_and_draws_are_balanced():
    fitted, held_out = split_by_patient(list("abcabcabde"), 0.4, seed=1)
    assert sorted(fitted + held_out) == list(range(10))
    assert len({"abcabcabde"[k] for k in held_out} - {"abcabcabde"[k] for k in fitted}) == 2
    assert sorted(draw([[0], [1, 2, 3]], n, 0) for n in range(6)) == [0, 0, 0, 1, 2, 3]


def test_an_interrupted_save_keeps_the_last_checkpoint_and_resumes_exactly(tmp_path, monkeypatch):
    options = {"checkpoint": tmp_path / "run.safetensors", "report_every": 4, "photons": 1e5}
    whole, expected = run(**options | {"checkpoint": None})
    write_bytes = Path.write_bytes

    def interrupted(path, content):
        if options["checkpoint"].exists():
            write_bytes(path, content[:100])
            raise KeyboardInterrupt
        write_bytes(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", interrupted)
        with pytest.raises(KeyboardInterrupt):
            run(**options)
    assert list(tmp_path.iterdir()) == [options["checkpoint"]]
    with pytest.raises(FileExistsError):
        run(**options)
    with pytest.raises(ValueError, match="steps must stay 12, got 13"):
        run(steps=13, resume=True, **options)
    _, reports = run(resume=True, **options)
    assert reports == expected
    assert all(
        map(torch.equal, lf.load_checkpoint(options["checkpoint"]).parameters(), whole.parameters())
    )


def test_bad_data_is_refused():
    sinograms = lf.project(IMAGES, GEOM)
    with pytest.raises(ValueError, match="got 6, 5 and 5"):
        train(lf.LInFBP(GEOM), sinograms, IMAGES[:5])
    with pytest.raises(ValueError, match="some but not all"):
        run(validation=["z"])
    sinograms[2, 0, 0] = float("nan")
    with pytest.raises(ValueError, match="slice 2"):
        train(lf.LInFBP(GEOM), sinograms, IMAGES)


@pytest.mark.parametrize(
    "options",
    [
        {"basis": "fourier", "k": 1, "filter": "hann", "ensemble": False},
        {"subviews": 3, "filter": torch.nn.Parameter(torch.ones(5))},
        {"basis": lf.CustomBasis(lambda t: [1, t.exp()]), "filter": torch.rand(5)},
    ],
)
def test_a_checkpoint_rebuilds_the_model(options, tmp_path):
    model, sinogram = (
        perturbed(lf.LInFBP(tiny(), backend="reference", **options)),
        torch.randn(3, 6),
    )
    lf.save_checkpoint(model, tmp_path / "model.safetensors")
    loaded = lf.load_checkpoint(tmp_path / "model.safetensors")
    loaded.backprojection.backend = "reference"
    assert torch.equal(loaded(sinogram), model(sinogram))
    assert dict(loaded.named_parameters()).keys() == dict(model.named_parameters()).keys()


def test_a_checkpoint_with_a_users_network(tmp_path):
    path, sinogram = tmp_path / "model.safetensors", torch.randn(3, 6)
    model = lf.LInFBP(tiny(), network=torch.nn.Conv2d(1, 5, 1))
    lf.save_checkpoint(model, path)
    with pytest.raises(ValueError, match="network="):
        lf.load_checkpoint(path)
    with pytest.raises(ValueError, match="do not fit"):
        lf.load_checkpoint(path, network=torch.nn.Conv2d(1, 5, 3))
    assert (
        error(lf.load_checkpoint(path, network=torch.nn.Conv2d(1, 5, 1))(sinogram), model(sinogram))
        == 0
    )


def test_files_that_are_no_checkpoint(tmp_path):
    path = tmp_path / "model.safetensors"
    for write, message in (
        (lambda: torch.save({}, path), "not a whole safetensors"),
        (lambda: safetensors.torch.save_file({}, path), "not a linfbp_triton"),
        (
            lambda: safetensors.torch.save_file({}, path, {"linfbp": json.dumps({"version": 2})}),
            "version 2",
        ),
    ):
        write()
        with pytest.raises(ValueError, match=message):
            lf.load_checkpoint(path)


@pytest.mark.parametrize("part", ["model", "network"])
def test_a_compiled_model_writes_a_plain_checkpoint(tmp_path, part):
    def compiled():
        model = lf.LInFBP(GEOM)
        if part == "model":
            return torch.compile(model, backend="eager")
        model.backprojection.network = torch.compile(model.backprojection.network, backend="eager")
        return model

    path, sinograms = tmp_path / "model.safetensors", lf.project(IMAGES[:1], GEOM)
    model, _ = run(compiled(), steps=3, checkpoint=path)
    resumed, _ = run(compiled(), steps=3, checkpoint=path, resume=True)
    lf.save_checkpoint(model, tmp_path / "saved.safetensors")
    for twin in (resumed, *map(lf.load_checkpoint, tmp_path.iterdir())):
        assert error(twin(sinograms), model(sinograms)) < 1e-6


def test_a_run_inside_autocast_ends_as_one_in_full_precision():
    with torch.autocast("cpu", torch.bfloat16):
        mixed = run(steps=40)[1][-1].validation_psnr
    assert mixed == pytest.approx(run(steps=40)[1][-1].validation_psnr, abs=0.1)


def test_a_resumed_run_draws_the_same_dropout(tmp_path):
    def weights(stop_at=None, **options):
        torch.manual_seed(1)
        network = torch.nn.Sequential(torch.nn.Conv2d(1, 5, 1), torch.nn.Dropout(0.2))
        calls = []

        def count(*_):
            calls.append(None)
            if len(calls) == stop_at:
                raise KeyboardInterrupt

        network.register_forward_hook(count)
        run(lf.LInFBP(GEOM, network=network), steps=8, report_every=4, **options)
        return network[0].weight

    path = tmp_path / "run.safetensors"
    with pytest.raises(KeyboardInterrupt):
        weights(stop_at=9, checkpoint=path)
    assert torch.equal(weights(checkpoint=path, resume=True), weights())
