"""How `bench.qualify` meets failures. `make rehearse` runs the whole of it."""

import argparse
import sys

import pytest

from bench.qualify import __main__ as qualify
from bench.qualify import step
from bench.qualify.comparisons import Comparison


def test_a_wrong_or_a_raising_comparison_fails_and_says_why(capsys):
    errors = {"right": lambda: 1e-7, "wrong": lambda: 1.0, "raising": lambda: 1 / 0}
    passed = [step._passes("step", Comparison(*each, 1e-5)) for each in errors.items()]
    assert passed == [True, False, False]
    assert "step: raising: ZeroDivisionError" in capsys.readouterr().out


def test_steps_that_crash_or_overrun_are_noted_and_the_next_one_runs(tmp_path):
    run = qualify.Run(argparse.Namespace(output=tmp_path, device="cpu", slice=None), "cache")
    steps = {"unknown": 300, "methods": 0, "versions": 300}
    assert [run.step(name, "checks.log", end) for name, end in steps.items()] == [0, 0, 1]
    crashed, late, _ = (tmp_path / "summary.txt").read_text().splitlines()
    assert "exit status 1" in crashed
    assert "time ran out" in late


def test_earlier_results_are_kept(tmp_path, monkeypatch, capsys):
    (tmp_path / "times.md").write_text("measured")
    monkeypatch.setattr(sys, "argv", ["qualify", "--device", "cpu", "--output", str(tmp_path)])
    with pytest.raises(SystemExit):
        qualify.main()
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "times.md").read_text() == "measured"
