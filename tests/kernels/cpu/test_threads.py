"""The CPU kernels' threads: that they share the work, stop when told, and leave torch's alone."""

import gc
import itertools
import shutil
import signal
import sys
import threading
import time
from pathlib import Path

import numba
import numpy as np
import pytest
import torch

import linfbp_triton as lf
from linfbp_kernels.cpu import helpers, threads
from linfbp_kernels.cpu.beam2d import backprojection, batches, chunks
from linfbp_kernels.cpu.cone import chunks as cone_chunks

from ...cones import small
from ...helpers import error, fan, python
from ..test_backends import operators

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's threads and signals")


def meeting_of(count):
    """A function that holds up each thread's first call until this many threads have called it."""
    barrier, arrived = threading.Barrier(count, timeout=30), set()

    def meet():
        if threading.get_ident() not in arrived:
            arrived.add(threading.get_ident())
            barrier.wait()

    return meet, arrived


@pytest.fixture(params=["torch's threads", "Python's threads"])
def _either_pool(request, monkeypatch):
    torch.set_num_threads(2)
    if request.param == "Python's threads":
        monkeypatch.setattr(threads, "run_on_team", lambda *_: False)


@pytest.mark.usefixtures("_either_pool")
def test_a_batch_of_small_problems_is_shared_between_threads(monkeypatch):
    geom, coeffs = (
        fan(angles=0.07 * np.arange(90), detector_offset=3.3),
        torch.randn(21, 5, 90, 128),
    )
    expected = torch.stack([lf.backproject(item, geom) for item in coeffs])
    (meet, arrived), plain = meeting_of(2), backprojection._schedule
    monkeypatch.setattr(backprojection, "_schedule", lambda *options: meet() or plain(*options))
    shared = lf.backproject(coeffs, geom)
    assert len(arrived) == 2
    assert error(shared, expected) < 1e-6
    torch.set_num_threads(1)
    assert torch.equal(shared, lf.backproject(coeffs, geom))


@pytest.mark.usefixtures("_either_pool")
@pytest.mark.parametrize("on_the_caller", [True, False])
def test_an_error_on_any_thread_reaches_the_caller(on_the_caller):
    (meet, arrived), caller = meeting_of(2), threading.get_ident()

    def work():
        meet()
        if (threading.get_ident() == caller) == on_the_caller:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        threads.run_on_threads(2, work)
    assert len(arrived) == 2


@pytest.fixture
def interrupt_after():
    """Ctrl-C's own handler, on a timer."""
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    yield lambda seconds: signal.setitimer(signal.ITIMER_REAL, seconds)
    signal.setitimer(signal.ITIMER_REAL, 0)
    signal.signal(signal.SIGALRM, previous)


@on_linux
@pytest.mark.usefixtures("_either_pool")
def test_no_interrupt_is_lost(interrupt_after, request):
    def work_until_interrupted(seconds):
        interrupt_after(seconds)
        while signal.getitimer(signal.ITIMER_REAL)[0]:
            threads.run_on_threads(2, lambda: None)
        # The signal may go to a thread that a busy machine has yet to run.
        for _ in range(5000):
            time.sleep(1e-3)

    gc.disable()  # Python drops an interrupt that falls in a callback of the collector's
    request.addfinalizer(gc.enable)
    for attempt in range(500):
        with pytest.raises(KeyboardInterrupt):
            work_until_interrupted(1e-3 + 2e-6 * attempt)
    meet, arrived = meeting_of(2)
    threads.run_on_threads(2, meet)
    assert len(arrived) == 2


@pytest.mark.parametrize("stop", [KeyboardInterrupt, SystemExit])
def test_an_interrupt_while_a_thread_starts_is_not_lost(monkeypatch, stop):
    def interrupted_wait(condition, timeout=None):
        condition.release()  # a real wait lets go of its lock just before its `try`
        raise stop

    monkeypatch.setattr(helpers, "_idle", [])
    monkeypatch.setattr(threading.Thread, "start", lambda _: threading.Event().wait())
    monkeypatch.setattr(threading.Condition, "wait", interrupted_wait)
    with pytest.raises(stop):
        helpers.start_helpers(1, lambda: None)


