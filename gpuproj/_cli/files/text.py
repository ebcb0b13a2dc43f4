"""Finds the table in a text file: its title, header, labels and numbers. What is in doubt is never guessed."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections import Counter
from dataclasses import replace

import numpy as np

from .cells import Cells, Dialect, Row, read_cells
from .numerals import GAP, INFINITY, decimal_mark, is_number, is_text, parse
from .source import Source
from .table import Table

_INDEX_NAME = re.compile(r"|id|idx|index|label|name|sample|row|unnamed: 0", re.IGNORECASE)


def _counts_up(cells: list[str], *starts: int) -> bool:
    return any(all(cell == str(start + i) for i, cell in enumerate(cells)) for start in starts)


def _preview(names: list[str]) -> str:
    return ", ".join(name[:30] for name in names[:3]) + (", ..." if len(names) > 3 else "")


def _trimmed(rows: list[Row]) -> list[Row]:
    """Drop the empty columns that a spreadsheet leaves to the left and right of a table."""
    body = [cells for _, cells in rows if sum(map(bool, cells)) > 1] or [cells for _, cells in rows if any(cells)]
    left = min(next(j for j, cell in enumerate(cells) if cell) for cells in body)
    right = max(len(cells) - next(j for j, cell in enumerate(reversed(cells)) if cell) for cells in body)
    return [Row(line, cells if any(cells[:left] + cells[right:]) else cells[left:right]) for line, cells in rows]


class _Reader:
    def __init__(self, source: Source, dialect: Dialect, found: Cells) -> None:
        self.source, self.dialect, self.found, self.rows = source, dialect, found, found.rows
        self.width = Counter(len(cells) for _, cells in reversed(self.rows)).most_common(1)[0][0]
        self.header_option = f"--{dialect.role}-header"
        self.labels_option = f"--{dialect.role}-labels"

    def at(self, row: Row, column: int) -> str:
        return f"{self.source}, row {row.line}, column {column + 1}"

    def _holds_numbers(self, cells: list[str]) -> bool:
        """Return whether a row is, or may be a damaged, row of data."""
        values = cells[1:] if len(cells) > 1 and is_text(cells[0]) else cells
        return any(cell and not is_text(cell) for cell in values)

    def _first_data_row(self) -> int:
        """Rows above the last all-text row of the opening are titles, unless one of them is a whole row of numbers."""
        first = None
        for i, (_, cells) in enumerate(self.rows):
            if not self._holds_numbers(cells):
                first = None if len(cells) >= self.width - 1 and sum(map(bool, cells)) > 1 else first
            elif len(cells) == self.width and (is_number(cells[-1]) or not is_text(cells[0])):
                return i if first is None else first
            elif first is None and (
                not is_text(cells[0]) or is_text(self.rows[-1].cells[0]) or len(cells) == self.width
            ):
                first = i
        if first is None:
            last = self.rows[-1]
            raise ValueError(
                f"{self.at(last, len(last.cells) - 1)}: {last.cells[-1]!r:.40} is not a number, and no row holds any; "
                "if the cells are not split, give --delimiter"
            )
        return first

    def readings(self) -> list[Table]:
        first, wanted = self._first_data_row(), self.dialect.header
        while self.dialect.allows_gaps and first and self._is_all_gaps(self.rows[first - 1].cells):
            first -= 1
        above, body = self.rows[:first], self.rows[first:]
        names = [row for row in above if self._is_header(row.cells, body)]
        names.sort(key=lambda row: (-len(row.cells), -sum(map(bool, row.cells[1:]))))  # the fullest is the header
        if wanted is False and names:
            return self._with_header(above[: above.index(names[0])], None, self.rows[above.index(names[0]) :])
        if names:
            return self._with_header([row for row in above if row is not names[0]], names[0], body)
        if wanted is False or len(body) == 1:
            return self._with_header(above, None, body)

        top, corner_column = body[0].cells, [cells[0] for _, cells in body[1:]]
        numbered = _counts_up(top[1:], 0) or _counts_up(corner_column, 0) or all(map(is_text, corner_column))
        as_pandas_writes = not top[0] and self.width > 1 and (numbered or any(map(is_text, top)))
        names_the_labels = _INDEX_NAME.fullmatch(top[0]) and top[0] and all(map(is_text, corner_column))
        if wanted or as_pandas_writes or names_the_labels:
            return self._with_header(above, body[0], body[1:])
        readings = self._with_header(above, None, body)
        fractional = any(not cell.lstrip("+-").isdigit() for cell in body[1].cells)
        if _counts_up(top, 0) and (fractional or self.width > 2):
            doubt = (
                f"{self.at(body[0], 0)}: the row {_preview(top)} may be data or column numbers; "
                f"say which with {self.header_option} or --no-{self.header_option[2:]}"
            )
            readings += [replace(table, doubt=doubt) for table in self._with_header(above, body[0], body[1:])]
        return readings

    def _is_all_gaps(self, cells: list[str]) -> bool:
        """Directly above the data, such a row is a point without data, and not a title."""
        return 1 < len(cells) == self.width and not any(cells[1:])

    def _is_header(self, cells: list[str], body: list[Row]) -> bool:
        if len(cells) == self.width:
            return sum(map(bool, cells)) > 1 or self.width == 1 or (self.width == 2 and not cells[0])
        first_column = [row.cells[0] for row in body]  # R leaves out the name of its column of labels
        return 1 < len(cells) == self.width - 1 and (all(map(is_text, first_column)) or _counts_up(first_column, 1))

    def _with_header(self, titles: list[Row], header: Row | None, body: list[Row]) -> list[Table]:
        for row in body:
            if len(row.cells) != self.width:
                raise ValueError(
                    f"{self.at(row, min(len(row.cells), self.width))}: this row has {len(row.cells)} cells but "
                    f"most have {self.width}; fix the row, or give --delimiter or --decimal if it is split wrongly"
                )
        first_column, labelled = [cells[0] for _, cells in body], self.dialect.labels
        if labelled is None and self.width > 1:
            unnamed = header is not None and (len(header.cells) < self.width or _INDEX_NAME.fullmatch(header.cells[0]))
            labelled = bool(unnamed) or (any(map(is_text, first_column)) and not any(map(is_number, first_column)))
            fractional = any(not cell.lstrip("+-").isdigit() for cell in body[0].cells[1:] + body[-1].cells[1:])
            if not labelled and len(body) > 1 and fractional and _counts_up(first_column, 0, *[1] * (len(body) > 3)):
                doubt = (
                    f"{self.at(body[0], 0)}: the column {_preview(first_column)} may be data or row numbers; "
                    f"say which with {self.labels_option} or --no-{self.labels_option[2:]}"
                )
                return [
                    self._table(titles, header, body, False),
                    replace(self._table(titles, header, body, True), doubt=doubt),
                ]
        return [self._table(titles, header, body, bool(labelled))]

    def _table(self, titles: list[Row], header: Row | None, body: list[Row], labelled: bool) -> Table:
        table = Table(None, notes=list(self.found.notes), flat=True)
        table.values = self._numbers(body, int(labelled), table.notes, top_may_be_header=header is None)
        table.notes += [
            f"row {line} skipped as a title ({_preview([cell for cell in cells if cell])})" for line, cells in titles
        ]
        if header:
            table.header = (
                header.cells[len(header.cells) - self.width + labelled :]
                if len(header.cells) == self.width
                else header.cells
            )
            table.label_name = header.cells[0] if labelled and len(header.cells) == self.width else ""
            if len(table.header) != table.values.shape[1]:
                raise ValueError(f"{self.at(header, len(header.cells))}: the header is one cell short")
        table.notes.append(f"header in row {header.line} ({_preview(table.header or [])})" if header else "no header")
        if labelled:
            table.labels = [cells[0] for _, cells in body]
            self._check_comments()
            self._check_total(body[-1], np.nan_to_num(table.values))
        table.notes.append(f"labels in column 1 ({_preview(table.labels)})" if table.labels else "no labels")
        return table

    def _check_comments(self) -> None:
        for row in self.found.comments if self.dialect.comment is None else ():
            if len(row.cells) == self.width and all(map(is_number, row.cells[1:])):
                raise ValueError(
                    f"{self.at(row, 0)}: {row.cells[0]!r} may start a comment or be a label; "
                    f'say which with --comment "{row.cells[0][0]}" or --comment ""'
                )

    def _check_total(self, last: Row, values: np.ndarray) -> None:
        named = re.fullmatch(r"(grand )?totals?:?|sum:?", last.cells[0], re.IGNORECASE)
        if named and len(values) > 2 and np.allclose(values[-1], values[:-1].sum(axis=0), rtol=1e-2, atol=0):
            raise ValueError(
                f"{self.at(last, 0)}: this row is a total of the others; remove it, or rename it if it is data"
            )

    def _decimal(self, body: list[Row], first: int) -> str:
        if self.dialect.decimal:
            return self.dialect.decimal
        mark, unclear = decimal_mark(itertools.chain.from_iterable(cells[first:] for _, cells in body))
        usual = "," if self.found.delimiter == ";" else "."
        if mark or unclear is None or usual in unclear:
            return mark or usual
        row = next(row for row in body if unclear in row.cells[first:])
        raise ValueError(
            f"{self.at(row, row.cells.index(unclear, first))}: {unclear!r} may have a decimal mark or a thousands "
            'separator; say which is the decimal mark with --decimal "," or --decimal "."'
        )

    def _numbers(self, body: list[Row], first: int, notes: list[str], top_may_be_header: bool) -> np.ndarray:
        decimal, values = self._decimal(body, first), np.empty((len(body), self.width - first))
        if decimal == "," and any("," in cell for _, cells in body for cell in cells[first:]):
            notes.append("decimal comma")
        for row, out in zip(body, values, strict=True):
            with contextlib.suppress(ValueError):  # the usual row needs no regular expressions
                if decimal == "." and "_" not in "".join(row.cells[first:]):
                    out[:] = row.cells[first:]
                    if np.isfinite(out).all():
                        continue
            for column, cell in enumerate(row.cells[first:], first):
                if (value := self._value(cell, decimal)) is None:
                    raise self._bad_cell(row, column, top_may_be_header and row is body[0])
                out[column - first] = value
        return values

    def _value(self, cell: str, decimal: str) -> float | None:
        if self.dialect.allows_gaps and GAP.fullmatch(cell):
            return float("nan")
        return float(cell) if self.dialect.allows_infinity and INFINITY.fullmatch(cell) else parse(cell, decimal)

    def _bad_cell(self, row: Row, column: int, may_be_header: bool) -> ValueError:
        cell = row.cells[column]
        cause = f"{cell!r:.40} is not a {'' if is_text(cell) else 'finite '}number" if cell else "the cell is empty"
        hints = ["fix the cell" if cell else "fill it in"]
        if is_number(cell) and any(parse(cell, mark) is not None for mark in ".,"):
            cause, hints = f"{cell!r} has another decimal mark than other cells", ["fix the cell", "give --decimal"]
        if self.dialect.role == "points" and GAP.fullmatch(cell):
            hints.append("give --missing omit to leave it out")
        if column == 0 and self.width > 1:
            hints.append(f"give {self.labels_option} if this column holds labels")
        elif is_text(cell) and not may_be_header:
            hints.append("if it is a label, move it to the first column")
        if may_be_header:
            hints.append(f"give {self.header_option} if this row is a header")
        return ValueError(f"{self.at(row, column)}: {cause}; {', or '.join(hints)}")


def _readings(source: Source, dialect: Dialect, found: Cells) -> list[Table]:
    if not any(any(cells) for _, cells in found.rows):
        raise ValueError(f"{source} holds no numbers")
    rows = _trimmed(found.rows)
    readings = _Reader(source, dialect, found._replace(rows=rows)).readings()
    if not dialect.allows_gaps or readings[0].header or rows == found.rows:
        return readings
    doubt = (
        f"{source} has an empty column at its edge, which may or may not be missing data; add a header, or remove it"
    )
    return readings + [replace(table, doubt=doubt) for table in _Reader(source, dialect, found).readings()]


def _one_column_of_decimal_commas(found: Cells) -> Cells | None:
    """Rows such as 1,5 are two whole numbers or one fraction. Return the second reading if it is possible."""
    joined = [Row(line, [",".join(cells)]) for line, cells in found.rows]
    numbers = [",".join(cells) for _, cells in found.rows if len(cells) > 1 or not is_text(cells[0])]
    possible = found.delimiter == "," and any("," in text for text in numbers)
    if possible and all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", text) for text in numbers):
        return Cells(joined, found.comments, ";", [note for note in found.notes if not note.endswith("-separated")])
    return None


def read(source: Source, dialect: Dialect) -> list[Table]:
    found = read_cells(source, dialect)
    fractions = None if dialect.delimiter or dialect.decimal == "." else _one_column_of_decimal_commas(found)
    if fractions is None:
        return _readings(source, dialect, found)
    as_fractions = _readings(source, dialect, fractions)
    if dialect.decimal == "," or any(re.search(r",0\d", cells[0]) for _, cells in fractions.rows):
        return as_fractions
    return _readings(source, dialect, found) + as_fractions
