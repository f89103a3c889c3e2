"""Name the steps, as "kind: subject". This imports nothing that could fail."""

import os

SLICES = "even fan", "uneven fan", "arc", "parallel beam"
CONES = "cone", "rolled cone", "helix"
# A peer that crashes its process is left out of the timings, and fails nothing.
PEER_STEPS = {"peer: ASTRA": "ASTRA", "peer: torchtomo": "torchtomo"}
TIMING_STEPS = "times: standard", "times: other slices", "times: cones"


def check_steps(device: str) -> list[str]:
    """Return the steps that may share the device, with the longest first."""
    emulated = device == "cpu" and "LINFBP_TOOLS" in os.environ
    return [
        "slice",
        *["slice: emulated"] * emulated,
        "compiled",
        *(f"{kind}: {scan}" for scan in ("cone", "uneven fan") for kind in ("bases", "settings")),
        *(f"{kind}: {scan}" for scan in CONES + SLICES for kind in ("reference", "real size")),
        "methods",
        *(f"projector: {scan}" for scan in ("uneven fan", "helix")),
    ]
