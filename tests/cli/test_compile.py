"""`gpuproj compile`, and the notice that a first run gives."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from gpuproj._cli import project
from gpuproj._cli.main import main
from gpuproj.backends.cpu import threads
from tests.support import run_python

LIST_UNUSED_KERNELS = """
import importlib, pkgutil
from gpuproj._cli.main import main
from gpuproj.backends import cpu
from gpuproj.backends.cpu.cache import KernelCache
assert main(["compile"]) == 0
for module in pkgutil.iter_modules(cpu.__path__):
    for name, value in vars(importlib.import_module(f"{cpu.__name__}.{module.name}")).items():
        if isinstance(getattr(value, "_cache", None), KernelCache):
            print("used" if value.signatures else "unused", name)
"""


def test_the_examples_do_not_slow_the_start_of_other_commands():
    script = "import sys, gpuproj._cli.main; print(sorted({'numba', 'scipy'} & set(sys.modules)))"
    assert run_python(script).strip() == "[]"


def test_every_kernel_is_compiled():
    lines = run_python(LIST_UNUSED_KERNELS).splitlines()
    assert "used solve_once" in lines
    unused = [line.split()[1] for line in lines if line.startswith("unused")]
    assert unused == ([] if threads.count() > 1 else ["_pool_seam"])  # only threads leave seams


@pytest.mark.skipif(os.name == "nt", reason="needs a limit on the size of files")
def test_a_cache_that_cannot_be_written_is_an_error(tmp_path):
    script = """
import resource, sys
from gpuproj._cli import main, precompile
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
precompile.EXAMPLES = {"isotonic fits": lambda rng: precompile.isotonic_regression([2.0, 1.0])}
sys.exit(main.main(["compile"]))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 2
    assert "File too large" in done.stderr and "NUMBA_CACHE_DIR" in done.stderr


@pytest.mark.parametrize(
    ("is_terminal", "options", "compilations", "notices"),
    [(True, [], 2, 1), (True, [], 0, 0), (False, [], 1, 0), (True, ["-q"], 1, 0)],
)
def test_a_terminal_is_told_once_of_compiling(
    tmp_path, monkeypatch, capsys, is_terminal, options, compilations, notices
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *arguments: None)
    np.save("A.npy", np.eye(2))
    arguments, pair = ["project", "A.npy", "A.npy", "-o", "out.npy", *options], project.pair
    assert main(arguments) == 0  # so that its own kernels are ready

    def compile_and_pair(*given):
        for _ in range(compilations):
            numba.njit(lambda: 1)()
        return pair(*given)

    monkeypatch.setattr(project, "pair", compile_and_pair)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    assert main(arguments) == 0
    assert capsys.readouterr().err.count("compiling") == notices
