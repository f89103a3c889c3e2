"""The cache of compiled CPU kernels saves time, and can never stop a call."""

import errno
import os
import runpy
import shutil

import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile
from numba.core.registry import cpu_target

from linfbp_kernels.cpu import compilation

from ...helpers import ROOT, python


@pytest.fixture
def installed(tmp_path):
    """A copy of the kernels, as in a site-packages folder."""
    package = tmp_path / "site/linfbp_kernels"
    shutil.copytree(
        ROOT / "kernels/linfbp_kernels", package, ignore=shutil.ignore_patterns("__pycache__")
    )
    return package


def test_an_install_that_cannot_be_written_to_caches_in_the_home_folder(installed, tmp_path):
    for source in list(installed.rglob("__init__.py")):
        source.with_name("__pycache__").touch()  # unlike permissions, this also stops root
    script = "import torch, linfbp_triton as lf\n"
    script += "lf.backproject(torch.ones(4, 23), lf.standard_geometry(4, 16))"
    home = tmp_path / "home"
    environment = {
        "PYTHONPATH": installed.parent,
        "XDG_CACHE_HOME": home,
        "HOME": home,
        "NUMBA_CACHE_DIR": None,
        "NUMBA_DEBUG_CACHE": 1,
    }
    assert f"data saved to '{home}" in python("-c", script, **environment)
    second = python("-c", script, **environment)
    assert f"data loaded from '{home}" in second
    assert "data saved" not in second


def test_an_edit_to_any_source_but_the_gpus_renames_the_cached_kernels(installed):
    module = runpy.run_path(installed / "cpu/compilation.py")
    digest, sources = module["_source_digest"].__wrapped__, list(installed.rglob("*.py"))
    digests = {digest()}
    for source in sources:
        source.write_bytes(source.read_bytes() + b"\n")
        digests.add(digest())
    assert installed / "views.py" in sources
    assert len(digests) == 1 + sum("gpu" not in source.parts for source in sources)


def test_without_any_cache_folder_kernels_still_compile(monkeypatch):
    def fill(array):
        array[0] = 7

    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    array = np.zeros(1)
    compilation.compile_variant(fill)(array)
    assert array[0] == 7


@pytest.fixture
def run_anew(tmp_path, monkeypatch):
    """Run a kernel as a new process would, and return whether it came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def run():
        def fill(array):
            array[0] = 7

        kernel, array = compilation.compile_variant(fill), np.zeros(1)
        kernel(array)
        assert array[0] == 7
        return bool(kernel.stats.cache_hits)

    return run


@pytest.mark.parametrize("share", [0, 0.5])
@pytest.mark.parametrize("pattern", ["*.nbc", "*.nbi"])
def test_a_truncated_file_is_compiled_and_stored_again(run_anew, tmp_path, pattern, share):
    assert not run_anew()
    (file,) = tmp_path.rglob(pattern)
    os.truncate(file, int(share * file.stat().st_size))
    assert [run_anew(), run_anew()] == [False, True]


def test_a_full_disk_only_costs_time(run_anew, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert [run_anew(), run_anew()] == [False, False]


def test_names_differ_between_processors_and_releases_of_numba(monkeypatch):
    digest, codegen = compilation._target_digest.__wrapped__, cpu_target.target_context.codegen()
    digests, (triple, name, features) = {digest()}, codegen.magic_tuple()
    monkeypatch.setattr(codegen, "magic_tuple", lambda: (triple, name, f"{features},+other"))
    digests.add(digest())
    monkeypatch.setattr(numba, "__version__", "0.0")
    assert len(digests | {digest()}) == 3
    assert compilation._target_digest() in compilation.compile_variant(lambda: None).__qualname__
