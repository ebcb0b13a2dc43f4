"""Runs each test that takes `device` on every backend present, and each marked `kernels` on every instruction set."""

import contextlib
import functools
import os
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

from gpuproj import backends
from gpuproj.backends.cpu.compiled import kernels
from tests.newer_scipy import RemoteNnls
from tests.support import Device, hostcuda

OPTIONAL = {
    "daqp",
    "dask",
    "distributed",
    "h5py",
    "hypothesis",
    "matplotlib",
    "numba",
    "openpyxl",
    "pandas",
    "polars",
    "pyarrow",
    "sklearn",
    "xarray",
}
"""A machine that is borrowed for `pytest -m cuda` may lack these. Any other run needs them all."""

with contextlib.suppress(ImportError):
    from hypothesis import HealthCheck, settings

    settings.register_profile(
        "quick",
        derandomize=True,
        max_examples=25,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    settings.load_profile("quick")


@functools.cache
def has_cuda():
    return backends.working_gpu() is not None


def pytest_addoption(parser):
    parser.addoption("--require-cuda", action="store_true", help="fail if a CUDA test cannot run")
    parser.addoption("--reference-python", help="the Python whose SciPy gives the reference answers")


def pytest_configure(config):
    if python := config.getoption("--reference-python"):
        scipy.optimize.nnls = RemoteNnls(python)
        config.add_cleanup(scipy.optimize.nnls.close)


def pytest_sessionstart(session):
    if session.config.getoption("--require-cuda") and not has_cuda():
        raise pytest.UsageError("--require-cuda was given, but no CUDA device works: see `gpuproj info`")


def skip_if_optional(report, node):
    missing = report.failed and re.search(r"No module named '(\w+)", str(report.longrepr))
    if missing and missing[1] in OPTIONAL and node.config.getoption("markexpr") == "cuda":
        report.outcome, report.longrepr = "skipped", (str(node.path), 0, f"needs {missing[1]}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return skip_if_optional((yield), collector)


def pytest_generate_tests(metafunc):
    marker = metafunc.definition.get_closest_marker
    cpus = ["cpu", *kernels.usable_instruction_sets()[:-1]] if marker("kernels") else ["cpu"]
    cpus += ["short cut"] if marker("short_cut") else []
    if "device" in metafunc.fixturenames:
        on_gpu = pytest.param("cuda", marks=pytest.mark.cuda)
        gpus = [on_gpu] if has_cuda() and not marker("cpu") else []
        names = [on_gpu] if marker("cuda") else cpus + gpus
        metafunc.parametrize("device", names, indirect=True)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not has_cuda():
        pytest.skip("needs a GPU, or `make test-cuda`")
    if item.get_closest_marker("emulated") and hostcuda() is None:
        pytest.skip("needs hostcuda's counters: `make test-cuda`")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    unexpected = report.skipped and not any(reason in str(report.longrepr) for reason in ("GPUPROJ_DATA", "hostcuda's"))
    if unexpected and item.config.getoption("--require-cuda") and item.get_closest_marker("cuda"):
        report.outcome = "failed"
    return skip_if_optional(report, item)


@pytest.fixture(autouse=True)
def batches_take_the_route(monkeypatch, request):
    """The tests' small batches and constraints stand for large ones, so they take the short cut only on request."""
    if getattr(request.node, "callspec", None) is None or request.node.callspec.params.get("device") != "short cut":
        monkeypatch.setattr("gpuproj.engine.small.SMALL_BATCH_ENTRIES", 0)
        monkeypatch.setattr("gpuproj.engine.small.SMALL_STACK_ENTRIES", 0)


@pytest.fixture
def device(request):
    """The name of an instruction set stands for the CPU with that one in place of its best."""
    if request.param in ("cpu", "cuda", "short cut"):
        yield Device("cuda" if request.param == "cuda" else "cpu")
        return
    best = kernels.instruction_set()
    kernels.use_instruction_set(request.param)
    yield Device("cpu")
    kernels.use_instruction_set(best)


@pytest.fixture
def rng():
    return np.random.default_rng(2015)


@pytest.fixture
def shared():
    if not (folder := os.environ.get("GPUPROJ_DATA")):
        pytest.skip("GPUPROJ_DATA is not set")
    return Path(folder)
