"""Reads Matrix Market files."""

from __future__ import annotations

from . import sparse
from .cells import Dialect
from .source import Refusal, Source
from .table import Table


def read(source: Source, dialect: Dialect) -> list[Table]:
    import scipy.io

    with source.parsed_as("a Matrix Market file"):
        rows, columns, entries, layout, _, symmetry = scipy.io.mminfo(source.path)
        stored = entries if layout == "coordinate" or symmetry == "general" else (entries - rows) // 2
        if 2 * stored > source.size:  # an entry takes at least a digit and a line end
            raise Refusal(f"{source} is truncated or damaged: its header claims {entries:,} entries")
        sparse.require_memory(source, (rows, columns), entries)
        return [Table(scipy.io.mmread(source.path), flat=True)]
