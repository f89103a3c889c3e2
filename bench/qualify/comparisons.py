"""Compare a device's results with the float64 reference, and at real sizes with the CPU's."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, product
from typing import NamedTuple

import torch
from torch import Tensor

import linfbp_triton as lf
from linfbp_triton.adapters import torch_radon
from linfbp_triton.cli.kernel_checks import (
    Check,
    both_ways,
    cone_scans,
    gradient_checks,
    noise,
    operator_checks,
    relative_error,
    sinc_check,
    slice_scans,
)
from linfbp_triton.geometry.base import axes_of, is_cone, is_curved

from . import settings

K0, K2 = lf.LinearBasis(0), lf.LinearBasis(2)
_CUSTOM = lf.CustomBasis(lambda tau: [1, tau, tau.abs() ** 3])
_OTHER_KINDS = 70  # of call, which is more than a geometry keeps recordings of
_METHOD_TOLERANCE = 1e-3  # iterations and networks magnify rounding


class Sizes(NamedTuple):
    """Slices and cones have these views and sides."""

    slices: tuple[int, int]
    cones: tuple[int, int]
    batches: tuple[int, ...]


_SMALL = {"cuda": Sizes((60, 96), (20, 24), (1, 16)), "cpu": Sizes((12, 24), (12, 12), (1,))}
_REAL = {"cuda": Sizes((290, 512), (120, 160), (1, 16)), "cpu": Sizes((30, 48), (16, 18), (1,))}


class Comparison(NamedTuple):
    name: str
    error: Callable[[], float]
    tolerance: float


def _scan(name: str, sizes: Sizes) -> lf.Geometry:
    return (slice_scans(*sizes.slices) | cone_scans(*sizes.cones))[name]


def _plainly(call: settings.Call, x: Tensor) -> Tensor:
    return call(x)


def with_reference(check: Check, how: str = "", setting: Callable = _plainly) -> Comparison:
    def error() -> float:
        result = setting(partial(check.call, backend="auto"), check.values)
        return relative_error(result, check.expected())

    name = ", ".join(filter(None, [check.name, f"batch {len(check.values)}", how]))
    return Comparison(name, error, check.tolerance)


def _with_the_cpu(check: Check) -> Comparison:
    def error() -> float:
        first, again = (check.call(check.values, backend="auto") for _ in range(2))
        assert torch.equal(first, again), "two calls gave different bits"
        return relative_error(first, check.call(check.values.cpu(), backend="auto").double())

    return Comparison(f"{check.name}, batch {len(check.values)}", error, check.tolerance)


def _fbp_check(geom: lf.Geometry, device: str, batch: int) -> Check:
    call = partial(both_ways, lf.fbp, geom=geom)
    return Check("fbp and its transpose", call, noise(batch, geom.sinogram_shape, device))


def _moved_checks(geom: lf.Geometry, device: str, batch: int) -> Iterator[Check]:
    """Each item has a scanner of its own."""
    if not is_curved(geom):
        offsets = torch.linspace(-1, 2, batch, dtype=torch.float64)[:, None]
        vectors = geom.to_vectors(detector_offset=offsets).to(device)
        for check in operator_checks(geom, device, batch, [K2]):
            call = partial(check.call, vectors=vectors)
            yield check._replace(name=f"{check.name} with vectors", call=call)


def reference(scan: str, device: str) -> Iterator[Comparison]:
    geom = _scan(scan, _SMALL[device])
    for batch in _SMALL[device].batches:
        checks = chain(
            operator_checks(geom, device, batch, [K2]),
            [_fbp_check(geom, device, batch)],
            _moved_checks(geom, device, batch),
            gradient_checks(geom, device, batch),
            [sinc_check(geom, device, batch)] * isinstance(geom, lf.ParallelBeam),
        )
        yield from map(with_reference, checks)


def bases(scan: str, device: str) -> Iterator[Comparison]:
    geom = _scan(scan, _SMALL[device])
    for batch in _SMALL[device].batches:
        checks = operator_checks(geom, device, batch, [K0, lf.FourierBasis(1), _CUSTOM])
        yield from map(with_reference, checks)
        coeffs = noise(batch, (K2.n_functions, *geom.sinogram_shape), device)
        by_view = partial(both_ways, lf.backproject_views, geom=geom)
        yield with_reference(Check("backproject_views and its transpose", by_view, coeffs))
        # In float64, as rounding may move a pixel across a jump between two bins.
        nearest = partial(both_ways, lf.backproject, geom=geom, ensemble=False)
        yield with_reference(Check("no ensemble, both ways", nearest, coeffs.double(), 1e-10))


def real_size(scan: str, device: str) -> Iterator[Comparison]:
    geom = _scan(scan, _REAL[device])
    for batch in _REAL[device].batches:
        batch = min(batch, 2) if is_cone(geom) else batch  # the CPU would take minutes
        checks = *operator_checks(geom, device, batch, [K2]), _fbp_check(geom, device, batch)
        yield from map(_with_the_cpu, checks)


def _many_other_calls(geom: lf.Geometry, device: str) -> None:
    for batch in range(_OTHER_KINDS):
        lf.project(noise(1 + batch, geom.image_shape, device), geom)


def in_settings(scan: str, device: str) -> Iterator[Comparison]:
    geom, batch = _scan(scan, _SMALL[device]), _SMALL[device].batches[-1]
    on_a_gpu = {
        "without waiting": settings.without_waiting,
        "on a second stream": settings.on_a_second_stream,
        "in a graph": partial(
            settings.in_a_graph, meanwhile=partial(_many_other_calls, geom, device)
        ),
    }
    checks = chain(
        operator_checks(geom, device, batch, [K2]),
        [Check("fbp", partial(lf.fbp, geom=geom), noise(batch, geom.sinogram_shape, device))],
        _moved_checks(geom, device, batch),
    )
    for check in checks:
        for dtype in (torch.float16, torch.bfloat16):
            half = check._replace(values=check.values.to(dtype))
            yield with_reference(half._replace(tolerance=torch.finfo(dtype).eps), str(dtype))
            yield with_reference(half, f"{dtype} under autocast", settings.under_autocast)
        yield with_reference(check, "in deterministic mode", settings.in_deterministic_mode)
        for how, setting in on_a_gpu.items() if device == "cuda" else ():
            yield with_reference(check, how, setting)
    for how, setting in on_a_gpu.items() if device == "cuda" else ():
        yield with_reference(_fbp_check(geom, device, batch), how, setting)


def _there_and_back(image: Tensor, geom: lf.Geometry, backend: str) -> Tensor:
    coeffs = lf.project(image, geom, backend=backend).unsqueeze(axes_of(geom).channel)
    return lf.backproject(coeffs, geom, backend=backend)


def compiled(device: str) -> Iterator[Comparison]:
    """A backward pass of both operators runs both transposes."""
    modes = ("default", "reduce-overhead") if device == "cuda" else ("default",)
    for scan, mode in zip(("uneven fan", "cone"), (modes[-1], modes[0]), strict=True):
        geom = _scan(scan, _SMALL[device])
        image = noise(_SMALL[device].batches[-1], geom.image_shape, device)
        plain = partial(_there_and_back, geom=geom)

        def setting(_: Callable, x: Tensor, plain: Callable = plain, mode: str = mode) -> Tensor:
            function = torch.compile(plain, fullgraph=True, mode=mode)
            # Its own graphs are captured in the second call, and replayed in the third.
            return [both_ways(function, x, backend="auto").clone() for _ in range(3)][-1]

        check = Check(f"{scan}, every operator", partial(both_ways, plain), image)
        yield with_reference(check, f"compiled in mode {mode}", setting)


def methods(device: str) -> Iterator[Comparison]:
    """Whole methods, in deterministic mode and in a graph, against the CPU's plain results."""
    geom = _scan("even fan", _SMALL[device])
    images = lf.chest_phantom(geom.image_shape[0]) * torch.tensor([1.0, 0.5])[:, None, None]
    sinograms = lf.simulate_low_dose(lf.project(images, geom), seed=0)
    models = {
        (refine, place): lf.load_pretrained(geom, refine=refine).to(place)
        for refine in (False, True)
        for place in {"cpu", device}
    }

    def gradient_for_filter(x: Tensor) -> Tensor:
        gains = x.new_ones(9, requires_grad=True)
        return torch.autograd.grad(lf.fbp(x, geom, filter=gains).square().sum(), gains)[0]

    sinc, side = lf.Projector(geom, interpolation="sinc"), geom.image_shape[0]
    radon = torch_radon.RadonFanbeam(side, geom.angles, 2 * side, det_count=geom.n_bins)
    solve = partial(lf.iterate, geom=geom, iterations=4, progress=False)
    calls = {name: partial(solve, method=name) for name in ("sirt", "sart", "cgls", "tv")} | {
        "a one-pass model": torch.no_grad()(lambda x: models[False, x.device.type](x)),
        "a refined model": torch.no_grad()(lambda x: models[True, x.device.type](x)),
        "the gradient for a filter": gradient_for_filter,
        "the Fourier projector": lambda x: sinc(sinc.T(x)),
        "torch-radon's fan": lambda x: radon.backward(radon.filter_sinogram(x)),
    }
    ways = {"in deterministic mode": settings.in_deterministic_mode}
    ways |= {"in a graph": settings.in_a_graph} if device == "cuda" else {}

    def error(call: settings.Call, setting: Callable) -> float:
        return relative_error(setting(call, sinograms.to(device)), call(sinograms).double())

    for how, setting in ways.items():
        for name, call in calls.items():
            yield Comparison(f"{name}, {how}", partial(error, call, setting), _METHOD_TOLERANCE)


