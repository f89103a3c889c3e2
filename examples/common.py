"""What the examples share: the layers to swap, a residual network, and a train-and-score run."""

import argparse
import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

import linfbp_triton as lf

WATER = 0.0192  # networks see attenuation in units of water's
RECIPE = dataclasses.replace(lf.training.FAST, learning_rate=5e-3)


class PlainBackprojection(nn.Module):
    """Linear interpolation: the layer that these methods usually have."""

    def __init__(self, geom: lf.Geometry) -> None:
        super().__init__()
        self.geom = geom

    def forward(self, filtered: Tensor) -> Tensor:
        return lf.backproject(filtered.unsqueeze(-3), self.geom)


# Each maps a filtered sinogram (..., views, bins) to an image (..., H, W).
LAYERS: dict[str, Callable[[lf.Geometry], nn.Module]] = {
    "plain": PlainBackprojection,
    "fourier": lambda geom: lf.LearnedBackprojection(geom, "fourier", k=1),
    "linear": lambda geom: lf.LearnedBackprojection(geom, "linear", k=2),
    "subviews": lambda geom: lf.LearnedBackprojection(geom, "linear", k=1, subviews=4),
}


class Residual(nn.Module):
    """x plus a few convolutions of it and of some hints. It starts as the identity."""

    def __init__(
        self,
        channels: int,
        width: int,
        depth: int,
        kernel: tuple[int, int] = (3, 3),
        hints: int = 0,
    ) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs in [channels + hints] + [width] * (depth - 2):
            layers += [nn.Conv2d(inputs, width, kernel, padding="same"), nn.ReLU()]
        self.body = nn.Sequential(*layers, nn.Conv2d(width, channels, kernel, padding="same"))
        for parameter in self.body[-1].parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor, *hints: Tensor) -> Tensor:
        return x + self.body(torch.cat([x, *hints], -3))


def arguments(
    description: str | None, layers: Sequence[str] = tuple(LAYERS), steps: int = 40
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--train", type=Path, help="a folder of CT slices; by default, phantoms")
    parser.add_argument("--test", type=Path, help="a folder of other patients' slices")
    parser.add_argument("--size", type=int, default=64, help="slices are resized to this side")
    parser.add_argument("--views", type=int, default=24)
    parser.add_argument("--steps", type=int, default=steps)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    if layers:
        parser.add_argument("--layers", nargs="+", choices=layers, default=layers)
    return parser


def _images(folder: Path | None, size: int, seeds: range) -> Tensor:
    if folder is None:
        return torch.stack([lf.chest_phantom(size, seed=seed) for seed in seeds])
    slices = lf.hu_to_attenuation(lf.io.read_slices(folder))
    return nn.functional.interpolate(slices[:, None], (size, size), mode="area")[:, 0]


def slices(options: argparse.Namespace) -> tuple[Tensor, Tensor]:
    """Return the slices to train on, and those to test on, each as (N, H, W)."""
    images = _images(options.train, options.size, range(16))
    truth = _images(options.test, options.size, range(100, 104))
    return images.to(options.device), truth.to(options.device)


def report(name: str, results: Tensor, truth: Tensor) -> None:
    print(f"{name:<14}{lf.metrics.psnr(results, truth).mean():.2f} dB")


def compare(
    build: Callable[[lf.Geometry, str], nn.Module],
    options: argparse.Namespace,
    recipe: lf.training.Recipe = RECIPE,
) -> None:
    """Train build(geom, layer) for each layer, and print its PSNR on the test slices."""
    geom = lf.standard_geometry(options.views, options.size)
    images, truth = slices(options)
    sinograms, measured = lf.project(images, geom), lf.project(truth, geom)
    report("FBP alone", lf.fbp(measured, geom), truth)
    for layer in options.layers:
        torch.manual_seed(options.seed)
        model = build(geom, layer).to(options.device)
        if list(model.parameters()):
            budget = dataclasses.replace(recipe, steps=options.steps)
            lf.training.train(model, sinograms, images, recipe=budget, seed=options.seed)
        with torch.no_grad():
            results = torch.cat([model(batch) for batch in measured.split(2)])
        report(layer, results, truth)
