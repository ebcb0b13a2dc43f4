"""Numbers as people write them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

_SPELLINGS = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2019": "'", "D": "e", "d": "e", "E": "e"})
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"(?:e[+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
INFINITY = re.compile(r"[+-]?(inf|infinity)", re.IGNORECASE)
_GAP = re.compile(r"|[+-]?nan|na|n/a|null|none|#[A-Z/0]+[!?]?|-+|\?", re.IGNORECASE)
# These may be names as well, so only a row or column of nothing else is taken for data. Na and Nd are elements.
NO_READING = re.compile(r"(?!(?-i:N[ad])$)n[./]?[ad]\.?|missing", re.IGNORECASE)
BELOW_LIMIT = re.compile(r"<|bdl$|b?lo[dq]$", re.IGNORECASE)
_SODIUM = "Na"


def parse(cell: str, decimal: str) -> float | None:
    """Return the finite number in a cell, which may group its thousands, or None."""
    cell = cell.translate(_SPELLINGS)
    if not _PATTERNS[decimal].fullmatch(cell):
        return None
    value = float(re.sub(rf"[^0-9e+\-{decimal}]", "", cell).replace(",", "."))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    cell = cell.translate(_SPELLINGS)
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def is_text(cell: str) -> bool:
    """Return whether a cell is a name: not a number, and not one of the ways to write that a number is missing."""
    return cell == _SODIUM or not (is_number(cell) or _GAP.fullmatch(cell) or INFINITY.fullmatch(cell))


def is_gap(cell: str) -> bool:
    return bool(_GAP.fullmatch(cell) or NO_READING.fullmatch(cell))


def decimal_mark(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """Return the mark that some cell proves; or else None and a cell, such as 1,234, that reads both ways."""
    unclear = None
    for cell in cells:
        if "," in cell or "." in cell:
            marks = [mark for mark in ".," if parse(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0], None
            unclear = unclear or (cell if marks else None)
    return None, unclear
