"""`linfbp reconstruct`."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import torch
from torch import Tensor
from typer import Argument, Option

from .._atomic import atomic_path
from .._distributed import Group, local_device, process_group
from .._room import check_memory
from ..geometry.base import Geometry
from ..io.sinograms import SinogramFile, open_sinograms
from ..io.stacks import OUTPUT_SUFFIXES, ImageStack
from ..io.text import read_degrees
from ..reconstruction import fbp
from ..rings import remove_stripes
from ..widening import edge_and_peak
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
from .scan_geometry import scan_geometry

_VALUES_A_BATCH = 1 << 22  # of sinograms and images, which bounds the memory in use
_MOST_SLICES_A_BATCH = 8
_TRUNCATED_EDGE = 0.1  # of the peak


def _number_or_auto(flag: str, value: str | None) -> float | str | None:
    if value is None or value.lower() == "auto":
        return value and "auto"
    try:
        return float(value)
    except ValueError:
        raise ValueError(f"{flag} must be a number or auto, got {value!r}") from None


def _method(
    geom: Geometry, model: str | None, device: torch.device, truncated: bool, **options: Any
) -> Callable[[Tensor], Tensor]:
    """`options` are those of FBP, or None."""
    given = {name: value for name, value in options.items() if value is not None}
    if not model:
        return partial(fbp, geom=geom, truncated=truncated, **given)
    if given:
        raise ValueError(
            "a model brings its own filter and interpolation, so leave those flags out"
        )
    return partial(load_model(model, geom).to(device), truncated=truncated or None)


def _own_batches(file: SinogramFile, geom: Geometry, group: Group) -> Iterator[tuple[int, Tensor]]:
    """This process's share of the slices: each batch, after the index of its first."""
    slices, views, bins = file.data.shape
    own = range(*(slices * rank // group.size for rank in (group.rank, group.rank + 1)))
    fitting = _VALUES_A_BATCH // (views * bins + math.prod(geom.image_shape))
    size = max(1, min(fitting, _MOST_SLICES_A_BATCH))
    with progress_bar(total=len(own), disable=group.rank > 0 or slices == 1) as bar:
        for start, sinograms in zip(own[::size], file.batches(own, size), strict=True):
            yield start, sinograms
            bar.update(len(sinograms))


def _notice_truncation(edge: float, peak: float) -> None:
    if _TRUNCATED_EDGE * peak < edge:
        warnings.warn(
            f"the views end at {edge:.2g}, where air would be 0; if the object is wider than the "
            "detector, pass --truncated, and otherwise check the flat field",
            stacklevel=2,
        )


def reconstruct(
    sinogram: Annotated[
        Path, Argument(help="A scan: .npy, .npz, TIFF, .mat, HDF5, NeXus, or a folder of images.")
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
    degrees: Annotated[Path | None, Option(help="A text file with each view's angle.")] = None,
    bin_width: Annotated[float | None, Option(help="All lengths share one unit.")] = None,
    source_to_origin: float | None = None,
    source_to_detector: float | None = None,
    detector: Annotated[str | None, Option(help="flat or arc.")] = None,
    detector_offset: float | None = None,
    axis_bin: Annotated[
        str | None, Option(metavar="BIN|auto", help="Where the rotation axis falls, from bin 0.")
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
    flats: Annotated[Path | None, Option(help="Frames with no object: a file or a folder.")] = None,
    darks: Annotated[Path | None, Option(help="Frames with no beam: a file or a folder.")] = None,
    air: Annotated[
        str | None, Option(metavar="LEVEL|auto", help="The counts in air, if there is no flat.")
    ] = None,
    rings: Annotated[bool, Option("--rings", help="Remove the stripes that become rings.")] = False,
    truncated: Annotated[
        bool, Option("--truncated", help="Correct for an object wider than the detector.")
    ] = False,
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
    flags = {
        "type": beam and beam.lower(),
        "angles": views,
        "degree_range": degree_range,
        "degrees": degrees and read_degrees(degrees),
        "bin_width": bin_width,
        "source_to_origin": source_to_origin,
        "source_to_detector": source_to_detector,
        "detector": detector and detector.lower(),
        "detector_offset": detector_offset,
        "axis_bin": _number_or_auto("--axis-bin", axis_bin),
        "image_shape": image_shape,
        "pixel_size": pixel_size,
        "image_center": image_center,
    }
    given = {key: value for key, value in flags.items() if value is not None}
    place, air_level = local_device(device), _number_or_auto("--air", air)
    with (
        open_sinograms(sinogram, dataset, axes, flats, darks, air_level) as file,
        process_group(place) as group,
        ExitStack() as files,
        torch.no_grad(),
    ):
        if air_level == "auto" and group.rank == 0:
            print(f"Found the air level at {file.flats:.6g}")
        geom = scan_geometry(file, geometry, given, announce=group.rank == 0)
        method = _method(geom, model, place, truncated, filter=filter, interpolation=interpolation)
        shape = file.data.shape[: "s" in file.data.axes] + geom.image_shape
        check_memory(f"one image of {geom.image_shape}", 4 * math.prod(geom.image_shape), copies=3)
        stack = group.from_first(
            lambda: ImageStack.create(files.enter_context(atomic_path(output)), shape)
        )
        highest = torch.zeros(2)
        for start, sinograms in _own_batches(file, geom, group):
            sinograms = remove_stripes(sinograms) if rings else sinograms
            highest = torch.maximum(highest, edge_and_peak(sinograms, geom))
            stack.write(start, method(sinograms.to(place)).cpu().numpy())
        if not (truncated or file.looks_unconverted):
            _notice_truncation(*highest.tolist())
        group.wait()
        if group.rank == 0:
            save_preview(stack.read(file.data.shape[0] // 2), preview)
    if group.rank == 0:
        print(f"Wrote {output}, {' x '.join(map(str, shape))}, and {preview}")
