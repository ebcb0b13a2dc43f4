"""These run in a new process, where CuPy is absent, finds no device, or lacks a library."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import OPTIONAL
from tests.support import run_python

SCRIPT = """
import sys, numpy as np, gpuproj
assert gpuproj.project(np.eye(500), np.ones((100, 500)), device="auto").converged.all()
try:
    gpuproj.project(np.eye(2), [1, 2], device="cuda")
except gpuproj.DeviceError as error:
    print(error)
"""
IMPORTS_LITTLE = """
import sys, gpuproj
assert not {"cupy", "numba", "scipy"} & set(sys.modules)
"""


def run(script):
    command = [sys.executable, "-W", "error", "-c", script]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"CUDA_VISIBLE_DEVICES": ""}, check=False
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_without_cupy():
    message = run(IMPORTS_LITTLE + "sys.modules['cupy'] = None" + SCRIPT)
    assert "needs CuPy, which is not installed" in message and "cuda13" in message


@pytest.mark.cuda
def test_with_cupy_but_no_driver():
    assert "CuPy is installed but finds none" in run(IMPORTS_LITTLE + SCRIPT)


@pytest.mark.cuda
@pytest.mark.emulated
@pytest.mark.parametrize("library", ["cublas", "cusolver"])
def test_with_a_gpu_but_without_a_library(library):
    """CuPy's wrapper of a library fails to import if the library is missing."""
    without = f"""
import sys, hostcuda, cupy_backends.cuda.libs as libs
hostcuda.install()
del libs.{library}
sys.modules["cupy_backends.cuda.libs.{library}"] = None
"""
    message = run(without + SCRIPT)
    assert "cannot use the CUDA libraries" in message and library in message


@pytest.mark.cuda
@pytest.mark.emulated
def test_with_a_gpu_that_is_too_old():
    message = run("import hostcuda; hostcuda.config.CAPABILITY = 7, 0; hostcuda.install()" + SCRIPT)
    assert "need compute capability 7.5, and cuda:0 has 7.0" in message and "cuda12" in message


@pytest.mark.parametrize(("selection", "code"), [("cuda", 0), ("kernels", 2)])
def test_only_the_cuda_tests_are_collected_without_the_optional_packages(selection, code):
    script = f"""
import sys, pytest

class Without:
    def find_spec(self, name, *_):
        if name in {OPTIONAL}:
            raise ModuleNotFoundError(f"No module named {{name!r}}", name=name)

sys.meta_path.insert(0, Without())
print("code", int(pytest.main(["--collect-only", "-q", "--ignore=tests/torch_extra", "-m", "{selection}"])))
"""
    printed = run_python(
        script, cwd=Path(__file__).parents[2], env=os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    )
    assert printed.endswith(f"code {code}\n") and (code or "test_a_whole_call" in printed)
