"""Write one simulated object as each vendor's scanner would, by docs/instruments.md."""

import math
import zlib
from pathlib import Path

import numpy as np
import pytest

import linfbp_triton as lf

from ..objects import MU, Ellipsoid, ball, scan_of, through
from .ole import write_ole

mrcfile = pytest.importorskip("mrcfile")
tifffile = pytest.importorskip("tifffile")
matlab = pytest.importorskip("scipy.io")
Rotation = pytest.importorskip("scipy.spatial.transform").Rotation

# No turn or mirror takes these balls into each other.
BALLS = [ball(4, 9, 0, 0, 2), ball(4, 0, -10, 2, 3), ball(4, -4, 5, 7, 4), ball(4, -7, -2, -7, 5)]
OBJECT = [ball(16, 1, 0, 0), *BALLS]
AIR = 50000
R, D, WIDTH, ROWS, BINS = 150.0, 300.0, 2.0, 44, 52


def cone(degrees, **changes):
    sizes = {"n_rows": ROWS, "n_bins": BINS, "bin_width": WIDTH, "image_shape": 8, "pixel_size": 1}
    return lf.ConeBeam(
        angles=np.radians(degrees), source_to_origin=R, source_to_detector=D, **sizes | changes
    )


def frames(geom, upside_down=False):
    """Line integrals as (views, rows, bins). An upside-down camera sees the mirrored object."""
    objects = [x._replace(z=-x.z) for x in OBJECT] if upside_down else OBJECT
    return scan_of(objects, geom).numpy().swapaxes(0, 1)


def counts(values):
    return np.round(AIR * np.exp(-values)).astype(np.uint16)


def write_views(name, images, first=0):
    for number, image in enumerate(images, first):
        tifffile.imwrite(name.format(number), image)


def write_others(*names):
    for name in names:
        tifffile.imwrite(name, np.full((ROWS, BINS), 9, np.uint16))


def write_ini(path, sections, delimiter="="):
    lines = []
    for section, keys in sections.items():
        lines += [f"[{section}]"] * bool(section)
        lines += [f"{key}{delimiter}{x}" for key, x in keys.items() if x is not None]
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_bytes("\r\n".join([*lines, "Comment=5 µm, 80%", ""]).encode("latin-1"))
    return Path(path)


def nikon(offset=3.0, roll=1.5, spare=1, **keys):
    geom = cone(
        -(40 + 5 * np.arange(72 + spare)), detector_offset=offset, detector_roll=math.radians(roll)
    )
    own = {
        "Name": "a [1] b",
        "InputSeparator": "_",
        "SrcToObject": R,
        "SrcToDetector": D,
        "DetectorPixelsX": BINS,
        "DetectorPixelsY": ROWS,
        "DetectorPixelSizeX": WIDTH,
        "DetectorPixelSizeY": WIDTH,
        "Projections": 72,
        "InitialAngle": 40.0,
        "AngularStep": 5.0,
        "WhiteLevel": AIR,
        "ObjectOffsetX": -offset * R / D,
        "ObjectRoll": roll,
    }
    path = write_ini("scan/a [1] b.xtekct", {"XTekCT": own | keys})
    write_views("scan/a [1] b_{:04}.tif", counts(frames(geom)), 1)
    write_others("scan/a [1] b.tif", "scan/a [1] b_01_0001.tif", "scan/flat_0001.tif")
    return path


def skyscan(offset=-3.4, direction="CC", model="SkyScan1272", **keys):
    degrees = (1 if direction == "CC" else -1) * 2.5 * np.arange(84)
    geom = cone(degrees, detector_offset=offset, row_offset=2 * WIDTH)
    own = {
        "Filename Prefix": "bone~00",
        "Number of Files": f"  {84 + ('1172' in model)}",
        "Number of Rows": ROWS,
        "Number of Columns": BINS,
        "Object to Source (mm)": R,
        "Camera to Source (mm)": D,
        "Image Pixel Size (um)": 1000 * WIDTH * R / D,
        "Optical Axis (line)": ROWS // 2 + 2,
        "Rotation Step (deg)": 2.5,
        "Rotation Direction": direction,
        "Reference Intensity": AIR,
    }
    path = write_ini("scan/bone.log", {"System": {"Scanner": model}, "Acquisition": own | keys})
    write_views("scan/bone~00{:08}.tif", counts(frames(geom, upside_down=True)))
    write_others("scan/bone~00_arc.tif", "scan/bone~00_rec00000001.tif", "scan/bone~0100000000.tif")
    return path


