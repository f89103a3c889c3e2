"""Time the projector's conveniences beside the plainest way to the same result."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import cycle

import torch

import linfbp_triton as lf

from ..tables import markdown
from .timing import Call, median_seconds, milliseconds

_BATCH, _ALL_VIEWS = 16, 720
_SIDES_AND_VIEWS = (64, 24), (256, 60), (512, 120)
Pair = tuple[str, str, Call, Call]  # a call's name, its yardstick's, and the two calls


def _own_views(side: int, count: int, device: str) -> Iterator[Pair]:
    geom = lf.standard_geometry(_ALL_VIEWS, side)
    A, images = lf.Projector(geom), torch.rand(_BATCH, 1, side, side, device=device)
    draws = torch.rand(50, _BATCH, _ALL_VIEWS).argsort()[..., :count]
    built, fresh = [geom[views] for views in draws[0]], cycle(draws.to(device))
    sinograms = A(images, views=draws[0])
    for name, ours, plain, x in (
        ("A", A, lf.project, images),
        ("A.T", A.T, lf.project_adjoint, sinograms),
    ):
        yield (
            f"{name}, {side}², {count} new views for each of {_BATCH} samples",
            "a loop over built geometries",
            lambda ours=ours, x=x: ours(x, views=next(fresh)),
            lambda plain=plain, x=x: torch.stack(list(map(plain, x, built))),
        )


def _one_row(device: str) -> Iterator[Pair]:
    fan = replace(lf.standard_geometry(), detector_offset=1.7)
    arguments = {name: value for name, value in vars(fan).items() if name[0] != "_"}
    del arguments["n_views"], arguments["sinogram_shape"]
    sizes = {"image_shape": (1, *fan.image_shape), "image_center": (0, 0, 0), "n_rows": 1}
    cone = lf.from_astra(*lf.ConeBeam(**arguments | sizes).to_astra())
    for function, shape in (
        (lf.project, cone.image_shape),
        (lf.project_adjoint, cone.sinogram_shape),
    ):
        x = torch.rand(4, *shape, device=device)
        name = f"{function.__name__}, 512², a cone of one row from ASTRA"
        yield name, "its fan", partial(function, x, cone), partial(function, x, fan)


def _band_limited(device: str) -> Iterator[Pair]:
    scans = {f"a fan of 512², {n} views": lf.standard_geometry(n) for n in (290, 1152)}
    for name, geom in ({"LoDoPaB's scan": lf.lodopab_geometry()} | scans).items():
        x, kinds = torch.rand(4, *geom.image_shape, device=device), ("sinc", "linear")
        both = (lf.Projector(geom, interpolation=kind) for kind in kinds)
        calls = (lambda A=A, x=x: A.T(A(x)) for A in both)
        yield f"A.T(A(x)) with sinc, {name}, batch 4", "Joseph's method", *calls


def pairs_report(title: str, pairs: list[Pair], device: str, rounds: int) -> str:
    rows = []
    for name, yardstick, *calls in pairs:
        ours, theirs = median_seconds(dict(enumerate(calls)), device, rounds).values()
        ratio = f"{ours / theirs:.2f} times" if 10 * ours > theirs else f"1/{theirs / ours:.0f} of"
        rows.append({"Call": name, "ms": milliseconds(ours), "Time": f"{ratio} {yardstick}"})
    return f"{title}, {device}, medians of {rounds} rounds\n\n{markdown(rows)}"


def report(device: str, rounds: int) -> str:
    pairs = [pair for sizes in _SIDES_AND_VIEWS for pair in _own_views(*sizes, device)]
    return pairs_report(
        "The projector", [*pairs, *_one_row(device), *_band_limited(device)], device, rounds
    )
