"""The compile cache saves time when it can, and never fails a call or runs old code."""

import os
import shutil
from pathlib import Path

import pytest

import gpuproj
from tests.support import run_python

SCRIPT = """
import numpy as np
from gpuproj.backends.cpu.steps import picard_step
from gpuproj.backends.state import PicardState
one = lambda value: np.full((1, 1), value)
state = PicardState(one(0.0), one(-1.0), one(0.0), one(1e-30), np.ones((1, 3)), one(0.0))
picard_step(state, np.ones(1), True, None)
print(state.control[0, 0], "reused" if picard_step.stats.cache_hits else "compiled")
"""


@pytest.fixture
def run(tmp_path):
    """Return a function that runs a kernel from a private copy of the package, and gives what it printed."""
    shutil.copytree(Path(gpuproj.__file__).parent, tmp_path / "gpuproj", ignore=shutil.ignore_patterns("__pycache__"))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    return lambda prefix="": run_python(prefix + SCRIPT, cwd=tmp_path, env=environment).split()


def test_a_damaged_file_is_replaced(run, tmp_path):
    value, _ = run()
    (file,) = tmp_path.glob("cache/*/*")
    whole = file.read_bytes()
    for damaged in (whole[: len(whole) // 2], whole[:2000] + bytes(2000) + whole[4000:]):
        file.write_bytes(damaged)
        assert run() == [value, "compiled"]
    assert run() == [value, "reused"]


def test_a_change_in_another_module_is_noticed(run, tmp_path):
    assert run()[0] != "5.0"
    with (tmp_path / "gpuproj/backends/equations.py").open("a") as module:
        module.write("LONGEST_STEP = 5.0\n")
    assert run() == ["5.0", "compiled"]
    assert len(list(tmp_path.glob("cache/*/*"))) == 1


@pytest.mark.skipif(os.name == "nt", reason="needs a limit on the size of files")
def test_a_full_disk(run, tmp_path):
    assert run("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))")[1] == "compiled"
    assert not list(tmp_path.glob("cache/*/*"))
