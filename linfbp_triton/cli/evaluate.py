"""Implement `linfbp evaluate`, which scores methods on a simulated data set."""

import csv
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import torch
from torch import Tensor
from typer import Argument, Option

from .. import metrics
from .._util.atomic import atomic_path
from .._util.distributed import local_device
from ..analytic.fbp import fbp
from ..io.dataset import read_dataset
from .options import MODEL_HELP, Device, KeepIds, Overwrite, check_output, load_model, progress_bar
from .pictures import save_comparison

_METRICS = {"psnr": metrics.psnr, "nmse": metrics.nmse, "ssim": metrics.ssim, "fsim": metrics.fsim}


def _as_text(cell: str) -> str:
    """Put an apostrophe before a cell that a spreadsheet would run as a formula."""
    return f"'{cell}" if cell.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else cell


def _middle_slice(image: Tensor) -> Tensor:
    return image[len(image) // 2] if image.ndim == 3 else image


def evaluate(
    data: Annotated[Path, Argument(help="A data set from 'linfbp simulate', of unseen patients.")],
    output: Annotated[Path, Argument(help="A .csv table of every slice. A PNG goes beside it.")],
    model: Annotated[list[str] | None, Option(help=f"{MODEL_HELP} May be repeated.")] = None,
    keep_ids: KeepIds = False,
    device: Device = "auto",
    overwrite: Overwrite = False,
) -> None:
    """Score FBP and models against the true slices. Without --model, a shipped one is scored."""
    picture = output.with_suffix(".png")
    check_output(output, overwrite, [".csv"])
    check_output(picture, overwrite)
    dataset, place = read_dataset(data), local_device(device)
    if not (keep_ids or dataset.keep_ids):
        dataset = dataset.with_numbered_patients()
    methods: dict[str, Callable[[Tensor], Tensor]] = {
        "FBP": partial(fbp, geom=dataset.geom),
        "FBP, Hann": partial(fbp, geom=dataset.geom, filter="hann"),
    }
    names = model or ["pretrained" if dataset.photons is None else "pretrained-low"]
    stems = [Path(name).stem for name in names]
    for name, stem in zip(names, stems, strict=True):
        label = stem if stems.count(stem) == 1 and stem not in methods else name
        methods[label] = load_model(name, dataset.geom).to(place)

    scores = torch.empty(len(dataset.images), len(methods), len(_METRICS), dtype=torch.float64)
    middle = len(scores) // 2
    for index, truth in enumerate(progress_bar(dataset.images)):
        with torch.no_grad():
            results = {
                name: method(dataset.sinograms[index].to(place)) for name, method in methods.items()
            }
        # A volume is scored as one tall image, so that slices of air count for little.
        scores[index] = torch.tensor(
            [
                [score(x.flatten(0, -2), truth.flatten(0, -2)) for score in _METRICS.values()]
                for x in results.values()
            ]
        )
        if index == middle:
            shown = {name: _middle_slice(x) for name, x in results.items()}

    with (
        atomic_path(output) as partial_path,
        partial_path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file,
    ):
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(["slice", "patient", "method", *_METRICS])
        for index, (patient, rows) in enumerate(
            zip(dataset.patients, scores.tolist(), strict=True)
        ):
            writer.writerows(
                [index, _as_text(patient), _as_text(name), *row]
                for name, row in zip(methods, rows, strict=True)
            )
    save_comparison(_middle_slice(dataset.images[middle]), shown, picture)

    width = max(map(len, methods))
    print(" " * width + "".join(f"{name.upper():>19}" for name in _METRICS))
    for name, means, spreads in zip(
        methods, scores.mean(0), scores.std(0, correction=0), strict=True
    ):
        print(
            f"{name:<{width}}"
            + "".join(f"{m:>10.4f} ± {s:.4f}" for m, s in zip(means, spreads, strict=True))
        )
    print(f"Mean ± standard deviation over {len(scores)} slices. Wrote {output} and {picture}")
