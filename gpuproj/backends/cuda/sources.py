"""Finds the CUDA C++ sources. It does not need CuPy."""

from __future__ import annotations

import re
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
# A wheel holds them inside the package; a checkout holds them beside it.
FOLDER = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"


def source(file: str) -> str:
    """Return a file with its headers pasted in, since CuPy's cache would not notice a changed header."""
    text = (FOLDER / file).read_text(encoding="utf-8")
    return re.sub(r'^#include "(.+)"$', lambda found: source(found[1]), text, flags=re.MULTILINE)