def test_a_thread_that_cannot_start_does_not_repeat_an_earlier_interrupt(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(helpers, "_idle", [])
    monkeypatch.setattr(threading.Thread, "start", refuse)
    try:
        raise SystemExit
    except SystemExit:
        assert helpers.start_helpers(1, lambda: None) == []


@on_linux
@pytest.mark.parametrize("count", [1, 2])
def test_an_interrupt_stops_a_long_kernel(interrupt_after, count):
    @numba.njit(nogil=True)
    def spin(tickets, turns):
        for _ in range(turns):  # noqa: SIM110 (Numba has no any)
            if threads.is_stopped(tickets):
                return True
        return False

    def kernel(tickets):
        stopped.append(spin(tickets, 10**11))
        ended.release()

    stopped, ended = [], threading.Semaphore(0)
    spin(np.zeros(1, np.intp), 1)
    interrupt_after(0.2)
    with pytest.raises(KeyboardInterrupt):
        threads.run_kernel(count, kernel, long=True)
    assert all(ended.acquire(timeout=120) for _ in range(count))
    assert stopped == [True] * count


@pytest.mark.parametrize("geom", [fan(), small()], ids=["fan", "cone"])
def test_a_long_run_gives_the_same_bits_from_its_helpers(monkeypatch, geom):
    calls = [(function, torch.randn(shape)) for function, shape in operators(geom).values()]
    expected = [function(x) for function, x in calls]
    starts, plain = itertools.count(), threads.start_helpers
    monkeypatch.setattr(chunks, "LONG_UPDATES", 0)
    monkeypatch.setattr(batches, "LONG_UPDATES", 0)
    monkeypatch.setattr(cone_chunks, "_LONG_UPDATES", 0)
    monkeypatch.setattr(threads, "start_helpers", lambda *given: (next(starts), plain(*given))[1])
    assert all(
        torch.equal(function(x), y) for (function, x), y in zip(calls, expected, strict=True)
    )
    assert next(starts) >= len(calls)


@on_linux
def test_torch_keeps_its_threads_and_a_forked_child_gets_its_own():
    script = """
import os, signal, torch, linfbp_triton as lf

def in_a_child(geom):
    expected = lf.fbp(torch.ones(geom.sinogram_shape), geom)
    torch.ones(1 << 22).sum()
    if not os.fork():
        signal.alarm(60)
        same = torch.equal(lf.fbp(torch.ones(geom.sinogram_shape), geom), expected)
        os._exit(not (same and torch.ones(1 << 22).sum() == 1 << 22))
    assert os.wait()[1] == 0

def threads_after_a_step():
    lf.backproject(torch.ones(large.sinogram_shape), large)
    torch.ones(1 << 22).sum()
    return set(os.listdir("/proc/self/task"))

torch.set_num_threads(6)
large = lf.standard_geometry(200, 128)
in_a_child(lf.standard_geometry(8, 16))  # before any kernel has used a second thread
in_a_child(large)
assert threads_after_a_step() == threads_after_a_step()
"""
    python("-c", script)


@on_linux
def test_a_preloaded_openmp_runtime_is_the_one_that_is_used(tmp_path):
    maps = Path("/proc/self/maps").read_text().split()
    preloaded = shutil.copy(
        next(name for name in maps if "libgomp" in name), tmp_path / "libother.so"
    )
    script = f"""
import ctypes
from linfbp_kernels.cpu import openmp

runtimes = openmp._RUNTIME, ctypes.CDLL({str(preloaded)!r})
assert len({{ctypes.cast(one.GOMP_parallel_start, ctypes.c_void_p).value for one in runtimes}}) == 1
"""
    python("-c", script, LD_PRELOAD=preloaded)
