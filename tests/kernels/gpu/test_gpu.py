"""What is particular to Triton: real targets, host-side bounds, tuning and large offsets."""

import importlib
import inspect
import json
import pkgutil
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings

import linfbp_triton as lf
from linfbp_kernels.rays import joseph_rays
from linfbp_kernels.views import Views
from linfbp_triton.bases import kernel_pieces
from linfbp_triton.geometry.base import describe
from linfbp_triton.ops import backends
from linfbp_triton.ops.compute import compute, compute_gradient
from linfbp_triton.ops.operators import BACKPROJECT, PROJECT, Options

from ...helpers import error, fan, on, python, tiny
from ..test_backends import assert_backprojection, assert_projection, geometries

triton = pytest.importorskip("triton", reason="needs Triton")

import triton.language as tl  # noqa: E402
from triton.runtime import KernelInterface  # noqa: E402
from triton.runtime.interpreter import InterpretedFunction  # noqa: E402

from linfbp_kernels import gpu  # noqa: E402
from linfbp_kernels.gpu import launch  # noqa: E402
from linfbp_kernels.gpu.beam2d.positions import load_view  # noqa: E402
from linfbp_kernels.gpu.beam2d.rays import Tile, reach_in  # noqa: E402
from linfbp_kernels.gpu.beam2d.strips import strip_between  # noqa: E402

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
# These take a thread for each view, and so can afford the float64 that `vectors` has.
FOR_EACH_VIEW = {"views_from_vectors", "rescale_views", "sum_gradients", "gradient_for_vectors"}
FOR_EACH_VIEW |= {"list_views"}


def compiled(*arguments):
    return json.loads(
        python("-m", "bench.speed.compiled", "--json", *arguments, TRITON_INTERPRET=None)
    )


def assert_lean(rows):
    assert rows
    for row in rows:
        assert row["Atomics"] == 0, row
        if row.get("dtype") != "torch.float64":
            assert row["Spills"] == 0, row
            assert row["float64"] == 0 or row["Kernel"] in FOR_EACH_VIEW, row
        assert not row["Narrow strides"], row


@pytest.mark.compiled
@pytest.mark.parametrize("target", ["sm_80", "sm_86", "sm_90", "sm_120", "gfx942"])
def test_variants_compile(target):
    if target.startswith("gfx") and triton.__version__.startswith("3.4."):
        pytest.skip("Triton 3.4 needs ROCm's own linker")
    rows = compiled("--targets", target, "--variants", 37)
    assert {row["Kernel"] for row in rows} >= {
        "backproject",
        "backproject_adjoint",
        "project",
        "project_adjoint",
        "backproject_gradient",
        "to_table",
        "spread",
        "collect",
    }
    assert_lean(rows)


def test_instruction_budgets_on_sm_86():
    rows = compiled("--targets", "sm_86")
    assert_lean(rows)
    # With room for the differences between Triton's releases.
    budgets = {"backproject": 11, "backproject_adjoint": 16, "project": 11, "project_adjoint": 7}
    for kernel, budget in budgets.items():
        row = next(
            r for r in rows if (r["Kernel"], r["Lanes"]) == (kernel, 4) and "0" not in r["Basis"]
        )
        assert 2 < row["Instructions"] <= budget, row
        assert row["Programs"] >= 512, row


def test_a_large_fourier_basis_has_lean_kernels():
    script = """
import linfbp_triton as lf
from bench.speed.compiled import operator_call
from bench.speed.offline import compile_launches, read_machine_code

for name in ("backproject", "backproject_adjoint"):
    call = operator_call(name, lf.standard_geometry(16, 32), lf.FourierBasis(40), 1)
    for launch in compile_launches(call, "sm_86"):
        machine = read_machine_code(launch.compiled)
        assert machine.spilled_bytes == 0 and machine.everything.total() < 3000, launch.name
"""
    python("-c", script, TRITON_INTERPRET=None)


def test_new_sizes_compile_nothing_new():
    script = """
import linfbp_triton as lf
from bench.speed.compiled import operator_call
from bench.speed.offline import compile_launches

def launches(views, size, batch):
    geom = lf.standard_geometry(views, size)
    names = ("backproject", "backproject_adjoint", "project", "project_adjoint")
    calls = [operator_call(name, geom, lf.LinearBasis(2), batch) for name in names]
    return [launch for call in calls for launch in compile_launches(call, "sm_86")]

first = {launch.compiled.hash for launch in launches(16, 32, 1)}
for sizes in ((1, 2, 3), (17, 33, 16), (290, 512, 4)):
    assert {launch.compiled.hash for launch in launches(*sizes)} <= first
stacked = {launch.compiled.hash for launch in launches(290, 512, 16)}
assert len(stacked - first) == 4  # the main kernels
assert {launch.compiled.hash for launch in launches(300, 500, 64)} == stacked
large = operator_call("backproject", lf.standard_geometry(), lf.LinearBasis(2), 4)
tuned = compile_launches(large, "sm_86", every_block=True)
assert len({launch.compiled.hash for launch in tuned}) == 4  # the table, and three block sizes
"""
    python("-c", script, TRITON_INTERPRET=None)


