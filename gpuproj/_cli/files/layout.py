"""Finds the table in the opening rows of a text file: its titles, header, labels and decimal mark."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from . import columns
from .columns import Columns, Sample, counts_up, names_labels
from .dialect import Dialect
from .lines import SPACE, Block, Row, Text
from .numerals import BELOW_LIMIT, NO_READING, decimal_mark, is_number, is_text, parse
from .source import Refusal
from .table import preview

_LEAST_NUMBERS_OF_DATA = 3  # a title may give a date or a size


@dataclass(frozen=True)
class Layout:
    delimiter: str
    margins: tuple[int, int]
    """The empty columns that a spreadsheet leaves to the left and right of a table."""
    width: int
    first_line: int
    """From here on, every row is data."""
    columns: Columns
    decimal: str
    is_decimal_sure: bool
    open_columns: list[int]
    """Those of numbers that may prove to be labels, so that their text is needed too."""
    header: Row | None = field(compare=False)
    further_headers: list[Row] = field(compare=False)
    """The other rows above the data that are as full as the header."""
    is_header_a_comment: bool = field(compare=False)
    possible_header: Row | None = field(compare=False)
    """A comment above the data that has a cell for each column, and no other sign of being a header."""
    body: list[Row] = field(compare=False)
    """The rows of data that were looked at."""
    notes: list[str] = field(compare=False)
    warnings: list[str] = field(compare=False)

    @property
    def number_columns(self) -> list[int]:
        return sorted(set(range(self.width)) - set(self.columns.labels))


def filled_span(rows: list[Row]) -> slice:
    body = [row.cells for row in rows if sum(map(bool, row.cells)) > 1] or [row.cells for row in rows if any(row.cells)]
    left = min(next(j for j, cell in enumerate(cells) if cell) for cells in body)
    right = max(len(cells) - next(j for j, cell in enumerate(reversed(cells)) if cell) for cells in body)
    return slice(left, right)


def trimmed(row: Row, span: slice) -> Row:
    return row if any(row.cells[: span.start] + row.cells[span.stop :]) else row._replace(cells=row.cells[span])


def _holds_numbers(cells: list[str]) -> bool:
    """Return whether a row is, or may be a damaged, row of data."""
    values = [cell for cell in (cells[1:] if len(cells) > 1 and is_text(cells[0]) else cells) if cell]
    has_no_reading = bool(values) and all(NO_READING.fullmatch(cell) or BELOW_LIMIT.match(cell) for cell in values)
    return has_no_reading or not all(map(is_text, values))


def _numbers(cells: list[str]) -> np.ndarray:
    """Either decimal mark will do to see whether they look like labels."""
    found = (parse(cell, "." if "," not in cell else ",") for cell in cells)
    return np.array([np.nan if number is None else number for number in found])


class Detector:
    def __init__(self, text: Text, dialect: Dialect, delimiter: str, rows: list[Row], span: slice) -> None:
        self.text, self.dialect, self.delimiter, self.span = text, dialect, delimiter, span
        self.rows = [trimmed(row, span) for row in rows]
        self.width = Counter(len(row.cells) for row in reversed(self.rows)).most_common(1)[0][0]
        self.right_margin = max(0, len(rows[-1].cells) - span.start - self.width)

    def at(self, row: Row, column: int) -> str:
        return self.text.at(row.line, self.span.start + column)

    def _is_whole_row(self, cells: list[str]) -> bool:
        last = self.rows[-1].cells
        if len(cells) != self.width:
            return False
        if is_number(cells[-1]) or not is_text(cells[0]):
            return True
        return len(last) == self.width and list(map(is_number, cells)) == list(map(is_number, last))

    def _first_data_row(self) -> int:
        """Rows above the last all-text row of the opening are titles, unless one of them is a whole row of numbers."""
        first = None
        for i, (_, cells, _) in enumerate(self.rows):
            if not _holds_numbers(cells):
                first = None if len(cells) >= self.width - 1 and sum(map(bool, cells)) > 1 else first
            elif self._is_whole_row(cells):
                return i if first is None else first
            elif first is None and (
                not is_text(cells[0]) or is_text(self.rows[-1].cells[0]) or len(cells) == self.width
            ):
                first = i
        if first is None:
            last = self.rows[-1]
            raise Refusal(
                f"{self.at(last, len(last.cells) - 1)}: {last.cells[-1]!r:.40} is not a number, and no row holds any; "
                "if the cells are not split, give --delimiter"
            )
        return first

    def _with_rows_without_data(self, first: int) -> int:
        """Directly above the data, a label with empty cells is a sample, and not a title, if a header is above it."""
        data, start = self.rows[first].cells, first

        def lacks_data(cells: list[str]) -> bool:
            is_corner = names_labels(cells[0]) if cells else False  # pandas gives the index's name a row of its own
            pairs = zip(cells, data, strict=False)
            return len(cells) == self.width and not is_corner and all(not own or is_text(below) for own, below in pairs)

        while start and any(map(is_number, data)) and lacks_data(self.rows[start - 1].cells):
            start -= 1
        has_header = start < first and any(self._is_header(row, self.rows[first:]) for row in self.rows[:start])
        return start if self.dialect.keeps_empty_rows or self.dialect.blank_is_zero or has_header else first

    def _is_header(self, row: Row, body: list[Row]) -> bool:
        cells = row.cells
        if len(cells) == self.width:
            return sum(map(bool, cells)) > 1 or (self.width == 1 and any(cells)) or (self.width == 2 and not cells[0])
        return len(cells) == self.width - 1 and self._is_short_header(row, body)

    def _is_short_header(self, row: Row, body: list[Row]) -> bool:
        """R leaves out the name of its column of labels. A title can have as many words by chance."""
        first_column = [cells[0] for _, cells, _ in body]
        if len(row.cells) > 1 and (all(map(is_text, first_column)) or counts_up(first_column, 1)):
            return True
        if not all(map(is_text, row.cells)):
            return False
        if all(below.is_quoted for below in (row, *body)) and (len(row.cells) > 1 or self.delimiter == SPACE):
            return all(map(is_text, first_column)) or columns.may_be_labels(_numbers(first_column))
        if len(row.cells) > 1 and self.delimiter not in (SPACE, ","):
            return columns.may_be_labels(_numbers(first_column))
        return len(row.cells) > 1 and (bool(self.dialect.labels) or self._first_stands_out(body))

    def _first_stands_out(self, body: list[Row]) -> bool:
        edges = [_numbers([row.cells[place] for row in body]) for place in (0, -1)]
        return columns.first_stands_out(np.column_stack(edges))

    def _is_numeric_header(self, body: list[Row]) -> bool:
        top, corner_column = body[0].cells, [row.cells[0] for row in body[1:]]
        if top[0]:
            return self.width > 1 and names_labels(top[0]) and not names_labels(corner_column[0])
        is_index = counts_up(top[1:], 0) or counts_up(corner_column, 0) or all(map(is_text, corner_column))
        return self.width > 1 and any(top) and (is_index or any(map(is_text, top)))  # as pandas writes it

    def _comments_above(self, body: list[Row]) -> list[Row]:
        """Return those that could be a header, the nearest first and without their sign."""
        if self.dialect.comment is not None or self.dialect.header is False:
            return []
        above = [line for line in reversed(self.text.comments) if line < body[0].line]
        blocks = (Block(line, [self.text.comments[line].lstrip("#%/ ")], 0) for line in above)
        rows = [trimmed(row, self.span) for block in blocks for row in self.text.rows(block, self.delimiter)]
        is_labelled = all(is_text(row.cells[0]) for row in body)
        widths = (self.width, self.width - 1) if is_labelled and self.delimiter != SPACE else (self.width,)
        return [row for row in rows if len(row.cells) in widths and len(row.cells) > 1]

    def _names_columns(self, comment: Row, body: list[Row]) -> bool:
        """Between spaces a sentence splits like a header. Above labelled rows, it would reach the output."""
        corner, *others = comment.cells
        may_be_prose = self.delimiter == SPACE and is_text(body[0].cells[0])
        return names_labels(corner) or (all(map(is_text, others)) and not is_number(corner) and not may_be_prose)

    def _parts(self) -> tuple[list[Row], Row | None, list[Row]]:
        """Return the titles, the header and the body."""
        first, wanted = self._with_rows_without_data(self._first_data_row()), self.dialect.header
        above, body = self.rows[:first], self.rows[first:]
        if headers := [row for row in above if self._is_header(row, body)]:
            fullest = max(headers, key=lambda row: (len(row.cells), sum(map(bool, row.cells[1:]))))
            if wanted is False:
                return above[: above.index(fullest)], None, self.rows[above.index(fullest) :]
            return [row for row in above if row is not fullest], fullest, body
        if wanted is not False and len(body) > 1 and self._is_numeric_header(body):
            return above, body[0], body[1:]
        comments = (row for row in self._comments_above(body) if self._names_columns(row, body))
        comment = next(comments, None)
        if wanted and len(body) > 1 and (comment is None or columns.may_be_labels(_numbers(body[0].cells[1:]))):
            return above, body[0], body[1:]
        return above, comment, body

    def _check_widths(self, header: Row | None, body: list[Row]) -> None:
        for row in body:
            if len(row.cells) != self.width:
                raise Refusal(f"{self.at(row, min(len(row.cells), self.width))}: {ragged(row, self.width)}")
        if header and len(header.cells) + (self.dialect.labels is not False) < self.width:
            raise Refusal(f"{self.at(header, len(header.cells))}: the header is too short for {self.width} columns")
        if header and len(header.cells) > self.width:
            raise Refusal(f"{self.at(header, self.width)}: {ragged(header, self.width)}")

    def _decimal(self, body: list[Row], label_columns: Sequence[int]) -> tuple[str, bool]:
        """Return the decimal mark, and whether more than custom speaks for it."""
        if self.dialect.decimal:
            return self.dialect.decimal, True
        is_kept = [place not in label_columns for place in range(self.width)]
        mark, unclear = decimal_mark(cell for row in body for cell in itertools.compress(row.cells, is_kept))
        usual = "," if self.delimiter == ";" else "."
        if mark or unclear is None or usual in unclear:
            return mark or usual, bool(mark)
        row = next(row for row in body if unclear in itertools.compress(row.cells, is_kept))
        raise Refusal(
            f"{self.at(row, row.cells.index(unclear))}: {unclear!r} may have a decimal mark or a thousands "
            'separator; say which is the decimal mark with --decimal "," or --decimal "."'
        )

    def _may_be_more_than_a_title(self, row: Row, header: Row | None, body: list[Row]) -> bool:
        if sum(map(is_number, row.cells)) >= _LEAST_NUMBERS_OF_DATA:
            return True
        if header:
            return row.line > header.line and len(row.cells) == self.width
        if len(row.cells) == self.width:
            return is_text(body[0].cells[0])
        return len(row.cells) == self.width - 1 and columns.may_be_labels(_numbers([row.cells[0] for row in body]))

    def layout(self) -> Layout:
        titles, header, body = self._parts()
        self._check_widths(header, body)
        is_comment = header is not None and header.line in self.text.comments
        if header:
            header = header._replace(cells=[""] * (self.width - len(header.cells)) + header.cells)
        may_be_prose = is_comment and self.delimiter == SPACE and not self._first_stands_out(body)
        sample = Sample(header.cells if header and not may_be_prose else None, [row.cells for row in body])
        found = columns.label_columns(self.text.source, sample._replace(margin=self.span.start), self.dialect)
        label_columns = found.labels
        if len(label_columns) == self.width:
            raise Refusal(f"{self.text.source} holds labels and no numbers")
        decimal, is_decimal_sure = self._decimal(body, label_columns)
        is_first_open = 0 not in label_columns and self.dialect.labels is None and self.width > len(label_columns) + 1
        below_top = sample.column(0)[len(body) > 2 :]  # the top row may prove to be a header
        comments = (row for row in self._comments_above(body) if header is None and len(row.cells) == self.width)
        skipped = {row.line: preview([cell for cell in row.cells if cell]) for row in titles if any(row.cells)}
        return Layout(
            delimiter=self.delimiter,
            margins=(self.span.start, self.right_margin),
            width=self.width,
            first_line=1 + max((row.line for row in [*titles, header] if row), default=0),
            columns=found,
            decimal=decimal,
            is_decimal_sure=is_decimal_sure,
            open_columns=list(found.among) or [0] * (is_first_open and columns.may_be_labels(_numbers(below_top))),
            header=header,
            further_headers=[row for row in titles if len(row.cells) == self.width and all(row.cells[1:])],
            is_header_a_comment=is_comment,
            possible_header=next(comments, None),
            body=body,
            notes=[f"row {line} skipped as a title ({cells})" for line, cells in skipped.items()],
            warnings=[
                f"{self.text.source}, row {row.line} ({skipped[row.line]}) was skipped as a title; if it is a row of "
                "data or a header, mend it"
                for row in titles
                if any(row.cells) and self._may_be_more_than_a_title(row, header, body)
            ],
        )


def ragged(row: Row, width: int) -> str:
    return (
        f"this row has {len(row.cells)} cells but most have {width}; fix the row, or give --delimiter or --decimal if "
        "it is split wrongly"
    )
