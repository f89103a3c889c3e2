"""Does LInFBP improve other methods? LINFBP_DATA=... python -m bench.quality.plugins."""

import dataclasses
import itertools
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import linfbp_triton as lf

from . import clinical
from .examples import example
from .results import remembered, report

SIZE, VIEWS, STEPS, SEEDS = 256, 100, 200, (0, 1)
GEOM = lf.standard_geometry(VIEWS, SIZE)
METHODS = {
    "FBP alone": ("lbm", "FilteredBackprojection"),
    "iRadonMap": ("iradonmap", "IRadonMap"),
    "DICDNet": ("dicdnet", "DICDNet"),
}
LAYER_NAMES = {
    "plain": "Linear interpolation",
    "fourier": "F-LInFBP",
    "linear": "L-LInFBP",
    "subviews": "L-LInFBP with four sub-views",
    "lbm": "LBM",
}
_PATCH = 24


def _data(split: str) -> tuple[Tensor, Tensor, list[str]]:
    images, patients = clinical.load(split)
    images = nn.functional.avg_pool2d(images, 512 // SIZE)
    return clinical.astra_sinograms(images, GEOM), images, patients


def _mtf(model: nn.Module, sinograms: Tensor) -> tuple[Tensor, Tensor]:
    """From what nine 500 HU points change in real slices, since the models are not linear."""
    places = list(itertools.product((88, 128, 168), repeat=2))
    points = torch.zeros(GEOM.image_shape)
    points[tuple(zip(*places, strict=True))] = lf.hu_to_attenuation(torch.tensor(-500.0))
    change = model(sinograms + clinical.astra_sinograms(points[None], GEOM)) - model(sinograms)
    patches = [
        change[:, i - _PATCH // 2 :, j - _PATCH // 2 :][:, :_PATCH, :_PATCH] for i, j in places
    ]
    return lf.metrics.mtf(torch.cat(patches).mean(0), GEOM.pixel_size)


def _run(method: str, layer: str, seed: int) -> dict[str, list[float]]:
    module, name = METHODS[method]
    torch.manual_seed(seed)
    model = getattr(example(module), name)(GEOM, layer)
    if list(model.parameters()):
        sinograms, images, patients = _data("paper")
        recipe = dataclasses.replace(example("common").RECIPE, steps=STEPS)
        lf.training.train(
            model,
            sinograms,
            images,
            patients=patients,
            validation=clinical.PAPER_VALIDATION,
            recipe=recipe,
            seed=seed,
            progress=False,
        )
    sinograms, truth, _ = _data("test")
    with torch.no_grad():
        scores = lf.metrics.psnr(torch.cat([model(pair) for pair in sinograms.split(2)]), truth)
        frequencies, modulation = _mtf(model, sinograms[::4])
    return {
        "psnr": scores.tolist(),
        "frequencies": frequencies.tolist(),
        "mtf": modulation.tolist(),
    }


def main() -> None:
    figure = Figure((12, 3.6), layout="constrained")
    rows = []
    for method, axes in zip(METHODS, figure.subplots(1, 3, sharey=True), strict=True):
        plain = None
        for layer in list(LAYER_NAMES)[: None if method == "FBP alone" else -1]:
            runs = [
                remembered(f"plugin {method} {layer} {s}", partial(_run, method, layer, s))
                for s in SEEDS
            ]
            by_seed = np.array([run["psnr"] for run in runs]).mean(axis=1)
            plain = by_seed if plain is None else plain
            rows.append(
                {
                    "Method": method,
                    "Backprojection": LAYER_NAMES[layer],
                    "PSNR": f"{by_seed.mean():.2f} ± {by_seed.std(ddof=1):.2f}",
                    "Gain, seed by seed": ", ".join(f"{v:+.2f}" for v in by_seed - plain)
                    * (layer != "plain"),
                }
            )
            curve = np.mean([run["mtf"] for run in runs], axis=0)
            axes.plot(
                runs[0]["frequencies"],
                curve,
                "--" if layer == "lbm" else "-",
                label=LAYER_NAMES[layer],
            )
        axes.set(title=method, xlabel="Cycles per mm", ylabel="MTF", ylim=(0, 1.15))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(clinical.OUT / "mtf.png", dpi=90)
    report("plugins", {"In other methods": rows})


if __name__ == "__main__":
    main()
