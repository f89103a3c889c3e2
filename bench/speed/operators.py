"""Time operators beside the peers' projectors, in one table."""

import warnings
from collections.abc import Iterable, Sequence
from itertools import product

import torch

from ..tables import markdown
from .cases import PEERS, Case, our_call
from .peers import Peer, PeerCall
from .timing import host_and_device, median_seconds, milliseconds, peak_bytes


def peer_calls(
    cases: Sequence[Case], device: str, peers: Iterable[str]
) -> tuple[dict[tuple[str, Peer], PeerCall], list[str]]:
    """Return the calls of the peers that work, and why the others do not."""
    calls = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for name, peer in product(peers, sorted({case.peer for case in cases})):
            try:
                calls[name, peer] = PEERS[name](peer, device)
            except Exception as error:  # the other libraries are still worth timing
                warnings.warn(f"{name} is not timed, as it fails: {error!r}", stacklevel=1)
    reasons = {str(x.message) for x in caught if "not timed" in str(x.message)}
    return {key: call for key, call in calls.items() if call}, sorted(reasons)


def report(cases: Sequence[Case], device: str, rounds: int, peers: Iterable[str] = PEERS) -> str:
    """A peer that takes no batches is timed on one item, and counts once for each of ours."""
    ours = {case: our_call(case, device) for case in cases}
    theirs, reasons = peer_calls(cases, device, peers)
    seconds, rows = median_seconds({**theirs, **ours}, device, rounds), []
    an_item = {key: seconds[key] / len(call()) for key, call in theirs.items()}
    names = dict.fromkeys(name for name, _ in theirs)
    for case, call in ours.items():
        row = {"Scan": case.geometry, "Call": str(case), "ms": milliseconds(seconds[case])}
        if device == "cuda":
            host, kernels = map(milliseconds, host_and_device(call, rounds))
            row |= {"Host ms": host, "Device ms": kernels}
        peak = peak_bytes(call, device)
        row["Peak MB"] = "" if peak is None else f"{peak / 1e6:.0f}"
        for name in names:
            peer = an_item.get((name, case.peer))
            row[f"Times {name}"] = f"{case.batch * peer / seconds[case]:.1f}" if peer else ""
        rows.append(row)
    where = (
        torch.cuda.get_device_name() if device == "cuda" else f"{torch.get_num_threads()} threads"
    )
    return "\n\n".join([f"{where}, medians of {rounds} rounds", markdown(rows), *reasons])
