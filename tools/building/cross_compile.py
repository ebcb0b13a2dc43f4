"""Compiles the CPU's kernels for the laptops and servers that CI does not have. Nothing is linked or run."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from backend import TOOLCHAIN, zig_program

ROOT = Path(__file__).resolve().parents[2]
TARGETS = "aarch64-linux-gnu", "aarch64-macos", "aarch64-windows-gnu", "x86_64-windows-gnu"


def main() -> None:
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])  # for CMake and Ninja from PyPI
    for target in TARGETS:
        environment = os.environ | {"PATH": path, "GPUPROJ_ZIG": str(zig_program()), "GPUPROJ_ZIG_TARGET": target}
        with tempfile.TemporaryDirectory() as folder:
            options = "-DGPUPROJ_KERNELS_ONLY=ON", "-DCMAKE_BUILD_TYPE=Release", "-DCMAKE_COMPILE_WARNING_AS_ERROR=ON"
            configure = "cmake", "-S", str(ROOT), "-B", folder, "--toolchain", str(TOOLCHAIN), *options
            subprocess.run(configure, env=environment, check=True, stdout=subprocess.DEVNULL)
            subprocess.run(["cmake", "--build", folder, "--parallel", str(os.cpu_count())], env=environment, check=True)
        print(f"The kernels compile for {target}.")


if __name__ == "__main__":
    main()
