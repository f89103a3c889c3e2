"""Turn pytest-benchmark's JSON into speed.md and speed.png beside it, and time the first call."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

from ..tables import markdown

_FIRST_CALL = """
import time, torch, linfbp_triton as lf
geom = lf.standard_geometry()
coeffs = torch.ones(5, *geom.sinogram_shape, device="{}")
start = time.perf_counter()
lf.backproject(coeffs, geom).sum().item()
print(time.perf_counter() - start)
"""


def first_calls(device: str) -> list[float]:
    """Seconds in a new process: with empty caches, and then with what that left on disk."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "TRITON_CACHE_DIR": cache}
        command = [sys.executable, "-c", _FIRST_CALL.format(device)]
        return [float(subprocess.check_output(command, env=environment)) for _ in range(2)]


def main(path: Path) -> None:
    report = json.loads(path.read_text())
    runs = [run["extra_info"] | run["stats"] for run in report["benchmarks"]]
    peers = {(run["device"], run["peer"]): run for run in runs if "case" not in run}
    rows, ratios = [], {}
    for run in runs:
        peer, batch = peers[run["device"], run["peer"]], run.get("batch", 1)
        direction, geometry = run["peer"].strip("()'").split("', '")
        name = run.get("case", f"ASTRA {direction}, {geometry}")
        ratio, peak = peer["min"] * batch / run["min"], run.get("peak_bytes")
        rows.append(
            {
                "Call": name,
                "Device": run["device"],
                "ms a slice": f"{1e3 * run['min'] / batch:.2f}",
                "Median": f"{1e3 * run['median'] / batch:.2f}",
                "10⁹ updates/s": f"{run['updates'] / run['min'] / 1e9:.3f}",
                "Peak MB": "" if peak is None else f"{peak / 1e6:.0f}",
                "Times ASTRA": f"{ratio:.3g}",
            }
        )
        if "case" in run:
            ratios[f"{name} ({run['device']})"] = ratio

    threads = max(run.get("threads", 1) for run in runs)
    text = f"{report['machine_info']['cpu']['brand_raw']}, {threads} threads\n\n{markdown(rows)}\n"
    for device in sorted({run["device"] for run in runs}):
        cold, cached = first_calls(device)
        text += (
            f"First call on {device}: {cold:.1f} s, or {cached:.1f} s with the kernels cached.\n"
        )
    path.with_suffix(".md").write_text(text, encoding="utf-8")
    print(text)

    figure = Figure((9, 0.25 * len(ratios) + 1), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh(list(ratios), list(ratios.values())), fmt="%.1f", padding=2)
    axes.set(xlabel="Speed as a multiple of ASTRA's", ylim=(len(ratios), -1))
    figure.savefig(path.with_suffix(".png"), dpi=90)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
