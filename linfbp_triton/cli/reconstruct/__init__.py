"""Implement `linfbp reconstruct`, which goes from a scan's files to images."""

from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any

import torch
from typer import Argument, Option

from ..._util.distributed import local_device, process_group
from ...io.files.angles import read_angle_table
from ...io.files.folders import is_pattern
from ...io.instruments.nikon import initial_angle
from ...io.scans import open_scan
from ...io.scans.report import Say
from ...io.scans.scanner import scan_geometry
from ...io.settings import read_settings
from ...io.sinograms import Reading
from ...io.writers.stacks import OUTPUT_SUFFIXES, output_suffix
from ..options import MODEL_HELP, Device, GeometryFile, Overwrite, check_output, is_among
from .comparison import compare
from .job import Job, write_images
from .methods import Choice, choose_method

# A process may wait this long for the others, as it does while one iterates on a whole volume.
_LONGEST_WAIT = timedelta(days=20)


def _cone(help: str) -> Any:
    return Option(help=f"Cone beam. {help}")


def _number_or_auto(flag: str, value: str | None) -> float | str | None:
    if value is None or value.lower() == "auto":
        return value and "auto"
    try:
        return float(value)
    except ValueError:
        raise ValueError(f"{flag} must be a number or auto, got {value!r}") from None


def _preview_path(usual: Path, inputs: tuple[Path | None, ...]) -> Path:
    """Name a preview so that it replaces no input, and is not read with a folder's images."""
    folders = (own.parent if is_pattern(own) else own for own in inputs if own)
    is_near = is_among(usual, inputs) or is_among(usual.parent, folders)
    return usual.with_stem(f"{usual.stem}-preview") if is_near else usual


