"""Reads a Parquet table. Its types and its pandas index say which columns are labels."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...backends import CPU
from . import columns, readings
from .dialect import Dialect
from .source import Refusal, Source
from .table import LabelColumn, Names, Table, names, unnamed

if TYPE_CHECKING:
    import pyarrow

SIGNATURE = b"PAR1"
_SAMPLE_ROWS = 100
_BYTES_A_CELL = 16  # as Arrow holds it, and as float64


def is_one(source: Source) -> bool:
    """The signature stands at both ends. At the start alone it could be the name of a gene."""
    with source.path.open("rb") as stream:
        stream.seek(max(0, source.size - len(SIGNATURE)))
        return source.start(len(SIGNATURE)) == stream.read() == SIGNATURE


def _texts(column: pyarrow.ChunkedArray) -> Names:
    return names("" if value is None else str(value).removesuffix(" 00:00:00") for value in column.to_pylist())


def _without_index(stored: pyarrow.Table) -> tuple[pyarrow.Table, list[LabelColumn]]:
    """pandas stores an evenly spaced index, such as wavelengths, only as its start, stop and step."""
    found = []
    for level in (stored.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(level, str) and level in stored.column_names:
            found.append(LabelColumn("" if level.startswith("__index_level_") else level, _texts(stored[level])))
            stored = stored.drop_columns(level)
        elif isinstance(level, dict):
            steps = range(level["start"], level["stop"], level["step"])
            if len(steps) == stored.num_rows and (level["name"] or steps != range(stored.num_rows)):
                found.append(LabelColumn(str(level["name"] or ""), names(map(str, steps))))
    return stored, found


def _numbers(source: Source, stored: pyarrow.Table, place: int, dialect: Dialect) -> np.ndarray:
    try:
        column = stored.column(place).cast("float64", safe=False)
    except (ValueError, NotImplementedError):
        name, kind = stored.column_names[place], stored.column(place).type
        raise Refusal(
            f"{source}: the column {name!r}, of type {kind}, does not hold numbers; "
            f"if it holds labels, list it with any others in {dialect.option('label-columns')}"
        ) from None
    return (column.fill_null(0) if dialect.blank_is_zero else column).to_numpy()


def _label_places(source: Source, stored: pyarrow.Table, index: list[LabelColumn], dialect: Dialect) -> columns.Columns:
    """The rule is that for text. Truth values count as 0 and 1, and a list is never a label."""
    from pyarrow import types

    def cells(column: pyarrow.ChunkedArray) -> Names:
        is_data = types.is_boolean(column.type) or types.is_nested(column.type)
        return names(["0"] * len(column)) if is_data else _texts(column)

    rows = list(zip(*map(cells, stored.slice(0, _SAMPLE_ROWS).columns), strict=True))
    said = replace(dialect, labels=None) if index and dialect.labels else dialect  # the index is that first column
    return columns.label_columns(source, columns.Sample(stored.column_names, rows), said)


def read(source: Source, dialect: Dialect) -> list[Table]:
    library = source.library("pyarrow.parquet", "a Parquet file")
    with source.parsed_as("a Parquet file"), library.ParquetFile(source.path) as file:
        about = file.metadata
        unpacked = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        CPU.require_memory(unpacked + _BYTES_A_CELL * about.num_rows * about.num_columns, f"Reading {source}")
        stored, index = _without_index(file.read())
        if not stored.num_rows or not stored.num_columns:
            raise Refusal(f"{source} holds no numbers")
        told = _label_places(source, stored, index, dialect)
        places = told.labels
        number_places = [place for place in range(stored.num_columns) if place not in places]
        if not number_places:
            raise Refusal(f"{source} holds labels and no numbers")
        values = np.column_stack([_numbers(source, stored, place, dialect) for place in number_places])
        found = [LabelColumn(stored.column_names[place], _texts(stored.column(place)), place) for place in places]
        is_first_open = 0 not in places and len(number_places) > 1 and columns.may_be_labels(values[:, 0])
        texts = {place: _texts(stored.column(place)) for place in told.among or [0] * is_first_open}
    header = unnamed(stored.column_names[place] for place in number_places)
    label_columns = readings.without_row_numbers(found + index if dialect.label_columns else index + found)
    table = Table(values, header, label_columns, is_sheet=True, flat=True)
    return readings.by_labels(table, readings.Doubtful(told, number_places, texts), str(source), dialect)
