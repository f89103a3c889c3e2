"""`linfbp reconstruct`."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor
from typer import Argument, Option

from .._atomic import atomic_path
from .._distributed import Group, local_device, process_group
from ..filters import fbp
from ..geometry.base import Geometry
from ..io.geometry import ANGLE_KEYS, OFFSET_KEYS, build_geometry, read_settings
from ..io.sinograms import SinogramFile, open_sinograms
from ..io.stacks import OUTPUT_SUFFIXES, ImageStack
from .options import (
    MODEL_HELP,
    Device,
    GeometryFile,
    Overwrite,
    check_output,
    load_model,
    progress_bar,
)
from .pictures import save_preview

_VALUES_A_BATCH = 1 << 22  # of sinograms and images, which bounds the memory in use
_MOST_SLICES_A_BATCH = 8


def _override(settings: dict[str, Any], newer: dict[str, Any], views: int) -> dict[str, Any]:
    """Newer settings also displace the other ways of saying the same thing."""
    displaced = [key for keys in (ANGLE_KEYS, OFFSET_KEYS) if newer.keys() & keys for key in keys]
    merged = {key: value for key, value in settings.items() if key not in displaced} | newer
    if "degree_range" in newer and settings.keys() & ANGLE_KEYS:
        older = settings.get("angles", settings.get("degrees", views))
        merged.setdefault("angles", older if isinstance(older, int) else len(older))
    return merged


def _geometry(file: SinogramFile, path: Path | None, flags: dict[str, Any]) -> Geometry:
    _, views, bins = file.shape
    settings = _override(file.geometry, read_settings(path) if path else {}, views)
    count = flags.pop("angles", None)
    settings = _override(settings, flags, views)
    listed = settings.keys() & {"degrees", "vectors"} or np.ndim(settings.get("angles", 0)) > 0
    if count is not None and not listed:
        settings["angles"] = count
    if "type" not in settings:
        raise ValueError(
            "give the scan's geometry: a file with --geometry, or --beam and its flags"
        )
    if not settings.keys() & {"angles", "degrees", "vectors"}:
        raise ValueError(
            "give the number of views, with --views or as 'angles' in the geometry file"
        )
    geom = build_geometry({"n_bins": bins} | settings)
    if count not in (None, geom.n_views):
        raise ValueError(f"--views is {count}, but the geometry has {geom.n_views} angles")
    if geom.sinogram_shape != (views, bins):
        swapped = file.axes.translate(str.maketrans("vb", "bv"))
        hint = f"; it looks transposed, so try --axes {swapped}" if geom.n_views == bins else ""
        if geom.n_views == file.shape[0] > 1 and not hint:
            hint = f"; try --axes {file.axes.translate(str.maketrans('sv', 'vs'))}"
        raise ValueError(
            f"the geometry has {geom.n_views} views of {geom.n_bins} bins, but "
            f"{file.data.path} has {views} of {bins}{hint}"
        )
    return geom


@torch.no_grad()
def _stream(
    file: SinogramFile,
    stack: ImageStack,
    method: Callable[[Tensor], Tensor],
    device: torch.device,
    group: Group,
) -> None:
    slices, views, bins = file.shape
    first, end = (slices * rank // group.size for rank in (group.rank, group.rank + 1))
    batch = max(
        1,
        min(_VALUES_A_BATCH // (views * bins + math.prod(stack.image_shape)), _MOST_SLICES_A_BATCH),
    )
    with progress_bar(total=end - first, disable=group.rank > 0 or slices == 1) as bar:
        for start in range(first, end, batch):
            sinograms = torch.from_numpy(file.read(slice(start, min(start + batch, end))))
            stack.write(start, method(sinograms.to(device)).cpu().numpy())
            bar.update(len(sinograms))


def reconstruct(
    sinogram: Annotated[
        Path, Argument(help="A sinogram or a stack: .npy, .npz, TIFF, .mat or HDF5.")
    ],
    output: Annotated[Path, Argument(help="A .npy or TIFF file. A PNG preview goes beside it.")],
    geometry: GeometryFile = None,
    beam: Annotated[str | None, Option(help="fan or parallel.")] = None,
    views: Annotated[
        int | None, Option(help="The number of views; by default spread evenly.")
    ] = None,
    degree_range: Annotated[
        tuple[float, float] | None, Option(help="The first and last angle.")
    ] = None,
    bin_width: Annotated[float | None, Option(help="All lengths share one unit.")] = None,
    source_to_origin: float | None = None,
    source_to_detector: float | None = None,
    detector: Annotated[str | None, Option(help="flat or arc.")] = None,
    detector_offset: float | None = None,
    axis_bin: Annotated[
        float | None, Option(help="Where the rotation axis falls, from bin 0.")
    ] = None,
    image_shape: Annotated[tuple[int, int] | None, Option(help="Rows and columns.")] = None,
    pixel_size: float | None = None,
    image_center: Annotated[tuple[float, float] | None, Option(help="x and y.")] = None,
    dataset: Annotated[
        str | None, Option(help="The array to read, if the file has several.")
    ] = None,
    axes: Annotated[
        str | None, Option(help="The order of slices, views and bins, as in svb or bv.")
    ] = None,
    filter: Annotated[
        str | None, Option(help="ramp, shepp-logan, cosine, hamming or hann.")
    ] = None,
    interpolation: Annotated[str | None, Option(help="nearest, linear or cubic.")] = None,
    model: Annotated[str | None, Option(help=MODEL_HELP)] = None,
    device: Device = "auto",
    overwrite: Overwrite = False,
) -> None:
    """Reconstruct a scan by FBP or by a model. Flags add to the geometry file, or override it."""
    preview = output.with_suffix(".png")
    check_output(output, overwrite, OUTPUT_SUFFIXES, sinogram)
    check_output(preview, overwrite)
    if model and (filter or interpolation):
        raise ValueError(
            "a model brings its own filter and interpolation, so leave those flags out"
        )
    flags = {
        "type": beam and beam.lower(),
        "angles": views,
        "degree_range": degree_range,
        "bin_width": bin_width,
        "source_to_origin": source_to_origin,
        "source_to_detector": source_to_detector,
        "detector": detector and detector.lower(),
        "detector_offset": detector_offset,
        "axis_bin": axis_bin,
        "image_shape": image_shape,
        "pixel_size": pixel_size,
        "image_center": image_center,
    }
    place = local_device(device)
    with (
        open_sinograms(sinogram, dataset, axes) as file,
        process_group(place) as group,
        ExitStack() as files,
    ):
        geom = _geometry(file, geometry, {key: v for key, v in flags.items() if v is not None})
        method: Callable[[Tensor], Tensor] = (
            load_model(model, geom).to(place)
            if model
            else partial(
                fbp, geom=geom, filter=filter or "ramp", interpolation=interpolation or "linear"
            )
        )
        shape = file.shape[: "s" in file.axes] + geom.image_shape
        stack = group.from_first(
            lambda: ImageStack.create(files.enter_context(atomic_path(output)), shape)
        )
        _stream(file, stack, method, place, group)
        group.wait()
        if group.rank == 0:
            save_preview(stack.read(file.shape[0] // 2), preview)
    if group.rank == 0:
        print(f"Wrote {output}, {' x '.join(map(str, shape))}, and {preview}")