def reconstruct(
    sinogram: Annotated[
        Path,
        Argument(
            metavar="SCAN",
            help="A scanner's folder or metadata file; or .npy, .npz, TIFF, .mat, HDF5, NeXus, "
            "or a folder of images.",
        ),
    ],
    output: Annotated[
        Path,
        Argument(help=f"It ends in {', '.join(OUTPUT_SUFFIXES)}. A PNG preview goes beside it."),
    ],
    binning: Annotated[
        int, Option(help="Average this many pixels a side, for a quick and coarse preview.")
    ] = 1,
    geometry: GeometryFile = None,
    beam: Annotated[str | None, Option(help="fan, parallel or cone.")] = None,
    views: Annotated[
        int | None, Option(help="The number of views; by default spread evenly.")
    ] = None,
    degree_range: Annotated[
        tuple[float, float] | None, Option(help="The first and last angle.")
    ] = None,
    degrees: Annotated[
        Path | None, Option(help="A text file with each view's angle, or an instrument's table.")
    ] = None,
    reverse: Annotated[
        bool, Option("--reverse", help="Negate the angles: the scanner turned the other way.")
    ] = False,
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
    roll_degrees: Annotated[
        str | None,
        Option(metavar="X|auto", help="The detector's roll, for a cone or a parallel stack."),
    ] = None,
    feed: Annotated[
        float | None, _cone("A helix's rise for each turn, from z = 0 at angle 0.")
    ] = None,
    tilt_degrees: Annotated[
        float | None, _cone("The beam's slope against the orbit; it raises the detector.")
    ] = None,
    slices: Annotated[int | None, _cone("By default, all that are seen at the axis.")] = None,
    slice_thickness: Annotated[float | None, _cone("By default, the pixels' size.")] = None,
    center_z: Annotated[float | None, _cone("The height of the volume's middle.")] = None,
    horizontal_axis: Annotated[
        bool | None,
        Option(
            "--horizontal-axis/--vertical-axis", help="How the rotation axis lies in the images."
        ),
    ] = None,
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
    vacuum: Annotated[
        float | None, Option(help="For dark-field images: subtract this, and take no logarithm.")
    ] = None,
    zingers: Annotated[
        bool, Option("--zingers", help="Repair bright outliers and hot bins.")
    ] = False,
    rings: Annotated[bool, Option("--rings", help="Remove the stripes that become rings.")] = False,
    truncated: Annotated[
        bool, Option("--truncated", help="Correct for an object wider than the detector.")
    ] = False,
    filter: Annotated[
        str | None, Option(help="ramp, shepp-logan, cosine, hamming or hann.")
    ] = None,
    interpolation: Annotated[
        str | None,
        Option(help="nearest, linear, cubic, or sinc, which is quickest for large parallel scans."),
    ] = None,
    model: Annotated[str | None, Option(help=MODEL_HELP)] = None,
    method: Annotated[
        str | None, Option(help="fbp, or the iterative sirt, sart, cgls or tv.")
    ] = None,
    iterations: Annotated[
        int | None, Option(help="By default 200 for sirt, 10 for sart, 30 for cgls and 100 for tv.")
    ] = None,
    weight: Annotated[
        float | None, Option(help="For tv. The default, 1, suits the noise; more is smoother.")
    ] = None,
    nonnegative: Annotated[
        bool | None,
        Option(
            "--nonnegative/--allow-negative", help="By default only tv forbids negative values."
        ),
    ] = None,
    ray_weights: Annotated[
        Path | None,
        Option(help="An array of weights for (slices, views, bins); 0 leaves a ray out."),
    ] = None,
    support: Annotated[
        Path | None, Option(help="An array or a picture that is 0 where the image must be.")
    ] = None,
    comparing: Annotated[
        bool,
        Option(
            "--compare",
            help="First draw one slice by every method. With a .png output, stop there.",
        ),
    ] = False,
    device: Device = "auto",
    overwrite: Overwrite = False,
) -> None:
    """Reconstruct a scan by FBP, by a model or by iteration. Flags override the geometry file."""
    only_compares = comparing and output.suffix.lower() == ".png"
    inputs = sinogram, flats, darks, ray_weights, support
    check_output(output, overwrite, () if only_compares else OUTPUT_SUFFIXES, inputs)
    stem = output.stem if only_compares else output.name[: -len(output_suffix(output))]
    preview = _preview_path(output.with_name(f"{stem}.png"), inputs)
    picture = output if only_compares else output.with_name(f"{stem}-compare.png")
    for path in (preview, picture) if comparing else (preview,):
        check_output(path, overwrite, inputs=inputs)
    flags = {
        "type": beam and beam.lower(),
        "angles": views,
        "degree_range": degree_range,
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
        "roll_degrees": _number_or_auto("--roll-degrees", roll_degrees),
        "feed": feed,
        "tilt_degrees": tilt_degrees,
        "slices": slices,
        "slice_thickness": slice_thickness,
        "center_z": center_z,
    }
    given: dict[str, Any] = {key: value for key, value in flags.items() if value is not None}
    choice = Choice(
        method,
        model,
        filter,
        interpolation,
        iterations,
        weight,
        truncated or None,
        nonnegative,
        ray_weights,
        support,
    )
    written = read_settings(geometry) if geometry else {}
    table = degrees and read_angle_table(degrees)
    place, air_level = local_device(device), _number_or_auto("--air", air)
    options = Reading(dataset, axes, flats, darks, air_level, vacuum, horizontal_axis, binning)
    with (
        open_scan(sinogram, options, "type" in written | given) as file,
        process_group(place, _LONGEST_WAIT) as group,
        torch.no_grad(),
    ):
        check_output(output, overwrite, inputs=[file.data.array.path])
        say = print if group.rank == 0 else lambda _: None
        if file.layout.air == "auto":
            say(f"Found the air level at {file.flats:.6g}")
        if degrees and table:
            start = initial_angle(degrees.parent) if table.is_relative else 0.0
            given["degrees"] = [angle - start for angle in table.for_views(file.data.shape[1])]
        scanner = scan_geometry(file, written, given, reverse, Say(say, say))
        chosen = choose_method(choice, scanner.geom, file.data.shape[0], place, group.rank == 0)
        job = Job(file, scanner, chosen, zingers, rings, truncated)
        if comparing and group.rank == 0:
            compare(job, picture, place)
        if only_compares:
            return
        shape = write_images(job, output, preview, place, group)
    say(f"Wrote {output}, {' x '.join(map(str, shape))}, and {preview}")
