"""Every kernel compiles for real GPUs, with registers and shared memory that allow its launch shape."""

import re
import sys

import pytest

from gpuproj.backends.cuda.sources import FOLDER, source

pytestmark = pytest.mark.cuda
VARIANTS = [(file.name, "REAL=double") for file in sorted(FOLDER.glob("*.cu"))]
VARIANTS += [
    ("steps.cu", "REAL=float"),
    *((file, "SOLO") for file, _ in VARIANTS if "active_set" in file and "qr" not in file),
]


def ptxas_report(file, define, architecture):
    """For a real architecture NVRTC runs its own copy of ptxas, whose report goes to the log."""
    nvrtc = sys.modules["cupy"].cuda.nvrtc
    program = nvrtc.createProgram(source(file), file, (), ())
    options = ["--std=c++17", f"-D{define}", "-ftz=true", f"-arch={architecture}", "--ptxas-options=-v"]
    if nvrtc.getVersion() >= (12, 9):  # with a driver it keeps a cache, and what comes from there has no report
        options.append("--no-cache")
    try:
        nvrtc.compileProgram(program, options)
        return nvrtc.getProgramLog(program)
    finally:
        nvrtc.destroyProgram(program)


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90", "sm_120"])
@pytest.mark.parametrize(("file", "define"), VARIANTS)
def test_resources(file, define, architecture):
    from gpuproj.backends.cuda.launch import MAX_SHARED

    reports = ptxas_report(file, define, architecture).split("Compiling entry function")[1:]
    assert len(reports) == len(re.findall("^KERNEL ", source(file), re.MULTILINE)) > 0
    for report in reports:
        assert int(re.search(r"Used (\d+) registers", report)[1]) <= 128, report
        assert sum(map(int, re.findall(r"(\d+) bytes smem", report))) + MAX_SHARED <= 48 * 1024, report
        assert set(re.findall(r"(\d+) bytes spill", report)) == {"0"}, report
