"""Reads Matrix Market files.

SciPy's parser stops without a word at the first character that it does not expect in a line, so that 5.0D-01 and 5,1
would both be 5. It also takes a banner's symmetry on trust. Every line, and the symmetry, are therefore checked here.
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
_MIRROR_SIGNS = {"symmetric": 1, "hermitian": 1, "skew-symmetric": -1}  # these store one triangle
_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"eE")
_COPIES = 4  # of the text, while it is put into the form that SciPy reads


def _check_lines(source: Source, content: bytes, start: int, layout: str, field: str) -> None:
    cells = [_INDEX] * (2 if layout == "coordinate" else 0) + [_NUMBER] * (field != "pattern")
    lines = re.compile(rb"(?:\s*+%s[ \t\r]*+(?:\n|\Z))*+\s*+" % rb"[ \t]++".join(cells)).match(content, start)
    assert lines is not None  # it matches no lines too
    if (end := lines.end()) < len(content):
        number, line = content.count(b"\n", 0, end) + 1, content[end : end + 60].splitlines()[0].decode("latin-1")
        raise Refusal(f"{source}, line {number}: {line!r} is not an entry of the {layout} {field} matrix in its banner")


def _check_dense_triangle(source: Source, body: bytes, size: int, sign: int) -> None:
    """SciPy would fill a triangle that is cut short with zeros."""
    expected, found = size * (size + sign) // 2, sum(1 for _ in re.finditer(rb"\S++", body))
    if found != expected:
        raise Refusal(f"{source} holds {found:,} numbers, but its banner calls for a triangle of {expected:,}")


def _plain_banner(layout: str, field: str, symmetry: str) -> bytes:
    """With this one, SciPy neither cuts the fractions off "integers" nor mirrors sparse entries before we see them."""
    field = field if field == "pattern" else "real"
    symmetry = symmetry if layout == "array" else "general"
    return SIGNATURE + f" matrix {layout} {field} {symmetry}".encode()


def read(source: Source, dialect: Dialect) -> list[Table]:
    import scipy.io

    CPU.require_memory(_COPIES * source.size, f"Reading {source}")
    content = source.path.read_bytes()
    with source.parsed_as("a Matrix Market file"):
        rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(content))
        if field == "complex":
            raise Refusal(f"{source} holds complex numbers, and only real ones can be read")
        start, sign = next(_PREAMBLE.finditer(content)).end(), _MIRROR_SIGNS.get(symmetry)
        _check_lines(source, content, start, layout, field)
        body = content[start:].translate(_FORTRAN_EXPONENTS, b"+")
        if sign and layout == "array":
            sparse.require_square(source, rows, columns)
            _check_dense_triangle(source, body, rows, sign)
        elif 2 * entries > source.size:  # an entry takes at least a digit and a line end
            raise Refusal(f"{source} is truncated or damaged: its header claims {entries:,} entries")
        sparse.require_memory(source, (rows, columns), entries)
        preamble = _plain_banner(layout, field, symmetry) + content[content.index(b"\n") : start]
        matrix = scipy.io.mmread(io.BytesIO(preamble + body + b"\n"), **sparse.asking_for_arrays(scipy.io.mmread))
        if sign and layout == "coordinate":
            matrix = sparse.mirrored(source, matrix, sign)
    if field.endswith("integer") and np.any((matrix.data if layout == "coordinate" else matrix) % 1):
        raise Refusal(f'{source} holds fractions, but its banner says "integer"; if they are meant, make it say "real"')
    return [Table(matrix, flat=True)]