def phoenix(offset=-5.0, turn=1, sign=1):
    geom = cone(turn * 5.0 * np.arange(73), detector_offset=offset)
    lengths = {
        "FDD": D,
        "FOD": R,
        "VoxelSizeX": WIDTH * R / D,
        "CalibValue": -sign * offset / WIDTH,
    }
    sections = {
        "Geometry": lengths | {"cx": (BINS - 1) / 2, "cy": (ROWS - 1) / 2},
        "CT": {"NumberImages": 72, "RotationSector": 360.0},
        "CalibValue": {"NumberImages": 18},
        "Image": {"DimX": BINS, "DimY": ROWS, "FreeRay": AIR},
    }
    path = write_ini("scan/part_7.pca", sections)
    write_views("scan/part_7{:05}.tif", counts(frames(geom)), 1)
    write_others("scan/part_7_bright_90kV.tif", "scan/ASO_00001.tif")
    return path


def tescan(scanner="UniTOM XL", turn=-1, fading=0.0):
    geom = cone(turn * np.linspace(0, 360, 73), detector_offset=2.0, row_offset=-3.0)
    keys = {
        "COR": BINS / 2 - 1,
        "VC": ROWS / 2 + 1.5,
        "SDD": D,
        "SOD": R,
        "Scanner type": scanner,
        "Binning value": 2,
        "Binned pixel size": WIDTH,
        "ROI (LTRB)": f"4,12,{3 + 2 * BINS},{11 + 2 * ROWS}",
        "# projections": 73,
        "Start angle": 0.0,
        "Last angle": 360.0,
        "# post flat fields": 30 * bool(fading),
    }
    path = write_ini("scan/scan settings.txt", {"": keys}, " : ")
    gains = np.random.default_rng(0).uniform(0.7, 1, (ROWS, BINS))
    values = np.pad(frames(geom, upside_down=True), ((1, 1), (0, 0), (0, 0)))
    beam = gains * np.linspace(1, 1 - fading, 75)[:, None, None]
    before, *views, after = (900 + beam * counts(values)).astype(np.uint16)
    write_views("scan/scan_{:06}.tif", views)
    write_views("scan/io{:06}.tif", [before, after])
    write_views("scan/di{:06}.tif", np.full((1, ROWS, BINS), 900, np.uint16))
    return path


def zeiss(is_cone=True, centre_shift=1.5, recorded=True, jitter=2.5, has_flat=True):
    rng, degrees = np.random.default_rng(0), np.linspace(-180, 180, 104)
    shifts = rng.uniform(-jitter, jitter, (2, len(degrees)))
    width = WIDTH if is_cone else 1.0
    vectors = (
        cone(-degrees, bin_width=width)
        .to_vectors(
            detector_offset=(shifts[0] - centre_shift) * width, row_offset=shifts[1] * width
        )
        .numpy()
    )
    if not is_cone:
        vectors[:, :3] *= -1  # the direction of the rays
    values = through(OBJECT, vectors, ROWS, BINS, not is_cone).numpy().swapaxes(0, 1)
    gains = rng.uniform(0.7, 1, (ROWS, BINS)) if has_flat else 1
    integers = {"NoOfImages": 104, "ImageWidth": BINS, "ImageHeight": ROWS, "DataType": 5}
    integers |= {"AcquisitionMode": 0, "XrayGeometry": 1 if is_cone else 2}
    floats = {"Angles": degrees, "StoRADistance": [-R] * 104, "DtoRADistance": [D - R] * 104}
    streams = {f"ImageInfo/{key}": np.array(x, "<u4") for key, x in integers.items()}
    streams |= {f"ImageInfo/{key}": np.array(x, "<f4") for key, x in floats.items()}
    streams["ImageInfo/pixelsize"] = np.array(1000, "<f4")
    streams["Alignment/X-Shifts"], streams["Alignment/Y-Shifts"] = shifts.astype("<f4")
    if recorded:
        streams["AutoRecon/CenterShift"] = np.array(centre_shift, "<f4")
    if has_flat:
        streams["ReferenceData/Image"] = (AIR * gains).astype("<f4")
        streams["ReferenceData/DataType"] = np.array(10, "<u4")
    for view, image in enumerate(gains * counts(values)):
        streams[f"ImageData{view // 100 + 1}/Image{view + 1}"] = image.astype("<u2")
    Path("scan").mkdir(exist_ok=True)
    write_ole("scan/rock.txrm", {name: x.tobytes() for name, x in streams.items()})
    return Path("scan/rock.txrm")


def rtk_vectors(values, corner):
    """Follow RTK's manual: a point of the gantry is turned in its plane, out of it, and round y."""

    def value(name):
        return np.broadcast_to(values.get(name, 0.0), values["GantryAngle"].shape)

    names = "InPlaneAngle", "OutOfPlaneAngle", "GantryAngle"
    turn = Rotation.from_euler("zxy", np.stack([value(name) for name in names], 1), degrees=True)
    u = corner[0] + (BINS - 1) / 2 * WIDTH + value("ProjectionOffsetX")
    v, zero = corner[1] + (ROWS - 1) / 2 * WIDTH + value("ProjectionOffsetY"), 0 * value("")
    points = [
        (value("SourceOffsetX"), value("SourceOffsetY"), zero + R),
        (u, v, zero + R - D),
        (zero + WIDTH, zero, zero),
        (zero, zero + WIDTH, zero),
    ]
    return np.hstack([turn.apply(np.stack(p, 1))[:, [0, 2, 1]] * (1, -1, 1) for p in points])


