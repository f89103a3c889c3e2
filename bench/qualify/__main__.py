"""Check every operator on a device and time it beside its peers, in under nine minutes.

It needs no installation, no network and none of the file readers. Each step is a process of its
own, as one bad address on a GPU spoils every later call. The output folder gets:

    summary.txt   the versions, and how each step ended
    checks.log    a line for each comparison
    times.md      the tables for the manual
    errors.log    warnings and tracebacks
    slice.npy     the reconstructed slice, in HU
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from .plan import PEER_STEPS, TIMING_STEPS, check_steps

_ROOT = Path(__file__).resolve().parents[2]
# The seconds after the start at which the checks, and then the timings, are stopped.
_CHECKS_END, _TIMINGS_END = 400, 520
_MOST_PROCESSES = 16
_FILES = "summary.txt", "checks.log", "times.md", "errors.log", "slice.npy"


class Run:
    """This starts steps, and writes down how each of them ends."""

    def __init__(self, options: argparse.Namespace, cache: str) -> None:
        self.output, self.start = options.output, time.monotonic()
        self.flags = ["--device", options.device, "--output", str(options.output)]
        self.flags += ["--slice", str(options.slice)] if options.slice else []
        paths = _ROOT, _ROOT / "kernels", *filter(None, [os.environ.get("PYTHONPATH")])
        self.environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(str, paths)),
            "PYTHONUNBUFFERED": "1",
            "PYTHONUTF8": "1",
            "TRITON_CACHE_DIR": cache,
            "TRITON_INTERPRET": "0",
        }

    def say(self, line: str) -> None:
        with (self.output / "summary.txt").open("a", encoding="utf-8") as summary:
            for target in (summary, sys.stdout):
                print(line, file=target, flush=True)

    def step(self, name: str, log: str, end: float, *flags: str, **environment: str) -> bool:
        """Run a step until `end` at the latest, and say whether it passed."""
        command = [sys.executable, "-m", "bench.qualify.step", name, *self.flags, *flags]
        begun = time.monotonic()
        with (self.output / log).open("ab") as out, (self.output / "errors.log").open("ab") as err:
            try:
                code = subprocess.run(
                    command,
                    stdout=out,
                    stderr=err,
                    env=self.environment | environment,
                    timeout=max(self.start + end - begun, 0),
                ).returncode
                outcome = f"FAILED with exit status {code}" if code else "ok"
            except subprocess.TimeoutExpired:
                outcome = "FAILED, as its time ran out"
        self.say(f"{name:<40}{time.monotonic() - begun:4.0f} s  {outcome}")
        return outcome == "ok"


def qualify(options: argparse.Namespace, cache: str) -> list[str]:
    """Run all the steps, and return the names of those that failed."""
    run, cores = Run(options, cache), os.cpu_count() or 1
    if not run.step("versions", "summary.txt", _CHECKS_END):
        raise SystemExit((options.output / "errors.log").read_text(encoding="utf-8"))
    names = [*check_steps(options.device), *PEER_STEPS]
    threads = str(max(cores // 8, 1))
    check = partial(run.step, log="checks.log", end=_CHECKS_END, OMP_NUM_THREADS=threads)
    with ThreadPoolExecutor(min(cores, _MOST_PROCESSES)) as pool:
        passed = dict(zip(names, pool.map(check, names), strict=True))
    # The checks shared the device, so the block sizes that they chose are chance.
    for choice in Path(cache).rglob("*.autotune.json"):
        choice.unlink()
    peers = [peer for name, peer in PEER_STEPS.items() if passed.pop(name)]
    for name in TIMING_STEPS:
        passed[name] = run.step(name, "times.md", _TIMINGS_END, "--peers", *peers)
    failed = [name for name, ok in passed.items() if not ok]
    seconds = time.monotonic() - run.start
    run.say(f"{len(passed) - len(failed)} of {len(passed)} steps passed, in {seconds:.0f} s")
    return failed


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m bench.qualify",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--device", choices=("cuda", "cpu"), required=True, help="cpu rehearses at small sizes"
    )
    parser.add_argument("--output", type=Path, required=True, help="a folder for the results")
    parser.add_argument(
        "--slice", type=Path, help="a square CT slice in HU, as .npy; by default a phantom"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    options = parser.parse_args()
    if options.slice and not options.slice.is_file():
        parser.error(f"--slice must be a file, got {options.slice}")
    if options.output.exists() and not options.output.is_dir():
        parser.error(f"--output must be a folder, got the file {options.output}")
    earlier = [options.output / name for name in _FILES if (options.output / name).exists()]
    if options.slice and any(map(options.slice.samefile, earlier)):
        parser.error(f"the results would replace {options.slice}; choose another --output")
    if earlier and not options.overwrite:
        parser.error(f"{earlier[0]} exists; pass --overwrite to replace it")
    for file in earlier:
        file.unlink()
    options.output.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as cache:
        failed = qualify(options, cache)
    if failed:
        raise SystemExit(f"See checks.log and errors.log in {options.output}: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
