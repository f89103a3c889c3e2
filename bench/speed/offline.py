"""Compile the Triton launchers' real launches for a GPU that is not here, and read the result."""

import re
import subprocess
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import triton
from triton.backends.compiler import GPUTarget

from linfbp_kernels.gpu import launch
from linfbp_triton.ops import backends

TARGETS = {
    **{f"sm_{arch}": GPUTarget("cuda", arch, 32) for arch in (80, 86, 90, 120)},
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


@dataclass
class _AbsentDriver:
    target: str

    def get_current_device(self) -> str:
        return self.target  # Triton keeps compiled kernels by device

    def get_current_stream(self, device: str) -> int:
        return 0

    def get_current_target(self) -> GPUTarget:
        return TARGETS[self.target]


class Launch(NamedTuple):
    name: str
    compiled: Any
    options: dict[str, Any]
    programs: int


def compile_launches(
    call: Callable[[], object], target: str, every_block: bool = False
) -> list[Launch]:
    """What `call` would launch with backend="triton". Its tensors stay on the CPU, untouched."""
    launches = []

    def compile_only(function: Any, grid: Any, arguments: tuple, options: dict[str, Any]) -> None:
        choices = [{}]
        if isinstance(function, triton.runtime.Autotuner):
            choices = [config.all_kwargs() for config in function.configs][
                : None if every_block else 1
            ]
            function = function.fn
        for choice in choices:
            chosen = options | choice
            compiled = function.warmup(*arguments, grid=grid, **chosen)
            launches.append(
                Launch(function.__name__.lstrip("_"), compiled, chosen, grid(chosen)[0])
            )

    triton.runtime.driver.set_active(_AbsentDriver(target))
    with (
        mock.patch.object(launch, "run", compile_only),
        mock.patch.object(backends, "choose_backend", lambda backend, device: backend),
    ):
        call()
    return launches


class Machine(NamedTuple):
    registers: int
    spilled_bytes: int
    everything: Counter[str]
    inner_loop: Counter[str]


def count(instructions: Counter[str], pattern: str) -> int:
    return sum(n for name, n in instructions.items() if re.match(pattern, name))


LOADS = r"U?LD[GSLC]?\b|(global|flat|buffer|s|scratch)_load|ds_read"
SPECIAL = r"MUFU|F2I\b|I2F\b|F2F\b|FRND|v_(rcp|rsq|sqrt|sin|cos|exp|log)_"
FLOAT64 = r"D(ADD|MUL|FMA|SETP)|.*[._][Ff]64"
ATOMICS = r"ATOM|RED\b|.*_atomic_"


def _nvidia_tool(tool: Any, cubin: bytes, *flags: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(cubin)
        return subprocess.run(
            [tool.path, *flags, path], capture_output=True, text=True, check=True
        ).stdout


def _loops(assembly: str) -> tuple[Counter[str], Counter[str]]:
    """All instructions, and those of the longest loop that holds no other."""
    names, labels, loops = [], {}, []
    for line in assembly.splitlines():
        if label := re.match(r"(\.L\w+):", line):
            labels[label[1]] = len(names)
        elif found := re.match(
            r"\s+/\*[0-9a-f]+\*/\s+(?:@!?\w+\s+)?([A-Z][\w.]*)|\t([a-z]+_\w+)", line
        ):
            names.append(found[1] or found[2])
            jump = re.search(r"(?:BRA|branch).*?(\.L\w+)", line)
            if jump and jump[1] in labels:
                loops.append((labels[jump[1]], len(names)))
    innermost = [
        a for a in loops if not any(b != a and a[0] <= b[0] and b[1] <= a[1] for b in loops)
    ]
    start, stop = max(innermost, key=lambda loop: loop[1] - loop[0], default=(0, 0))
    return Counter(names), Counter(names[start:stop])


def read_machine_code(compiled: Any) -> Machine:
    if "cubin" in compiled.asm:
        tools, cubin = triton.knobs.nvidia, compiled.asm["cubin"]
        usage = _nvidia_tool(tools.cuobjdump, cubin, "--dump-resource-usage")
        assembly = _nvidia_tool(tools.nvdisasm, cubin, "--print-code")
        patterns = r"REG:(\d+)", r"STACK:(\d+)"
    else:
        usage = assembly = compiled.asm["amdgcn"]
        patterns = r"\.vgpr_count:\s+(\d+)", r"\.private_segment_fixed_size:\s+(\d+)"
    registers, spilled = (int(re.findall(pattern, usage)[0]) for pattern in patterns)
    return Machine(registers, spilled, *_loops(assembly))
