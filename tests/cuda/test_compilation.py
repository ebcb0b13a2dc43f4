"""Every kernel compiles for real GPUs, with registers and shared memory that allow its launch shape."""

import re
import sys

import pytest

import gpuproj
from gpuproj._bench import workloads
from gpuproj.backends.cuda.sources import FOLDER, source

pytestmark = pytest.mark.cuda
VARIANTS = [(file.name, "REAL=double") for file in sorted(FOLDER.glob("cuda/*.cu"))]
VARIANTS += [
    *((file, "REAL=float") for file in ("steps.cu", "blocks.cu", "products.cu")),
    ("products.cu", "ENTRY=float"),
    *((file, "SOLO") for file, _ in VARIANTS if "active_set" in file and "qr" not in file),
]
architectures = pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90", "sm_120"])


def ptxas_report(code, options, architecture):
    """For a real architecture NVRTC runs its own copy of ptxas, whose report goes to the log."""
    nvrtc = sys.modules["cupy"].cuda.nvrtc
    program = nvrtc.createProgram(code, "kernel.cu", (), ())
    options = [*options, "-ftz=true", f"-arch={architecture}", "--ptxas-options=-v"]
    if nvrtc.getVersion() >= (12, 9):  # with a driver it keeps a cache, and what comes from there has no report
        options.append("--no-cache")
    try:
        nvrtc.compileProgram(program, options)
        return nvrtc.getProgramLog(program)
    finally:
        nvrtc.destroyProgram(program)


def assert_fits(code, options, architecture):
    from gpuproj.backends.cuda.launch import MAX_SHARED

    reports = ptxas_report(code, options, architecture).split("Compiling entry function")[1:]
    assert len(reports) == len(re.findall("^KERNEL ", code, re.MULTILINE)) > 0
    for report in reports:
        assert int(re.search(r"Used (\d+) registers", report)[1]) <= 128, report
        assert sum(map(int, re.findall(r"(\d+) bytes smem", report))) + MAX_SHARED <= 48 * 1024, report
        assert set(re.findall(r"(\d+) bytes spill", report)) == {"0"}, report


@architectures
@pytest.mark.parametrize(("file", "define"), VARIANTS)
def test_resources(file, define, architecture):
    assert_fits(source(file), ["--std=c++17", f"-D{define}"], architecture)


@architectures
def test_resources_of_fused_functions(device, monkeypatch, architecture):
    """Interior-point steps between two bounds are the longest."""
    from gpuproj.backends.cuda import fusion

    compile_kernel, kernels = fusion._compiled, set()

    def noting(*arguments):
        kernels.add((compiled := compile_kernel(*arguments)).kernel)
        return compiled

    monkeypatch.setattr(fusion, "_compiled", noting)
    device.tune(monkeypatch, interior_point_generators=0)
    gpuproj.solve_lsq(*map(device, workloads.make("cond12", 20, points=2)), bounds=(0, 1), method="newton")
    assert "fused_advance" in {kernel.name for kernel in kernels}
    for kernel in kernels:
        assert_fits(kernel.code, kernel.options, architecture)
