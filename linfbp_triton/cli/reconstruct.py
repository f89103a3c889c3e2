"""`linfbp reconstruct`."""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor
from typer import Argument, Option

from .._atomic import atomic_path
from .._distributed import local_device, process_group
from .._room import check_memory
from ..geometry.base import Geometry, is_cone
from ..io.sinograms import open_sinograms
from ..io.stacks import OUTPUT_SUFFIXES, ImageStack
from ..io.text import read_degrees
from ..reconstruction import fbp
from ..rings import remove_stripes
from ..widening import edge_and_peak, wide_geometry
from .options import (
    MODEL_HELP,
    Device,
    GeometryFile,
    Overwrite,
    check_output,
    load_model,
    progress_bar,
)
from .parts import own_slices, read_parts
from .pictures import save_preview, side_by_side
from .scan_geometry import scan_geometry

_TRUNCATED_EDGE = 0.1  # of the peak


def _cone(help: str) -> Any:
    return Option(help=f"Cone beam. {help}")


def _number_or_auto(flag: str, value: str | None) -> float | str | None:
    if value is None or value.lower() == "auto":
        return value and "auto"
    try:
        return float(value)
    except ValueError:
        raise ValueError(f"{flag} must be a number or auto, got {value!r}") from None


class _Method(NamedTuple):
    run: Callable[[Tensor, Geometry], Tensor]
    copies: int  # of its sinograms, which it and their reader hold


def _method(
    geom: Geometry, model: str | None, device: torch.device, truncated: bool, **options: Any
) -> _Method:
    """`options` are those of FBP, or None."""
    given = {name: value for name, value in options.items() if value is not None}
    widened = wide_geometry(geom, truncated).n_bins / geom.n_bins
    if not model:
        return _Method(partial(fbp, truncated=truncated, **given), 2 + math.ceil(2 * widened))
    if given:
        raise ValueError(
            "a model brings its own filter and interpolation, so leave those flags out"
        )
    loaded = load_model(model, geom).to(device)

    def run(sinograms: Tensor, part: Geometry) -> Tensor:
        loaded.geom = part
        image: Tensor = loaded(sinograms, truncated=truncated or None)
        return image

    channels = loaded.backprojection.subviews * loaded.backprojection.basis.n_functions
    return _Method(run, 2 + math.ceil((1 + channels) * widened))


def _preview(stack: ImageStack, geom: Geometry, count: int) -> NDArray[Any]:
    if not is_cone(geom):
        return stack.read(count // 2)
    stretch = geom._arguments()["slice_thickness"] / geom.pixel_size
    return side_by_side(stack.middle_planes(count), stretch)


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
    beam: Annotated[str | None, Option(help="fan, parallel or cone.")] = None,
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
    row_height: Annotated[float | None, _cone("By default, the bins' width.")] = None,
    row_offset: Annotated[float | None, _cone("The height of the detector's centre.")] = None,
    detector_roll: Annotated[float | None, _cone("In radians.")] = None,
    roll_degrees: Annotated[float | None, _cone("The detector's roll in degrees.")] = None,
    slices: Annotated[int | None, _cone("By default, all that are seen at the axis.")] = None,
    slice_thickness: Annotated[float | None, _cone("By default, the pixels' size.")] = None,
    center_z: Annotated[float | None, _cone("The height of the volume's middle.")] = None,
    horizontal_axis: Annotated[
        bool, Option("--horizontal-axis", help="The rotation axis runs along the images' rows.")
    ] = False,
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
        "row_height": row_height,
        "row_offset": row_offset,
        "detector_roll": detector_roll,
        "roll_degrees": roll_degrees,
        "slices": slices,
        "slice_thickness": slice_thickness,
        "center_z": center_z,
    }
    given = {key: value for key, value in flags.items() if value is not None}
    place, air_level = local_device(device), _number_or_auto("--air", air)
    with (
        open_sinograms(sinogram, dataset, axes, flats, darks, air_level, horizontal_axis) as file,
        process_group(place) as group,
        ExitStack() as files,
        torch.no_grad(),
    ):
        if air_level == "auto" and group.rank == 0:
            print(f"Found the air level at {file.flats:.6g}")
        geom = scan_geometry(file, geometry, given, announce=group.rank == 0)
        method = _method(geom, model, place, truncated, filter=filter, interpolation=interpolation)
        shape = (
            geom.image_shape
            if is_cone(geom)
            else file.data.shape[: "s" in file.data.axes] + geom.image_shape
        )
        check_memory(f"one image of {shape[-2:]}", 4 * math.prod(shape[-2:]), copies=3)
        stack = group.from_first(
            lambda: ImageStack.create(files.enter_context(atomic_path(output)), shape)
        )
        highest, count = torch.zeros(2), math.prod(shape[:-2])

        def prepare(sinograms: Tensor) -> Tensor:
            sinograms = remove_stripes(sinograms) if rings else sinograms
            torch.maximum(highest, edge_and_peak(sinograms, geom), out=highest)
            return sinograms

        own = own_slices(count, group)
        with progress_bar(total=len(own), disable=group.rank > 0 or count == 1) as bar:
            for part in read_parts(file, geom, own, prepare, method.copies, group.size):
                stack.write(
                    part.slices.start, method.run(part.sinograms.to(place), part.geom).cpu().numpy()
                )
                bar.update(len(part.slices))
        if not (truncated or file.looks_unconverted):
            _notice_truncation(*highest.tolist())
        group.wait()
        if group.rank == 0:
            save_preview(_preview(stack, geom, count), preview)
    if group.rank == 0:
        print(f"Wrote {output}, {' x '.join(map(str, shape))}, and {preview}")
