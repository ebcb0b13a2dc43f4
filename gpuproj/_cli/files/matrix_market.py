"""Reads Matrix Market files.

SciPy's parser stops without a word at the first character that it does not expect in a line, so that 5.0D-01 and 5,1
would both be 5. Every line is therefore checked first.
"""

from __future__ import annotations

import io
import re

import numpy as np

from ...backends import CPU
from . import sparse
from .dialect import Dialect
from .source import Refusal, Source
from .table import Table

SIGNATURE = b"%%MatrixMarket"
_PREAMBLE = re.compile(rb"(?:[ \t\r]*+(?:%[^\n]*+)?\n)*+[^\n]*+\n?")  # the banner, the comments and the sizes
_INDEX = rb"\d++"
_NUMBER = rb"(?:[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eEdD][+-]?\d++)?|(?i:[+-]?(?:nan|infinity|inf)))"
_NUMBERS_AN_ENTRY = {"pattern": 0, "complex": 2}
_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"eE")
_COPIES = 4  # of the text, while it is put into the form that SciPy reads


def _check_lines(source: Source, content: bytes, start: int, layout: str, field: str) -> None:
    cells = [_INDEX] * (2 if layout == "coordinate" else 0) + [_NUMBER] * _NUMBERS_AN_ENTRY.get(field, 1)
    lines = re.compile(rb"(?:\s*+%s[ \t\r]*+(?:\n|\Z))*+\s*+" % rb"[ \t]++".join(cells)).match(content, start)
    assert lines is not None  # it matches no lines too
    if (end := lines.end()) < len(content):
        number, line = content.count(b"\n", 0, end) + 1, content[end : end + 60].splitlines()[0].decode("latin-1")
        raise Refusal(f"{source}, line {number}: {line!r} is not an entry of the {layout} {field} matrix in its banner")


def read(source: Source, dialect: Dialect) -> list[Table]:
    import scipy.io

    CPU.require_memory(_COPIES * source.size, f"Reading {source}")
    content = source.path.read_bytes()
    with source.parsed_as("a Matrix Market file"):
        rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(content))
        stored = entries if layout == "coordinate" or symmetry == "general" else (entries - rows) // 2
        if 2 * stored > source.size:  # an entry takes at least a digit and a line end
            raise Refusal(f"{source} is truncated or damaged: its header claims {entries:,} entries")
        sparse.require_memory(source, (rows, columns), entries)
        start = next(_PREAMBLE.finditer(content)).end()
        _check_lines(source, content, start, layout, field)
        # Integers are read as reals, so that a fraction among them is seen and not cut off.
        preamble = re.sub(rb"(?i)(unsigned-)?integer", b"real", content[:start], count=1)
        matrix = scipy.io.mmread(io.BytesIO(preamble + content[start:].translate(_FORTRAN_EXPONENTS, b"+") + b"\n"))
    if field.endswith("integer") and np.any((matrix.data if layout == "coordinate" else matrix) % 1):
        raise Refusal(f'{source} holds fractions, but its banner says "integer"; if they are meant, make it say "real"')
    return [Table(matrix, flat=True)]
