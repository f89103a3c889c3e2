"""The example scripts, and the Python in the README and the docs."""

import re

import pytest

from .helpers import ROOT, python

PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", ["iradonmap", "dicdnet", "iterative", "lbm"])
def test_an_example_improves_on_fbp(name, tmp_path):
    printed = python(ROOT / f"examples/{name}.py", cwd=tmp_path)
    plain, *others = map(float, re.findall(r"([\d.]+) dB", printed))
    assert len(others) == 3
    assert min(others) > plain


def test_calibration_recovers_an_offset_and_the_shifts_of_single_views(tmp_path):
    small = "--size", 64, "--views", 60
    printed = python(ROOT / "examples/calibrate.py", *small, cwd=tmp_path)
    offset, shifts = map(float, re.findall(r"off by ([\d.]+)", printed))
    assert offset < 0.05
    assert shifts < 0.1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    code = "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    )
    if "import astra" in code:
        pytest.importorskip("astra", reason="needs the astra extra")
    monkeypatch.chdir(tmp_path)
    exec(compile(code, str(page), "exec"), {"__name__": "page"})
