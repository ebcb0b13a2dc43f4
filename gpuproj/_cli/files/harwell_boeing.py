"""Reads Harwell-Boeing and Rutherford-Boeing files.

SciPy's `hb_read` takes none that is rectangular or symmetric or has a right-hand side, which rules out the
least-squares problems that are published in this format.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

import numpy as np

from . import sparse
from .dialect import Dialect
from .source import Refusal, Source
from .table import Table

# A title, the counts of lines, the type and the sizes, and the Fortran formats.
_HEADER = re.compile(rb".*\n *\d+( +\d+){3}.*\n[RCPIQ][SUHZR][AE]( +\d+){3}.*\n *\(", re.IGNORECASE)
_COUNTS = re.compile(r"[ \d]{,70}")  # five fields; a card's number may follow
_FIELD = re.compile(r"(\d*)[IEDFG](\d+)", re.IGNORECASE)
_FILLED_FIELD = re.compile(r" *[+-]?[\d.]+([ED][ +-]?\d+|[+-]\d+)?", re.IGNORECASE)
_EXPONENT = re.compile(r"[ED] ?|(?<=[\d.])(?=[+-])", re.IGNORECASE)  # Fortran may leave out the sign, or the letter
_MIRROR_SIGNS = {"S": 1, "H": 1, "Z": -1}  # these types store one triangle


def is_start(start: bytes) -> bool:
    return _HEADER.match(start) is not None


def _cells(lines: Iterator[str], line_count: int, form: str, count: int) -> list[str]:
    """Fortran reads fields that may touch, and ignores what follows them. Some writers only put spaces between."""
    block = list(itertools.islice(lines, line_count))
    if (field := _FIELD.search(form)) and (width := int(field[2])):
        ends = (min(int(field[1] or 1) * width, len(line.rstrip()) - width + 1) for line in block)
        cells = [line[i : i + width] for line, end in zip(block, ends, strict=True) for i in range(0, end, width)]
        if len(cells) >= count and all(map(_FILLED_FIELD.fullmatch, cells[:count])):
            return [cell.strip() for cell in cells[:count]]
    cells = [cell for line in block for cell in line.split()]
    if len(cells) != count:
        raise ValueError(f"its header promises {count:,} numbers in the format {form}, and there are {len(cells):,}")
    return cells


def _real(cell: str, form: str) -> float:
    text = _EXPONENT.sub("e", cell, count=1)
    value, decimals = float(text), re.search(r"\.0*[1-9]", form)
    if value and ((decimals and "." not in text) or ("P" in form.upper() and "e" not in text)):
        raise ValueError(f"Fortran would scale {cell!r} by its format, {form}; write it with a point and an exponent")
    return value


def read(source: Source, dialect: Dialect) -> list[Table]:
    import scipy.sparse

    with source.parsed_as("a Harwell-Boeing file"), source.path.open(encoding="latin-1") as lines:
        _, line_counts, sizes, forms = itertools.islice(lines, 4)
        _, pointer_lines, index_lines, value_lines, *right_side_lines = map(
            int, _COUNTS.findall(line_counts)[0].split()
        )
        kind, (rows, columns, entries) = sizes[:3].upper(), map(int, sizes[3:].split()[:3])
        if kind[0] not in "RIP" or kind[2] != "A":
            raise Refusal(f"{source} is a Harwell-Boeing file of type {kind}; only real, assembled ones can be read")
        sparse.require_memory(source, (rows, columns), entries)
        pointer_form, index_form, *value_form = re.findall(r"\((?:[^()]|\([^()]*\))*\)", forms)
        if any(right_side_lines):
            next(lines)
        pointers = np.array(_cells(lines, pointer_lines, pointer_form, columns + 1), np.int64) - 1
        indices = np.array(_cells(lines, index_lines, index_form, entries), np.int64) - 1
        if pointers[-1] != entries:
            raise ValueError(f"its columns hold {pointers[-1]:,} entries, and its header promises {entries:,}")
        values = np.ones(entries)
        if kind[0] != "P":
            values[:] = [_real(cell, value_form[0]) for cell in _cells(lines, value_lines, value_form[0], entries)]
        matrix = scipy.sparse.csc_array((values, indices, pointers), (rows, columns))
        sparse.check(source, matrix)
        if sign := _MIRROR_SIGNS.get(kind[1]):
            matrix = sparse.mirrored(source, matrix, sign)
    return [Table(matrix, flat=True)]
