"""Reads a sheet of an Excel workbook. It is copied out as text, so that the same detection serves both."""

from __future__ import annotations

import csv
import datetime
import tempfile
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ...backends import CPU
from . import text
from .dialect import Dialect
from .numerals import is_number
from .source import Refusal, Source
from .table import Table

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

MEMBER = "xl/workbook.xml"
_BYTES_A_CELL = 64  # a short string, and its place in a list


def _as_text(source: Source, cell: Cell) -> str:
    value = cell.value
    if isinstance(value, str) and "," in value and is_number(value):
        raise Refusal(f"{source}, cell {cell.coordinate}: {value!r} is stored as text; convert it to a number")
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else " ".join(str(value).splitlines())  # a row of the sheet stays one line


def _has_values(sheet: Worksheet) -> bool:
    return any(value is not None for row in sheet.iter_rows(values_only=True) for value in row)


def _rows(source: Source, book: Workbook) -> list[list[str]]:
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs write wrong ones, and cells would be left out
    sheet = book[source.pick([sheet.title for sheet in book.worksheets if _has_values(sheet)], "sheet")]
    rows, width = [], 0
    with source.progress_bar("reading", total=None, unit=" rows") as bar:
        for cells in sheet.iter_rows():
            row = [_as_text(source, cell) for cell in cells]
            while row and not row[-1]:
                row.pop()
            rows.append(row)
            width = max(width, len(row))
            bar.update()
    while not rows[-1] and len(rows) > 1:  # they have only a format
        rows.pop()
    CPU.require_memory(_BYTES_A_CELL * len(rows) * width, f"Reading the {len(rows)} x {width} cells of {source}")
    return [row + [""] * (width - len(row)) for row in rows]


def read(source: Source, dialect: Dialect) -> list[Table]:
    openpyxl = source.library("openpyxl", "an Excel workbook")
    with source.parsed_as("an Excel workbook"), source.path.open("rb") as stream:
        with zipfile.ZipFile(stream) as archive:
            CPU.require_memory(sum(item.file_size for item in archive.infolist()), f"Unpacking {source}")
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of styles that it does not support
            rows = _rows(source, openpyxl.load_workbook(stream, read_only=True, data_only=True))
    with tempfile.TemporaryDirectory(prefix="gpuproj-") as folder:
        with (copy := Path(folder, "sheet")).open("w", encoding="utf-8", newline="") as out:
            csv.writer(out, delimiter="\t").writerows(rows)
        as_copied = replace(dialect, delimiter="\t", decimal=".", encoding="utf-8", comment="")
        tables = text.read(replace(source, path=copy), as_copied)
    return [replace(table, notes=[note for note in table.notes if note != "tab-separated"]) for table in tables]