def rtk(compressed=True, **changes):
    values = {"SourceToIsocenterDistance": R, "SourceToDetectorDistance": D, "InPlaneAngle": 358}
    values |= {"ProjectionOffsetX": 4, "GantryAngle": (200 + 5 * np.arange(72)) % 360} | changes
    top = "".join(f"<{key}>{x}</{key}>" for key, x in values.items() if not np.ndim(x))
    views = "".join(
        "<Projection>"
        + "".join(f"<{key}>{x[view]}</{key}>" for key, x in values.items() if np.ndim(x))
        + "</Projection>\n"
        for view in range(72)
    )
    root = "RTKThreeDCircularGeometry"
    Path("scan").mkdir(exist_ok=True)
    Path("scan/geometry.xml").write_text(f'<{root} version="3">{top}\n{views}</{root}>')
    data = through(OBJECT, rtk_vectors(values, (-53, -40)), ROWS, BINS).numpy().swapaxes(0, 1)
    header = (
        f"NDims = 3\nCompressedData = {compressed}\nOffset = -53 -40 0\nElementSpacing = 2 2 1\n"
        f"DimSize = {BINS} {ROWS} 72\nElementType = MET_FLOAT\nElementDataFile = LOCAL\n"
    )
    body = zlib.compress(data.tobytes()) if compressed else data.tobytes()
    Path("scan/projections.mha").write_bytes(header.encode() + body)
    return Path("scan/geometry.xml")


def htc(**changes):
    degrees = 30 + 2.5 * np.arange(145)
    fan = lf.FanBeam(
        image_shape=8,
        pixel_size=1,
        angles=np.radians(degrees),
        n_bins=BINS,
        bin_width=WIDTH,
        source_to_origin=R,
        source_to_detector=D,
    )
    parameters = {"distanceSourceOrigin": R, "distanceSourceDetector": D, "angles": degrees}
    parameters |= {"pixelSize": WIDTH / 4, "pixelSizePost": WIDTH, "geometryType": "Cone"} | changes
    parameters = {key: x for key, x in parameters.items() if x is not None}
    sinogram = scan_of([Ellipsoid(*x[:5]) for x in BALLS], fan).numpy()
    Path("scan").mkdir(exist_ok=True)
    struct = {"type": "2d", "sinogram": sinogram, "parameters": parameters}
    matlab.savemat("scan/disc.mat", {"CtDataLimited": struct})
    return Path("scan/disc.mat")


def mrc(dark_field=True, horizontal=False, jitter=0.0, angles_in="rawtlt"):
    rng = np.random.default_rng(0)
    degrees = rng.permutation(np.arange(-90.0, 90, 2))
    scanner = cone(degrees, bin_width=1)
    vectors = scanner.to_vectors(detector_offset=jitter * rng.normal(size=90)).numpy()
    vectors[:, :3] *= -1
    values = through(OBJECT, vectors, ROWS, BINS, parallel=True).numpy().swapaxes(0, 1)
    images = values - 300 if dark_field else counts(values)
    Path("scan").mkdir(exist_ok=True)
    with mrcfile.new(
        "scan/tilts.st",
        np.ascontiguousarray(images.swapaxes(1, 2) if horizontal else images),
        overwrite=True,
    ) as file:
        file.voxel_size = 1e7  # a millimetre
        if angles_in == "header":
            fields = np.zeros((1024, 32), "<f4")
            fields[:90, 0], fields[:90, 11], file.voxel_size = degrees, 1e-3, 1
            file.set_extended_header(fields)
            file.header.map = b""
    if angles_in == "rawtlt":
        np.savetxt("scan/tilts.rawtlt", degrees)
    if angles_in == "mdoc":
        blocks = (f"[ZValue = {k}]\nTiltAngle = {x}\nDefocus = 3\n" for k, x in enumerate(degrees))
        Path("scan/tilts.st.mdoc").write_text("PixelSpacing = 1e7\n" + "\n".join(blocks))
    return Path("scan/tilts.st")


def assert_object(volume, centre, spacing=1.0, within=0.06):
    """Each ball has its value at its own place, in a volume of our axes."""
    volume = np.asarray(volume)
    axes = [(np.arange(n) - (n - 1) / 2) * spacing for n in volume.shape]
    z, y, x = np.meshgrid(
        axes[0] + centre[2], centre[1] - axes[1], axes[2] + centre[0], indexing="ij"
    )
    for one in BALLS:
        inside = (x - one.x) ** 2 + (y - one.y) ** 2 + (z - one.z) ** 2 < 2.6**2
        assert abs(volume[inside] / MU / (1 + one.value) - 1).mean() < within, one