def projector(scan: str, device: str) -> Iterator[Comparison]:
    """Each sample has its own views, and a step of training goes through the prox."""
    geom, batch = _scan(scan, _SMALL[device]), min(_SMALL[device].batches[-1], 4)
    generator = torch.Generator().manual_seed(0)
    own_views = torch.randint(geom.n_views, (batch, 7), generator=generator).to(device)

    def normal(x: Tensor, backend: str, views: Tensor | None) -> Tensor:
        A = lf.Projector(geom, backend=backend)
        return A.T(A(x, views=views), views=views)

    def step(x: Tensor, backend: str, views: Tensor | None) -> Tensor:
        A = lf.Projector(geom, normalize=True, backend=backend)
        return both_ways(
            lambda z: A.prox(z, A(x, views=views), 3.0, iterations=3, views=views), x.flip(-1)
        )

    ways = {"": _plainly}
    if device == "cuda":
        ways |= {"without waiting": settings.without_waiting, "in a graph": settings.in_a_graph}
    for call, views, (how, setting) in product((normal, step), (None, own_views), ways.items()):
        name = f"{call.__name__}{' with views' * (views is not None)}"
        check = Check(name, partial(call, views=views), noise(batch, geom.image_shape, device))
        yield with_reference(check, how, setting)


STEPS: dict[str, Callable[..., Iterator[Comparison]]] = {
    "reference": reference,
    "bases": bases,
    "real size": real_size,
    "settings": in_settings,
    "compiled": compiled,
    "methods": methods,
    "projector": projector,
}
