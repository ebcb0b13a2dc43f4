"""Parses the rows of data in a text file.

NumPy parses each block of lines. Only a block that it refuses is gone through cell by cell, to read an unusual
spelling or to say what is wrong.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...backends import CPU
from .dialect import Dialect
from .layout import Layout, ragged, trimmed
from .lines import SPACE, Block, Row, Text
from .numerals import is_gap, is_number, is_text, parse
from .source import Refusal
from .table import Names, names

_OTHER_MARK = {".": ",", ",": "."}
_SWAP_MARKS = str.maketrans(_OTHER_MARK)
_TRIAL_BYTES = 1 << 28  # after so many of numbers, the rest of the file is taken to be as dense


class Misfit(Refusal):
    """A row does not fit the layout."""

    def __init__(self, message: str, row: Row) -> None:
        super().__init__(message)
        self.row = row


class Body(NamedTuple):
    values: np.ndarray
    texts: dict[int, Names]
    """The cells of the columns that are, or may be, labels."""
    last_line: int
    empty_lines: list[int]
    """Those skipped because they have every cell, and all are empty."""


class _Piece(NamedTuple):
    values: np.ndarray
    texts: dict[int, Names]


class Parser:
    def __init__(self, text: Text, layout: Layout, dialect: Dialect) -> None:
        self.text, self.layout, self.dialect = text, layout, dialect
        self.number_columns = layout.number_columns
        self.text_columns = [*layout.open_columns, *layout.columns.labels]
        self.empty_lines: list[int] = []
        left, right = layout.margins
        kinds = ["number"] * layout.width
        for place in self.text_columns:
            kinds[place] = f"text {place}"
        runs = itertools.groupby(["margin"] * left + kinds + ["margin"] * right)
        self.record = np.dtype(
            [
                (f"{kind} at {i}", float if kind == "number" else object, (len(list(run)),))
                for i, (kind, run) in enumerate(runs)
            ]
        )

    def _fields(self, records: np.ndarray, kind: str) -> list[np.ndarray]:
        return [records[name] for name in self.record.names or () if name.startswith(f"{kind} at ")]

    def _numbers(self, records: np.ndarray, cells: dict[int, Names]) -> np.ndarray:
        """The columns that may be labels were taken as text, and are parsed only now."""
        parts = []
        for name in self.record.names or ():
            kind, place, *_ = name.split()
            if kind == "number":
                parts.append(records[name])
            elif kind == "text" and int(place) in self.layout.open_columns:
                if (np.strings.find(cells[int(place)], "_") >= 0).any():
                    raise ValueError("Python would read 1_0 as ten")
                parts.append(cells[int(place)].astype(float)[:, None])
        return np.hstack(parts)

    def _by_numpy(self, lines: list[str]) -> _Piece | None:
        layout, whole = self.layout, "".join(lines)
        delimiter = None if layout.delimiter == SPACE else layout.delimiter
        if whole.isspace() or not whole or (delimiter and '"' in whole and ' "' in whole):
            return None  # NumPy would keep a quote that follows a space
        swap = _SWAP_MARKS if layout.decimal == "," else {}
        try:
            records = np.loadtxt(
                [line.translate(swap) for line in lines] if swap else lines,
                self.record,
                comments=None,
                delimiter=delimiter and delimiter.translate(swap),
                quotechar='"',
                ndmin=1,
            )
            cells = {place: names(self._fields(records, f"text {place}")[0][:, 0]) for place in self.text_columns}
            values = self._numbers(records, cells)
        except (ValueError, TypeError):
            return None
        is_bad = np.isinf(values) if self.dialect.allows_gaps else ~np.isfinite(values)
        if is_bad.any() or any(margin.any() for margin in self._fields(records, "margin")):
            return None
        if swap:
            cells = {place: names(cell.translate(swap) for cell in column) for place, column in cells.items()}
        return _Piece(values, {place: np.strings.strip(column) for place, column in cells.items()})

    def _by_cells(self, block: Block) -> _Piece:
        left, width = self.layout.margins[0], self.layout.width
        rows, numbers = [], []
        for whole_row in self.text.rows(block, self.layout.delimiter):
            row = trimmed(whole_row, slice(left, left + width))
            if not any(row.cells) and not (self.dialect.keeps_empty_rows and len(row.cells) == width):
                self.empty_lines += [row.line] * (len(row.cells) == width)
            elif len(row.cells) != width:
                place = self.text.at(row.line, left + min(len(row.cells), width))
                raise Misfit(f"{place}: {ragged(row, width)}", whole_row)
            else:
                numbers.append([self._value(row.cells[place]) for place in self.number_columns])
                if None in numbers[-1]:
                    raise Misfit(self._fault(row, self.number_columns[numbers[-1].index(None)]), whole_row)
                rows.append(row.cells)
        values = np.array(numbers, float).reshape(len(rows), len(self.number_columns))
        return _Piece(values, {place: names(cells[place] for cells in rows) for place in self.text_columns})

    def _value(self, cell: str) -> float | None:
        decimal = self.layout.decimal
        if _OTHER_MARK[decimal] in cell:
            return parse(cell, decimal) if self.layout.is_decimal_sure else None
        try:  # the usual cell needs no regular expression
            if "_" not in cell and math.isfinite(value := float(cell.replace(",", "."))):
                return value
        except ValueError:
            pass
        special = self.dialect.stands_for(cell)
        return parse(cell, decimal) if special is None else special

    def _columns_without_numbers(self) -> list[int]:
        cells = {place: [row.cells[place] for row in self.layout.body] for place in self.number_columns}
        return [place for place, column in cells.items() if any(column) and not any(map(is_number, column))]

    def _fault(self, row: Row, place: int) -> str:
        cell, dialect, column = row.cells[place], self.dialect, self.layout.margins[0] + place
        may_be_header = self.layout.header is None and row.line == self.layout.body[0].line
        cause = f"{cell!r:.40} is not a {'' if is_text(cell) else 'finite '}number" if cell else "the cell is empty"
        hints = ["fix the cell" if cell else "fill it in"]
        if is_number(cell) and any(parse(cell, mark) is not None for mark in ".,"):
            cause, hints = f"{cell!r} has another decimal mark than other cells", ["fix the cell", "give --decimal"]
        if is_gap(cell):
            hints += dialect.advice_on_gap(is_blank=not cell)
        if dialect.label_columns is None and place == 0 and self.layout.width > 1:
            hints.append(f"give {dialect.option('labels')} if this column holds labels")
        elif place in (wordy := self._columns_without_numbers()) and len(wordy) < len(self.number_columns):
            places = [*self.layout.columns.labels, *self.layout.columns.among, *wordy]
            listed = ",".join(str(self.layout.margins[0] + j + 1) for j in dict.fromkeys(places))
            hints.append(f"give {dialect.option('label-columns')} {listed} if these columns hold labels")
        if may_be_header:
            hints.append(f"give {dialect.option('header')} if this row is a header")
        return f"{self.text.at(row.line, column)}: {cause}; {', or '.join(hints)}"

    def body(self) -> Body:
        source, first_line, last_line = self.text.source, self.layout.first_line, 0
        numbers = bytearray()  # grows in place, where joining arrays would hold all twice
        texts: dict[int, list[Names]] = {place: [] for place in self.text_columns}
        with source.progress_bar("reading", source.size) as bar:
            for start, lines, share in self.text.blocks():
                block = Block(max(start, first_line), lines[max(0, first_line - start) :], share)
                piece = self._by_numpy(block.lines) or self._by_cells(block)
                numbers += piece.values.tobytes()
                for place, cells in piece.texts.items():
                    texts[place].append(cells)
                if len(piece.values):
                    last_line = start + next(i for i in reversed(range(len(lines))) if lines[i].strip())
                if len(numbers) > _TRIAL_BYTES:
                    CPU.require_memory(int(len(numbers) * (1 / share - 1)), f"Reading the rest of {source}")
                bar.update(round(share * bar.total) - bar.n)
        values = np.frombuffer(numbers).reshape(-1, len(self.number_columns))
        joined = {place: np.concatenate(pieces) for place, pieces in texts.items()}
        return Body(values, joined, last_line, self.empty_lines)