@triton.jit
def _strips(views, strips, n_bins, height, width, KIND: tl.constexpr, BLOCK: tl.constexpr):
    view, edge = tl.program_id(0), tl.arange(0, BLOCK)
    numbers, first = load_view(views + 8 * view), edge.to(tl.float32)
    strip = strip_between(numbers, first, first + 1, n_bins, height, width, KIND)
    for k in tl.static_range(5):
        tl.store(
            strips + (view * BLOCK + edge) * 5 + k,
            tl.where(strip[0], 1.0, 0.0) if k == 0 else strip[k],
        )


def _positions(geom, rows, columns):
    view = Views.of(describe(geom).scan.views[:, None])
    i, j = rows - (geom.image_shape[0] - 1) / 2, columns - (geom.image_shape[1] - 1) / 2
    ratio = view.across(i, j) / view.along(i, j)
    is_arc = getattr(geom, "detector", "") == "arc"
    return view.origin + (view.scale * np.arctan(ratio) if is_arc else ratio)


@settings(max_examples=10)
@given(geometries())
@example(lf.standard_geometry(3, 1024))
@example(fan(image_shape=700, pixel_size=0.1, angles=5, n_bins=900, bin_width=0.2, detector="arc"))
def test_float32_strips_hold_every_pixel(geom):
    scan, (rows, columns) = describe(geom).scan, np.indices(geom.image_shape).reshape(2, -1)
    device, block = (
        "cuda" if torch.cuda.is_available() else "cpu",
        triton.next_power_of_2(geom.n_bins),
    )
    views = torch.tensor(scan.views, dtype=torch.float32, device=device)
    strips = views.new_empty(geom.n_views, block, 5)
    _strips[geom.n_views,](views, strips, geom.n_bins, *geom.image_shape, scan.kind, block)
    t = _positions(geom, rows, columns)
    view, pixel = np.nonzero((t >= 0) & (t < geom.n_bins))
    by_columns, start, slope, *widths = strips.cpu().numpy()[view, t[view, pixel].astype(int)].T
    line, place = np.where(by_columns, [columns[pixel], rows[pixel]], [rows[pixel], columns[pixel]])
    share = line / np.maximum(np.where(by_columns, *geom.image_shape[::-1]) - 1, 1)
    first, width = start + slope * line, widths[0] * (1 - share) + widths[1] * share
    assert ((first <= place) & (place <= first + width)).all()


@triton.jit
def _reaches(views, reaches, i, j, n_bins, KIND: tl.constexpr):
    view, tile = load_view(views + 8 * tl.program_id(0)), Tile(i, j, 16.0)
    tl.store(reaches + tl.program_id(0), reach_in(tile, view, n_bins, KIND))


@settings(max_examples=10)
@given(geometries())
def test_the_reach_of_a_tile_holds_every_ray_of_its_pixels(geom):
    scan, (height, width) = describe(geom).scan, geom.image_shape
    rows, columns = np.indices((min(height, 16), min(width, 16))).reshape(2, -1)
    i, j = rows - (height - 1) / 2, columns - (width - 1) / 2
    views = torch.tensor(scan.views, device="cuda" if torch.cuda.is_available() else "cpu").float()
    reaches = views.new_empty(geom.n_views)
    middle = float(i.mean()), float(j.mean())
    _reaches[geom.n_views,](views, reaches, *middle, float(geom.n_bins), scan.kind)
    distances = np.stack(joseph_rays(scan, scan.views)[0], -1) @ np.stack([i, j, np.ones_like(i)])
    view, ray, pixel = np.nonzero(np.abs(distances) < 1)
    away = np.abs(ray - _positions(geom, rows, columns)[view, pixel])
    assert (away < reaches.cpu().numpy()[view]).all()


def test_every_stride_of_every_kernel_has_64_bits():
    """`assert_lean` checks the same in the compiled signatures."""
    names = [module.name for module in pkgutil.walk_packages(gpu.__path__, f"{gpu.__name__}.")]
    members = [x for name in names for x in vars(importlib.import_module(name)).values()]
    functions = {x for x in members if isinstance(x, (KernelInterface, InterpretedFunction))}
    kinds = [
        (function.fn.__name__, name, parameter.annotation)
        for function in functions
        for name, parameter in inspect.signature(function.fn).parameters.items()
        if name.endswith(("stride", "size")) and parameter.annotation is not tl.tensor
    ]
    assert len(kinds) > 25
    assert not [kind for kind in kinds if kind[2] is not tl.int64]


def test_a_count_past_32_bits_is_refused_before_any_launch():
    coeffs = torch.empty(2**31, 1, 3, 6, device="meta")
    with pytest.raises(ValueError, match="batch = 2147483648; split the batch"):
        gpu.backproject(coeffs, describe(tiny()).scan, kernel_pieces("linear", 1, True, False))


