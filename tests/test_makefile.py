"""`make test` installs the CuPy that suits the machine, and builds the kernels again when they change."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize(
    ("gpus", "extras"),
    [
        ("580.65.06, 8.9", ["cuda13"]),
        ("590.44.01, 12.0\n590.44.01, 7.5", ["cuda13"]),
        ("575.57.08, 9.0", ["cuda12"]),
        ("580.65.06, 7.0", ["cuda12"]),
        ("580.65.06, 8.6\n580.65.06, 6.1", ["cuda12"]),
        ("No devices were found", []),
    ],
)
def test_the_extra_follows_the_driver_and_every_card(tmp_path, gpus, extras):
    stand_in = tmp_path / "nvidia-smi"
    stand_in.write_text(f"#!/bin/sh\necho '{gpus}'\n")
    stand_in.chmod(0o755)
    commands = subprocess.check_output(
        ["make", "--dry-run", "test", f"VENV={tmp_path}/venv"],
        cwd=Path(__file__).parents[1],
        env={"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"},
        text=True,
    )
    assert re.findall(r"\[(cuda\d+)\]", commands) == extras


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_a_change_to_a_kernel_is_built_before_the_tests(tmp_path):
    for stamp in ("build", "base", "test"):
        (tmp_path / f"{stamp}.stamp").touch()
    command = ["make", "--dry-run", "test", f"VENV={tmp_path}", "CUDA="]
    for changed, builds in (("README.md", 0), ("kernels/solvers/lanes.h", 1), ("kernels/cpu/module.cpp", 1)):
        commands = subprocess.check_output([*command, "--what-if", changed], cwd=Path(__file__).parents[1], text=True)
        assert commands.count("--editable") == builds
