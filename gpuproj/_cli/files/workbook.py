"""Reads a sheet of an Excel workbook. It is copied out as text, so that the same detection serves both."""

from __future__ import annotations

import csv
import datetime
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import IO, TYPE_CHECKING
from xml.etree import ElementTree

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


def _is_filled(sheet: Worksheet) -> bool:
    return any(value is not None for row in sheet.iter_rows(values_only=True) for value in row)


def _placeholders(archive: zipfile.ZipFile) -> tuple[int | None, ...]:
    """Return what a program saves for a formula that it did not calculate.

    openpyxl saves nothing. XlsxWriter saves 0, and asks for the workbook to be calculated when it is opened.
    """
    settings = ElementTree.fromstring(archive.read(MEMBER)).find("{*}calcPr")
    awaits_calculation = settings is not None and settings.get("fullCalcOnLoad") in ("1", "true")
    return (None, 0) if awaits_calculation else (None,)


def _opened(openpyxl: ModuleType, stream: IO[bytes], *, data_only: bool) -> Workbook:
    book = openpyxl.load_workbook(stream, read_only=True, data_only=data_only)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs write wrong ones, and cells would be left out
    return book


def _calculated(
    source: Source, sheet: Worksheet, open_saved: Callable[[], Workbook], placeholders: tuple[int | None, ...]
) -> Iterator[Sequence[Cell]]:
    """Yield the rows of the sheet, with the saved values in place of its formulas.

    openpyxl gives formulas or values. So the file is read for its values too, but only once a formula is found.
    """
    saved_rows = None
    for line, cells in enumerate(sheet.iter_rows(), 1):
        formulas = [column for column, cell in enumerate(cells) if cell.data_type == "f"]
        if formulas and saved_rows is None:
            saved_rows = open_saved()[sheet.title].iter_rows(min_row=line)
        saved = cells if saved_rows is None else next(saved_rows)
        for cell in (saved[column] for column in formulas):
            if cell.data_type == "n" and cell.value in placeholders:
                raise Refusal(
                    f"{source}, cell {cell.coordinate}: the formula was saved without being calculated; recalculate "
                    "the workbook in a spreadsheet program and save it"
                )
        yield saved


def _as_text_rows(source: Source, cell_rows: Iterable[Sequence[Cell]]) -> list[list[str]]:
    rows, width = [], 0
    with source.progress_bar("reading", total=None, unit=" rows") as bar:
        for cells in cell_rows:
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
            placeholders = _placeholders(archive)
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of styles that it does not support
            book = _opened(openpyxl, stream, data_only=False)
            sheet = book[source.pick([sheet.title for sheet in book.worksheets if _is_filled(sheet)], "sheet")]
            open_saved = partial(_opened, openpyxl, stream, data_only=True)
            rows = _as_text_rows(source, _calculated(source, sheet, open_saved, placeholders))
    with tempfile.TemporaryDirectory(prefix="gpuproj-") as folder:
        with (copy := Path(folder, "sheet")).open("w", encoding="utf-8", newline="") as out:
            csv.writer(out, delimiter="\t").writerows(rows)
        as_copied = replace(dialect, delimiter="\t", decimal=".", encoding="utf-8", comment="")
        tables = text.read(replace(source, path=copy), as_copied)
    return [replace(table, notes=[note for note in table.notes if note != "tab-separated"]) for table in tables]
