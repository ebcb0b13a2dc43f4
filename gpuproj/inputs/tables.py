"""Reads the tables of Polars and Arrow, which have names for their columns but no index. Neither is imported for it."""

from __future__ import annotations

import re
from typing import Any, TypeAlias

import numpy as np

from ..backends import imported
from . import labels
from .labels import Labels

Table: TypeAlias = Any

_LABEL_TYPE = re.compile(r"(large_)?string|categorical|enum|dictionary<values=(large_)?string|date|time", re.IGNORECASE)


def _is_polars(value: object) -> bool:
    return imported.is_instance(value, "polars", "DataFrame")


def is_table(value: object) -> bool:
    return _is_polars(value) or imported.is_instance(value, "pyarrow", "Table", "RecordBatch")


def _names(table: Table) -> list[str]:
    return list(table.columns if _is_polars(table) else table.schema.names)


def _column(table: Table, place: int) -> np.ndarray:
    return np.asarray(table.to_series(place) if _is_polars(table) else table.column(place))


def _pandas_index(table: Table) -> list[str | dict[str, Any]]:
    """Arrow keeps each level of it as a column, or only as a start, a stop and a step."""
    return [] if _is_polars(table) else (table.schema.pandas_metadata or {}).get("index_columns", [])


def label_places(table: Table) -> list[int]:
    kinds, index = table.dtypes if _is_polars(table) else table.schema.types, _pandas_index(table)
    columns = enumerate(zip(_names(table), kinds, strict=True))
    return [place for place, (name, kind) in columns if name in index or _LABEL_TYPE.match(str(kind))]


def numbers(table: Table) -> np.ndarray:
    left_out = set(label_places(table))
    if not left_out:
        return np.asarray(table)
    columns = [_column(table, place) for place in range(table.shape[1]) if place not in left_out]
    return np.column_stack(columns) if columns else np.empty((len(table), 0))


def row_labels(table: Table) -> Labels | None:
    """Several columns of labels are one key, as in a MultiIndex, unless the first tells the rows apart."""
    if not (places := label_places(table)):
        ranges = (level for level in _pandas_index(table) if isinstance(level, dict))
        steps = (np.arange(level["start"], level["stop"], level["step"]) for level in ranges)
        return next((labels.unless_default(own) for own in steps if len(own) == len(table)), None)
    first = _column(table, places[0])
    if len(places) == 1 or len(set(first.tolist())) == len(first):
        return first
    return np.fromiter(zip(*(_column(table, place).tolist() for place in places), strict=True), object)


def column_labels(table: Table) -> Labels | None:
    left_out = set(label_places(table))
    found = [name for place, name in enumerate(_names(table)) if place not in left_out]
    return None if labels.are_default_names(found) else labels.unless_default(found)
