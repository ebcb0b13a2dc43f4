"""Reads MATLAB's .mat files."""

from __future__ import annotations

import math

from ...backends import CPU
from . import sparse
from .dialect import Dialect
from .source import Refusal, Source
from .table import Table


def is_start(start: bytes) -> bool:
    """A text file may open with the word too, but lacks the mark of the byte order."""
    return start.startswith(b"MATLAB ") and start[126:128] in (b"IM", b"MI")


def read(source: Source, dialect: Dialect) -> list[Table]:
    import scipy.io
    import scipy.sparse

    with source.parsed_as("a MATLAB file"), source.path.open("rb") as stream:
        if scipy.io.matlab.matfile_version(stream)[0] == 2:
            raise Refusal(f"{source} is a MATLAB 7.3 file, which cannot be read: save it with the option -v7")
        found = {key: (shape, kind) for key, shape, kind in scipy.io.whosmat(stream)}
        numeric = [key for key, (_, kind) in found.items() if kind not in ("char", "cell", "struct")]
        name = source.pick(numeric if source.member is None else list(found))
        shape, kind = found[name]
        CPU.require_memory(0 if kind == "sparse" else 8 * math.prod(shape), f"Reading {source}:{name}")
        stream.seek(0)
        values = scipy.io.loadmat(stream, variable_names=[name])[name]
        if scipy.sparse.issparse(values):
            sparse.check(source, values)
        return [Table(values, flat=True)]
