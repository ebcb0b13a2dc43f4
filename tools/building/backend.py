"""The build backend: scikit-build-core, with Zig's C++ compiler from PyPI on a machine that has none of its own."""

from __future__ import annotations

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

from scikit_build_core import build
from scikit_build_core.build import (
    build_sdist,
    get_requires_for_build_sdist,
    prepare_metadata_for_build_editable,
    prepare_metadata_for_build_wheel,
)

__all__ = [
    "build_editable",
    "build_sdist",
    "build_wheel",
    "get_requires_for_build_editable",
    "get_requires_for_build_sdist",
    "get_requires_for_build_wheel",
    "prepare_metadata_for_build_editable",
    "prepare_metadata_for_build_wheel",
]

Settings = dict[str, str | list[str]] | None

ZIG = "ziglang>=0.15"
TOOLCHAIN = Path(__file__).with_name("zig.cmake")


def _runs(compiler: str) -> bool:
    """On a Mac without the developer tools, c++ is only a stub that offers to install them."""
    found = shutil.which(compiler)
    return found is not None and subprocess.run([found, "--version"], capture_output=True, check=False).returncode == 0


def _has_compiler() -> bool:
    """On Windows, CMake would choose Microsoft's, which lacks the vector types of GCC and Clang."""
    return bool(os.environ.get("CXX")) or (sys.platform != "win32" and any(map(_runs, ("c++", "g++", "clang++"))))


def zig_program() -> Path:
    if (package := importlib.util.find_spec("ziglang")) is None or package.origin is None:
        sys.exit(
            "gpuproj needs a C++17 compiler to build its kernels, and found none. Install g++ or clang++, name one in "
            f'the variable CXX, or run `pip install "{ZIG}"`, which pip does itself without --no-build-isolation.'
        )
    return Path(package.origin).with_name("zig.exe" if sys.platform == "win32" else "zig")


def _choose_compiler() -> None:
    if not _has_compiler():
        os.environ |= {"GPUPROJ_ZIG": zig_program().as_posix(), "CMAKE_TOOLCHAIN_FILE": str(TOOLCHAIN)}
        os.environ.setdefault("CMAKE_GENERATOR", "Ninja")  # Visual Studio's would bring its own compiler


def _compiler_requirements() -> list[str]:
    return [] if _has_compiler() else [ZIG, "ninja"]


def get_requires_for_build_wheel(config_settings: Settings = None) -> list[str]:
    return build.get_requires_for_build_wheel(config_settings) + _compiler_requirements()


def get_requires_for_build_editable(config_settings: Settings = None) -> list[str]:
    return build.get_requires_for_build_editable(config_settings) + _compiler_requirements()


def build_wheel(wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None) -> str:
    _choose_compiler()
    return build.build_wheel(wheel_directory, config_settings, metadata_directory)


def build_editable(
    wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None
) -> str:
    _choose_compiler()
    return build.build_editable(wheel_directory, config_settings, metadata_directory)
