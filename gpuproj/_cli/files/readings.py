"""Lists the other ways to read a table whose first row or column of numbers may be labels."""

from __future__ import annotations

from dataclasses import replace

from .columns import counts_up, first_stands_out, may_be_labels
from .dialect import Dialect
from .table import LabelColumn, Names, Table, preview, unnamed

_LEAST_FROM_ONE = 4  # 1, 2, 3 is common in small data


def without_row_numbers(found: list[LabelColumn]) -> list[LabelColumn]:
    """R and pandas write them in front of the real labels."""
    return [column for column in found if column.name or not counts_up(column.labels, 0, 1)] or found[:1]


def with_top_as_header(table: Table, cells: list[str]) -> Table:
    below = table.with_rows(slice(1, None))
    corners = (str(column.labels[0]) for column in table.label_columns)
    label_columns = [column._replace(name=name) for name, column in zip(corners, below.label_columns, strict=True)]
    return replace(below, header_rows=unnamed(cells), label_columns=label_columns, names_are_remark=False)


def by_header(table: Table, top: list[str], place: str, is_fractional: bool, dialect: Dialect) -> list[Table]:
    """`top` has the text of the first row's numbers, and `place` says where that row is."""
    if len(table.values) < 2 or not may_be_labels(table.values[0]):
        return [table]
    other, options = with_top_as_header(table, top), dialect.either_option("header")
    if not table.label_columns and counts_up(top, 0) and (is_fractional or len(top) > 2):
        doubt = f"{place}: the row {preview(top)} may be data or column numbers; say which with {options}"
        return [table, replace(other, doubt=doubt)]
    if is_likely := first_stands_out(table.values.T):
        warning = f"{place}: the row {preview(top)} was read as data, but looks like a header; say which with {options}"
        table = replace(table, warnings=[*table.warnings, warning])
    return [table, replace(other, guess="header", is_guess_likely=is_likely)]


def _with_first_as_labels(table: Table, cells: Names) -> Table:
    label_columns = [LabelColumn("" if table.header is None else str(table.header[0]), cells), *table.label_columns]
    return replace(table.with_columns(slice(1, None)), label_columns=label_columns, names_are_remark=False)


def _suspecting(table: Table, column: int, place: str, remedy: str) -> Table:
    shown = preview([f"{number:.12g}" for number in table.values[:4, column]])
    warning = f"{place}: the column {shown} was read as data, but looks like labels; {remedy}"
    return replace(table, warnings=[*table.warnings, warning])


def by_labels(table: Table, first: Names | None, place: str, is_fractional: bool, dialect: Dialect) -> list[Table]:
    """`first` has the text of the first column, if that may be labels. `place` says where the numbers begin."""
    if dialect.labels is False or dialect.label_columns is not None:
        return [table]
    found, options = table.label_columns, dialect.either_option("labels")
    others = []
    is_likely = first_stands_out(table.values)
    if first is not None and may_be_labels(table.values[:, 0]):
        other = _with_first_as_labels(table, first)
        if is_fractional and counts_up(first, 0, *[1] * (len(first) >= _LEAST_FROM_ONE)):
            doubt = f"{place}: the column {preview(first)} may be data or row numbers; say which with {options}"
            return [table, replace(other, doubt=doubt)]
        others.append(replace(other, guess="labels", is_guess_likely=is_likely))
    remedy = f"list all columns of labels in {dialect.option('label-columns')}"
    if is_likely:
        table = _suspecting(table, 0, place, remedy if found else f"say which with {options}")
    elif first_stands_out(table.values[:, ::-1]):
        table = _suspecting(table, -1, f"{place} and beyond", remedy)
    return [table, *others]
