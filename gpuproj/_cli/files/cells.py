"""Splits a text file into rows of cells: its encoding, comments and delimiter."""

from __future__ import annotations

import codecs
import csv
import io
import re
from dataclasses import dataclass
from typing import NamedTuple

from .numerals import is_number
from .source import Source

SPACE = " "
GUESSED_ENCODING = "not UTF-8, so read as Windows-1252 (--encoding sets another)"
_AS_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_DELIMITERS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", SPACE: "space"}  # in order of preference
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)")


@dataclass(frozen=True, slots=True)
class Dialect:
    """What the user said of a text file. None leaves it to detection."""

    role: str = "points"
    """The prefix of this file's own options."""
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    comment: str | None = None
    header: bool | None = None
    labels: bool | None = None
    allows_gaps: bool = False
    """Whether a cell may be empty, or say that its number is missing."""
    allows_infinity: bool = False


class Row(NamedTuple):
    line: int
    cells: list[str]


class Cells(NamedTuple):
    rows: list[Row]
    comments: list[Row]
    delimiter: str
    notes: list[str]


def _decode(source: Source, encoding: str | None, notes: list[str]) -> str:
    raw = source.path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) // 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown --encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"{source} is not valid {encoding} at byte {error.start}: check --encoding") from None
        # The numbers are the same in every code page. What is valid UTF-8 is kept as that.
        text = raw.decode("utf-8", "surrogateescape").translate(_AS_WINDOWS_1252)
        notes.append(GUESSED_ENCODING)
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    if "\0" in text:
        raise ValueError(f"{source} is not a text file; the other formats are .npy, .npz, .mat and .mtx")
    return text


def _split(lines: list[str], delimiter: str, keeps_empty: bool = False) -> list[Row]:
    if delimiter == SPACE:
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    return [Row(line, cells) for line, cells in rows if any(cells) or (keeps_empty and len(cells) > 1)]


def _detect_delimiter(lines: list[str]) -> str:
    """Take the one that makes most of the last rows' cells numbers. Titles and headers have little say there."""
    sample = [line for line in lines if re.search(r"\d", line)][-20:]

    def score(delimiter: str) -> float:
        rows = [row.cells for row in _split(sample, delimiter)]
        shares = [sum(not cell or is_number(cell) for cell in row[:50]) / len(row[:50]) for row in rows if len(row) > 1]
        return sorted(shares)[len(shares) // 2] if 2 * len(shares) >= len(rows) and shares and len(rows[-1]) > 1 else 0

    best = max(_DELIMITERS, key=score)
    if score(best):
        return best
    return next((delimiter for delimiter in "\t;," if sample and delimiter in _unquoted(sample[-1])), ",")


def _unquoted(line: str) -> str:
    return re.sub(r'"[^"]*"', "", line)


def _without_remark(line: str) -> str:
    """Cut a comment from the end of a line of numbers. A label such as "plot #2" has no space after the sign."""
    return re.sub(r'(?<=[\d.])\s+#\s[^"]*$', "\n", line) if "#" in line else line


def read_cells(source: Source, dialect: Dialect) -> Cells:
    notes: list[str] = []
    lines = list(io.StringIO(_decode(source, dialect.encoding, notes), newline=None))
    delimiter = {"tab": "\t", "\\t": "\t", "space": SPACE}.get(dialect.delimiter or "", dialect.delimiter)
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f'--delimiter must be one character, "tab" or "space", not {delimiter!r}')
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):  # Excel's declaration
        delimiter, lines[0] = delimiter or declared[1], "\n"

    prefixes = ("#", "%", "//") if dialect.comment is None else (dialect.comment,) if dialect.comment else ()
    remarks = ["\n"] * len(lines)
    for i, line in enumerate(lines):
        if line.lstrip().startswith(prefixes) and not _SPREADSHEET_ERROR.match(line.lstrip()):
            remarks[i], lines[i] = line.replace('"', ""), "\n"
        elif "#" in prefixes:
            lines[i] = _without_remark(line)
    try:
        delimiter = delimiter or _detect_delimiter(lines)
        rows, comments = _split(lines, delimiter, dialect.allows_gaps), _split(remarks, delimiter)
    except csv.Error as error:
        raise ValueError(f"{source} cannot be split into cells ({error}): look for an unclosed quote") from None
    if rows and len(rows[-1].cells) > 1:
        notes.append(f"{_DELIMITERS.get(delimiter, repr(delimiter))}-separated")
    if comments:
        notes.append(f"{len(comments)} comment line{'s' * (len(comments) > 1)} skipped")
    return Cells(rows, comments, delimiter, notes)
