"""Time every operator and model, forwards and with its backward pass, in one table."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import torch
from torch import Tensor

import linfbp_triton as lf
from linfbp_triton.adapters import torch_radon

from ..tables import markdown
from .cases import K2
from .peers import Peer, astra_call
from .scans import geometry
from .timing import median_seconds, milliseconds, peak_bytes

_SCANS, _BATCHES = ("96², 100 views", "400², 330 views"), (1, 16)
_MOST_VALUES = 1 << 27  # in the result of `backproject_views`
_PROX_STEPS = 5
# A name, a function, its input, and the projections and backprojections that ASTRA would take.
Entry = tuple[str, Callable[[Tensor], Tensor], Tensor, tuple[int, int]]


def _entries(geom: lf.FanBeam, batch: int, device: str) -> Iterator[Entry]:
    x = lf.chest_phantom(geom.image_shape[0]).repeat(batch, 1, 1).to(device)
    y, forward, back = lf.project(x, geom), (1, 0), (0, 1)
    coeffs = torch.stack([y] * K2.n_functions, 1)
    yield "backproject, k = 0", partial(lf.backproject, geom=geom), y[:, None], back
    yield "backproject, k = 2", partial(lf.backproject, geom=geom), coeffs, back
    yield "backproject_adjoint", partial(lf.backproject_adjoint, geom=geom, basis=K2), x, forward
    if geom.n_views * x.numel() <= _MOST_VALUES:
        yield "backproject_views", partial(lf.backproject_views, geom=geom), coeffs, back
    yield "project", partial(lf.project, geom=geom), x, forward
    yield "project_adjoint", partial(lf.project_adjoint, geom=geom), y, back
    yield "fbp", partial(lf.fbp, geom=geom), y, back
    yield "LInFBP", lf.LInFBP(geom).to(device), y, back
    yield "load_pretrained", lf.load_pretrained(geom).to(device), y, back
    if batch == 1:
        yield (
            "load_pretrained, refined",
            lf.load_pretrained(geom, refine=True).to(device),
            y,
            (0, 0),
        )
    A, sinc = lf.Projector(geom, normalize=True), lf.Projector(geom, interpolation="sinc")
    yield "Projector, sinc, both ways", lambda x: sinc.T(sinc(x)), x, (1, 1)
    prox = partial(A.prox, y=A(x), weight=10.0, iterations=_PROX_STEPS)
    yield f"prox, {_PROX_STEPS} steps", prox, 0.9 * x, (_PROX_STEPS + 1, _PROX_STEPS + 1)
    source = geom.source_to_origin / geom.pixel_size
    radon = torch_radon.RadonFanbeam(len(x[0]), geom.angles, source, det_count=geom.n_bins)
    yield "torch-radon's FBP", lambda y: radon.backward(radon.filter_sinogram(y)), y, back


def _with_backward(function: Callable[[Tensor], Tensor], x: Tensor) -> Callable[[], object]:
    """A model's gradient is for its weights, and an operator's for its input."""
    weights = list(getattr(function, "parameters", tuple)())
    leaf = x.detach().requires_grad_(not weights)

    def call() -> object:
        result = function(leaf)
        return torch.autograd.grad(result, weights or leaf, result.detach())

    return call


def report(device: str, rounds: int) -> str:
    rows = []
    for scan, batch in product(_SCANS, _BATCHES):
        entries = list(_entries(geometry(scan), batch, device))
        peers = {way: astra_call(Peer(way, scan), device) for way in (True, False)}
        calls = {way: call for way, call in peers.items() if call}
        for name, function, x, _ in entries:
            calls[name] = partial(torch.no_grad()(function), x)
            calls[name, "backward"] = _with_backward(function, x)
        seconds = median_seconds(calls, device, rounds)
        for name, _, _, (forward, back) in entries:
            theirs = batch * (forward * seconds.get(True, 0) + back * seconds.get(False, 0))
            peak = peak_bytes(calls[name, "backward"], device)
            rows.append(
                {
                    "Scan": scan,
                    "Batch": batch,
                    "Call": name,
                    "ms": milliseconds(seconds[name]),
                    "Times ASTRA": f"{theirs / seconds[name]:.1f}" if theirs else "",
                    "With its backward pass, ms": milliseconds(seconds[name, "backward"]),
                    "Peak MB": "" if peak is None else f"{peak / 1e6:.0f}",
                }
            )
    return f"Every call, {device}, medians of {rounds} rounds\n\n{markdown(rows)}"