def test_several_programs_and_the_autotuner(monkeypatch):
    timed = []

    def stopwatch(call, quantiles):
        call()
        timed.append(call)
        return [len(timed)] * 3

    monkeypatch.setattr(launch, "INTERPRETED", False)
    monkeypatch.setattr(launch, "_TUNED_UPDATES", 0)
    monkeypatch.setattr(triton.runtime.Autotuner, "do_bench", staticmethod(stopwatch))
    monkeypatch.setattr(
        triton.runtime.Autotuner, "check_disk_cache", lambda self, key, configs, tune: tune()
    )
    geom = tiny(image_shape=(5, 11), angles=[0.4], n_bins=70, bin_width=0.3)
    launch.autotuned.cache_clear()
    assert_backprojection("triton", geom, lf.LinearBasis(1), True, 1, torch.float32)
    assert_projection("triton", geom, 1, torch.float32)
    assert len(timed) == 2 * (len(launch.PIXEL_BLOCKS) + len(launch.RAY_BLOCKS))
    on("triton", lf.project, torch.ones(2, 7, 5), tiny())
    assert len(timed) == 10  # another size is not tuned again
    launch.autotuned.cache_clear()


def test_a_missing_c_compiler_gets_one_clear_error(monkeypatch):
    def no_compiler():
        raise RuntimeError("Failed to find C compiler")

    driver = SimpleNamespace(active=SimpleNamespace(get_current_target=no_compiler))
    monkeypatch.setattr(triton.runtime, "driver", driver)
    with pytest.raises(OSError, match=r"needs a C compiler.*headers.*Failed to find"):
        launch.check_driver.__wrapped__()


def test_only_a_geometrys_first_call_uploads(monkeypatch):
    geom, sinogram = tiny(angles=[0.1, 2.2, 4.3]), torch.randn(3, 6)
    first = on("triton", lf.fbp, sinogram, geom)
    monkeypatch.setattr(torch, "asarray", lambda *_, **__: pytest.fail("uploaded again"))
    assert torch.equal(on("triton", lf.fbp, sinogram, geom), first)


@pytest.mark.parametrize("operator", [BACKPROJECT, PROJECT], ids=lambda operator: operator.name)
def test_moved_views_never_come_back_to_the_host(monkeypatch, operator):
    """Tensors on the meta device have no values, so any look at one would fail."""
    monkeypatch.setattr(launch, "run", lambda *_: None)
    monkeypatch.setattr(backends, "choose_backend", lambda backend, device: backend)
    geom = tiny(detector="arc")
    options = Options(describe(geom).spec, "linear", 3, True, "triton")
    x = torch.empty(2, *operator.source(geom, 3), device="meta")
    vectors = geom.to_vectors(detector_offset=torch.empty(2, 1, device="meta"))
    y = compute(operator, x, vectors, options)
    assert compute(operator.transpose, y, vectors, options).shape == x.shape
    assert compute_gradient(operator, x, y, vectors, options).shape == (2, 3, 6)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs the interpreter's CPU tensors")
def test_offsets_past_two_to_the_31(tmp_path, monkeypatch):
    """Only each launch's last program runs, on sparse files, so it takes no memory."""

    def sparse(_, shape, dtype=None):
        path = tmp_path / str(len(list(tmp_path.iterdir())))
        return torch.from_numpy(np.memmap(path, np.float32, "w+", shape=shape))

    geom = tiny(angles=[0.2], image_shape=(7, 5))
    batch = 2**31 // 6 + 6
    batch -= batch % 4
    coeffs = sparse(None, (batch, 1, 1, 6))
    coeffs[-4:] = torch.randn(4, 1, 1, 6)
    expected = lf.backproject(coeffs[-4:].clone(), geom, backend="reference")
    builder = triton.runtime.interpreter.interpreter_builder
    last = []

    def run_last(function, grid, arguments, options):
        last[:] = [grid(options)[0] - 1]
        function[(1,)](*arguments, **options)

    monkeypatch.setattr(
        builder, "set_grid_idx", lambda *_: setattr(builder, "grid_idx", (last[0], 0, 0))
    )
    monkeypatch.setattr(launch, "run", run_last)
    monkeypatch.setattr(torch.Tensor, "new_empty", sparse)
    monkeypatch.setattr(
        triton.runtime.interpreter.GridExecutor, "_init_args_hst", lambda _, a, k: (a, k)
    )
    monkeypatch.setattr(
        triton.runtime.interpreter.GridExecutor, "_restore_args_dev", lambda *_: None
    )
    images = gpu.backproject(coeffs, describe(geom).scan, kernel_pieces("linear", 1, True, False))
    assert coeffs.numel() > 2**31
    assert error(images[-4:], expected) < 1e-5


@needs_gpu
def test_the_standard_case_on_the_gpu_and_in_a_cuda_graph():
    geom = lf.standard_geometry()
    model, image = lf.LInFBP(geom, subviews=2).cuda(), lf.chest_phantom().cuda()
    assert (
        error(lf.project(image, geom), lf.project(image.double(), geom, backend="reference")) < 5e-5
    )

    @torch.no_grad()
    def work():
        return lf.backproject_adjoint(model(lf.project(image, geom)), geom, lf.LinearBasis(2))

    expected, graph = work(), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = work()
    image *= 2
    graph.replay()
    assert error(result, 2 * expected) < 1e-6
