"""These run in a new process, where CuPy is absent or finds no device."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import sys, numpy as np, gpuproj
assert not {"cupy", "numba", "scipy"} & {name for name, module in sys.modules.items() if module}
assert gpuproj.project(np.eye(500), np.ones((100, 500)), device="auto").converged.all()
try:
    gpuproj.project(np.eye(2), [1, 2], device="cuda")
except gpuproj.DeviceError as error:
    print(error)
"""


def run(prefix=""):
    command = [sys.executable, "-W", "error", "-c", prefix + SCRIPT]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"CUDA_VISIBLE_DEVICES": ""}, check=False
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_without_cupy():
    message = run("import sys; sys.modules['cupy'] = None")
    assert "needs CuPy, which is not installed" in message and "cuda13" in message


@pytest.mark.cuda
def test_with_cupy_but_no_driver():
    assert "CuPy is installed but finds none" in run()
