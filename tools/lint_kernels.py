"""Runs clang-format on the kernels, and clang-tidy on all that the CPU compiles, which includes the shared solvers."""

import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nanobind

KERNELS = Path(__file__).resolve().parents[1] / "kernels"
PROGRAMS = Path(sys.executable).parent
BY_HAND = {"fused.cuh", "monotone.cu", "pooling.cu", "rows.cu"}  # laid out without the formatter
FLAGS = ["-std=c++17", "-fopenmp-simd", "-DINSTRUCTION_SET=baseline"]
FLAGS += [f"-isystem{folder}" for folder in (nanobind.include_dir(), sysconfig.get_path("include"))]


def tidy(file: Path) -> int:
    return subprocess.run([PROGRAMS / "clang-tidy", "--quiet", file, "--", *FLAGS], check=False).returncode


def main() -> int:
    files = sorted(file for file in KERNELS.rglob("*.*") if file.name not in BY_HAND)
    layout = subprocess.run([PROGRAMS / "clang-format", "--dry-run", "--Werror", *files], check=False).returncode
    with ThreadPoolExecutor() as pool:
        return max(layout, *pool.map(tidy, KERNELS.glob("cpu/*.cpp")))


if __name__ == "__main__":
    sys.exit(main())
