"""Lists the other ways to read a table whose first row or column of numbers may be labels."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from .columns import Columns, are_distinct, counts_up, first_stands_out, may_be_labels, top_row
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
    if len(table.values) < 2 or not all(top) or not are_distinct(table.values[0]):
        return [table]
    other, options = with_top_as_header(table, top), dialect.either_option("header")
    if not table.label_columns and counts_up(top, 0) and (is_fractional or len(top) > 2):
        doubt = f"{place}: the row {preview(top)} may be data or column numbers; say which with {options}"
        return [table, replace(other, doubt=doubt)]
    signs = top_row(table.values, table.labels)
    if signs.looks_like_one:
        warning = f"{place}: the row {preview(top)} was read as data, but looks like a header; say which with {options}"
        table = replace(table, warnings=[*table.warnings, warning])
    if signs.is_likelier:
        caution = f"{place}: the row {preview(top)} was read as a header, but may be data; say which with {options}"
        return [other, replace(table, caution=caution)]
    return [table, replace(other, guess="header", is_guess_likely=signs.looks_like_one)]


class Doubtful(NamedTuple):
    """What is known of the columns of numbers that may be labels. Their places are those in the file."""

    columns: Columns
    number_columns: list[int]
    texts: dict[int, Names]
    """The cells of those that stand among the labels, or else of the first column."""
    margin: int = 0
    is_fractional: bool = False
    """Whether the other columns hold fractions."""


def _with_more_labels(table: Table, doubtful: Doubtful) -> Table:
    header = dict(zip(doubtful.number_columns, () if table.header is None else table.header, strict=False))
    added = [LabelColumn(header.get(place, ""), cells, place) for place, cells in doubtful.texts.items()]
    kept = [i for i, place in enumerate(doubtful.number_columns) if place not in doubtful.texts]
    rest = table.with_columns(slice(kept[0], None) if kept[0] == len(added) else kept)  # a slice is no copy
    in_order = sorted(table.label_columns + added, key=lambda column: column.place)
    return replace(rest, label_columns=in_order, names_are_remark=False)


def _suspecting(table: Table, column: int, place: str, remedy: str) -> Table:
    shown = preview([f"{number:.12g}" for number in table.values[:4, column]])
    warning = f"{place}: the column {shown} was read as data, but looks like labels; {remedy}"
    return replace(table, warnings=[*table.warnings, warning])


def _with_suspicions(table: Table, place: str, dialect: Dialect) -> Table:
    remedy = f"list all columns of labels in {dialect.option('label-columns')}"
    if first_stands_out(table.values):
        say_which = f"say which with {dialect.either_option('labels')}"
        return _suspecting(table, 0, place, remedy if table.label_columns else say_which)
    return _suspecting(table, -1, f"{place} and beyond", remedy) if first_stands_out(table.values[:, ::-1]) else table


def _by_numbers_among_labels(table: Table, doubtful: Doubtful, place: str, dialect: Dialect) -> list[Table]:
    def listed(*places: int) -> str:
        return ",".join(str(doubtful.margin + place + 1) for place in sorted(places))

    told, as_labels = doubtful.columns, _with_suspicions(_with_more_labels(table, doubtful), place, dialect)
    if told.are_among_sure:
        return [as_labels, table]
    option, taken_for = dialect.option("label-columns"), "labels" if told.are_among_likely else "data"
    caution = (
        f"{place}: the numbers that stand among the labels were read as {taken_for}; "
        f"give {option} {listed(*told.labels, *told.among)} if they are labels, and "
        + (f"{option} {listed(*told.labels)}" if told.labels else f"--no-{dialect.role}-labels")
        + " if they are data"
    )
    if told.are_among_likely:
        return [as_labels, replace(table, caution=caution)]
    return [_with_suspicions(table, place, dialect), replace(as_labels, caution=caution)]


def by_labels(table: Table, doubtful: Doubtful, place: str, dialect: Dialect) -> list[Table]:
    """`place` says where the numbers begin."""
    if dialect.labels is False or dialect.label_columns is not None:
        return [table]
    if doubtful.columns.among:
        return _by_numbers_among_labels(table, doubtful, place, dialect)
    if not (doubtful.texts and may_be_labels(table.values[:, 0])):
        return [_with_suspicions(table, place, dialect)]
    first, other = doubtful.texts[0], _with_more_labels(table, doubtful)
    if doubtful.is_fractional and counts_up(first, 0, *[1] * (len(first) >= _LEAST_FROM_ONE)):
        options = dialect.either_option("labels")
        doubt = f"{place}: the column {preview(first)} may be data or row numbers; say which with {options}"
        return [table, replace(other, doubt=doubt)]
    guess = replace(other, guess="labels", is_guess_likely=first_stands_out(table.values))
    return [_with_suspicions(table, place, dialect), guess]
