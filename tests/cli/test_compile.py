"""`gpuproj compile` warms a GPU's kernels, and the CPU needs no compiler."""

import numpy as np
import pytest

import gpuproj
from gpuproj import backends
from gpuproj._bench import workloads
from gpuproj._cli.main import main
from tests.support import run_python


def test_the_examples_do_not_slow_the_start_of_other_commands():
    script = "import sys, gpuproj._cli.main; print(sorted({'numba', 'scipy'} & set(sys.modules)))"
    assert run_python(script).strip() == "[]"


def test_it_succeeds_without_a_gpu():
    script = "import sys; sys.modules['cupy'] = None; from gpuproj._cli.main import main; sys.exit(main(['compile']))"
    assert "cuda: not available" in run_python(script)


@pytest.mark.cuda
def test_it_leaves_none_of_our_kernels_to_compile_for_ordinary_problems(device, monkeypatch, capsys, rng):
    from gpuproj.backends.cuda import launch

    monkeypatch.setattr("signal.signal", lambda *arguments: None)
    monkeypatch.setattr(backends, "gpu_count", lambda: 1)
    launch._kernel.cache_clear()
    launch._module.cache_clear()
    assert main(["compile"]) == 0 and "cuda:0, small cones" in capsys.readouterr().out
    compiled = launch._module.cache_info().misses
    for m, n in ((12, 5), (50, 20)):
        A, Z = device(rng.random((m, n))), device(rng.random((3, m)))
        gpuproj.project(A, Z)
        gpuproj.solve_lsq(A, Z, bounds=(0, 1), method="newton")
        gpuproj.solve_qp(A.T @ A, -Z @ A, total=1)
    gpuproj.isotonic_regression(device(np.arange(9.0)))
    device.pretend(monkeypatch, double_rate=1e6, single_rate=1e9, least_step_seconds=0.0)  # as for a large cone
    for dtype, points in ("float64", 1), ("float32", 1), ("float64", 40):
        gpuproj.project(*(device(array.astype(dtype)) for array in workloads.make("paper", 520, points=points)))
    assert launch._module.cache_info().misses == compiled > 0
