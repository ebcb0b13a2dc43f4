"""Reads a table of delimited text. What is in doubt is never guessed in silence.

The layout is detected from the opening rows, and the rest of the file has to fit it.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from . import readings
from .body import Body, Misfit, Parser
from .dialect import Dialect
from .layout import Detector, Layout, filled_span
from .lines import DELIMITERS, GUESSED_ENCODING, Block, Row, Text
from .numerals import is_number, is_text
from .source import Refusal, Source
from .table import LabelColumn, Table, preview, unnamed

_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)
_TOTAL_TOLERANCE = 1e-2  # the cells may have been rounded


def _parsed(text: Text, dialect: Dialect, delimiter: str, span: Callable[[list[Row]], slice]) -> tuple[Layout, Body]:
    """A late row may show what the opening could not, such as the decimal mark. The file is then read again."""
    rows = [row for row in text.sample(delimiter) if any(row.cells) or dialect.keeps_empty_rows]
    if not any(any(row.cells) for row in rows):
        raise Refusal(f"{text.source} holds no numbers")
    layout, tried = Detector(text, dialect, delimiter, rows, span(rows)).layout(), []
    while True:
        try:
            return layout, Parser(text, layout, dialect).body()
        except Misfit as misfit:
            tried.append(layout)
            rows = rows if misfit.row in rows else sorted([*rows, misfit.row])
            layout = Detector(text, dialect, delimiter, rows, span(rows)).layout()
            if layout in tried or layout.first_line > misfit.row.line:
                raise


def _check_comments(text: Text, layout: Layout) -> None:
    for line, comment in text.comments.items():
        cells = text.rows(Block(line, [comment.replace('"', "")], 0), layout.delimiter)[0].cells
        is_data = len(cells) == layout.width and all(is_number(cells[place]) for place in layout.number_columns)
        if is_data and not (layout.header and line == layout.header.line):
            raise Refusal(
                f"{text.at(line, 0)}: {cells[0]!r} may start a comment or be a label; "
                f'say which with --comment "{comment[0]}" or --comment ""'
            )


def _check_total(text: Text, layout: Layout, body: Body) -> None:
    if len(body.values) > 2 and any(_TOTAL.fullmatch(body.texts[place][-1]) for place in layout.columns.labels):
        sums = np.nansum(body.values[:-1], axis=0)
        if np.allclose(np.nan_to_num(body.values[-1]), sums, rtol=_TOTAL_TOLERANCE, atol=0):
            place = text.at(body.last_line, layout.margins[0])
            raise Refusal(f"{place}: this row is a total of the others; remove it, or rename it if it is data")


def _notes(text: Text, layout: Layout) -> list[str]:
    comments = len(text.comments) - layout.is_header_a_comment
    notes = {
        GUESSED_ENCODING: text.is_encoding_guessed,
        f"{DELIMITERS.get(layout.delimiter, repr(layout.delimiter))}-separated": layout.width > 1,
        "decimal comma": layout.decimal == "," and layout.is_decimal_sure,
        f"{comments} comment line{'s' * (comments > 1)} skipped": comments,
        "empty columns at the edge skipped": any(layout.margins),
    }
    return [note for note, holds in notes.items() if holds] + layout.notes


def _table(text: Text, layout: Layout, body: Body, dialect: Dialect) -> Table:
    if 0 in layout.columns.labels and dialect.comment is None:
        _check_comments(text, layout)
    _check_total(text, layout, body)
    table = Table(body.values, notes=_notes(text, layout), warnings=list(layout.warnings), is_sheet=True, flat=True)
    header = layout.header.cells if layout.header else None
    found = [LabelColumn(header[place] if header else "", body.texts[place], place) for place in layout.columns.labels]
    table.label_columns = found if dialect.label_columns else readings.without_row_numbers(found)
    if header:
        rows = [header, *(row.cells for row in layout.further_headers)]
        table.header_rows = unnamed(*([cells[place] for place in layout.number_columns] for cells in rows))
        table.names_are_remark = layout.is_header_a_comment and not found
    if body.empty_lines and not found:
        advice = "; if it is a point without data, give --missing propagate" * (dialect.role == "points")
        table.warnings.append(
            f"{text.source}, row {preview(list(map(str, body.empty_lines)))}: a row of empty cells was skipped{advice}"
        )
    return table


def _is_fractional(cells: list[str]) -> bool:
    return any(not cell.lstrip("+-").isdigit() for cell in cells)


def _readings(text: Text, layout: Layout, body: Body, dialect: Dialect) -> list[Table]:
    table, rows, number_columns = _table(text, layout, body, dialect), layout.body, layout.number_columns
    place = text.at(rows[0].line, layout.margins[0] + number_columns[0])
    tables = [table]
    if (layout.header is None or layout.is_header_a_comment) and dialect.header is None and len(rows) > 1:
        top = [rows[0].cells[column] for column in number_columns]
        tables = readings.by_header(table, top, place, _is_fractional(rows[1].cells), dialect)
    is_fractional, found = _is_fractional(rows[0].cells[1:] + rows[-1].cells[1:]), []
    for reading in tables:
        texts = {column: body.texts[column][-len(reading.values) :] for column in layout.open_columns}
        doubtful = readings.Doubtful(layout.columns, number_columns, texts, layout.margins[0], is_fractional)
        found += [reading] if reading.guess else readings.by_labels(reading, doubtful, place, dialect)
    if layout.possible_header:
        header = unnamed(layout.possible_header.cells[column] for column in number_columns)
        found.append(replace(table, header_rows=header, guess="header", names_are_remark=not table.label_columns))
    return found


def _all_columns(rows: list[Row]) -> slice:
    return slice(0, max(len(row.cells) for row in rows))


def _read(text: Text, dialect: Dialect, delimiter: str) -> list[Table]:
    layout, body = _parsed(text, dialect, delimiter, filled_span)
    found = _readings(text, layout, body, dialect)
    if not (dialect.keeps_empty_rows or dialect.blank_is_zero) or layout.header or not any(layout.margins):
        return found
    doubt = f"{text.source} has an empty column at its edge, which may be data; add a header, or remove it"
    with_edges = _readings(text, *_parsed(text, dialect, delimiter, _all_columns), dialect)
    return found + [replace(table, doubt=doubt) for table in with_edges]


def read(source: Source, dialect: Dialect) -> list[Table]:
    """Rows such as 1,5 are two whole numbers or one fraction, so they may have both readings."""
    text = Text(source, dialect)
    is_open = text.delimiter == "," and not dialect.delimiter and dialect.decimal != "."
    rows = [row.cells for row in text.sample(",") if any(row.cells)] if is_open else []
    joined = [",".join(cells) for cells in rows if len(cells) > 1 or not is_text(cells[0])]
    if not (all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", row) for row in joined) and "," in "".join(joined)):
        return _read(text, dialect, text.delimiter)
    if dialect.decimal == "," or any(re.search(r",0\d", row) for row in joined):
        return _read(text, dialect, ";")
    found = _read(text, dialect, ",")
    with contextlib.suppress(Refusal):
        found += _read(text, replace(dialect, decimal=","), ";")
    return found
