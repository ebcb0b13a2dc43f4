"""Finds the CUDA C++ sources. It does not need CuPy."""

from __future__ import annotations

import re
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
# A wheel holds them inside the package; a checkout holds them beside it.
FOLDER = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"
_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)


def source(file: str) -> str:
    """Return a file of kernels/cuda with its headers pasted in, since CuPy's cache would not see them change."""
    pasted: set[Path] = set()

    def paste(path: Path) -> str:
        if path in pasted or path.parent.name == "cpu":
            return ""
        pasted.add(path)
        text = path.read_text(encoding="utf-8").replace("#pragma once\n", "")
        return _INCLUDE.sub(lambda found: paste((path.parent / found[1]).resolve()), text)

    return paste(FOLDER / "cuda" / file)
