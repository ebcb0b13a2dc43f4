"""Reads a text file in blocks of lines, and splits lines into cells. Finds its encoding, comments and delimiter."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterator
from typing import IO, NamedTuple

from ...backends import CPU
from .dialect import Dialect
from .numerals import is_number
from .source import Refusal, Source

SPACE = " "
GUESSED_ENCODING = "not UTF-8, so read as Windows-1252 (--encoding sets another)"
DELIMITERS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", SPACE: "space"}  # in order of preference

_BLOCK_CHARACTERS = 1 << 17  # enough to hide the cost of a call to NumPy, and little enough to go through in Python
_SAMPLE_LINES = 8  # the least that detection sees, however long they are
_MOST_LINES_IN_QUOTES = 100  # past this, a quote is taken to be a stray one
_BYTES_A_CHARACTER = 40  # at worst, once a line is split into Python strings
_COMMENT_PREFIXES = ("#", "%", "//", "```")  # the last is the fence around a table copied from Markdown
_AS_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_UNDECODED = re.compile("[\udc80-\udcff]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_EXCEL_DECLARATION = re.compile(r'"?sep=(.)"?\s*')
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)")


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_quoted: bool = False


class Block(NamedTuple):
    first_line: int
    lines: list[str]
    """Comments are left as blank lines."""
    share: float
    """How much of the file has been read by its end."""


def _encoding(source: Source, given: str | None) -> str | None:
    start = source.start(400)
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), given)
    if encoding is None and start.count(0) > len(start) // 4:  # in UTF-16, half of the bytes of digits are zero
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return encoding


def _split(lines: list[str], delimiter: str, first_line: int = 1) -> list[Row]:
    """Blank lines are left out, and rows of empty cells are not."""
    if delimiter == SPACE:
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = (
        Row(first_line + reader.line_num - 1, list(map(str.strip, cells)), '"' in lines[reader.line_num - 1])
        for cells in reader
    )
    return [row for row in rows if any(row.cells) or len(row.cells) > 1 or row.is_quoted]


def _detect_delimiter(lines: list[str]) -> str:
    """Take the one that makes most of the last rows' cells numbers. Titles and headers have little say there."""
    sample = [line[:2000] for line in lines if re.search(r"\d", line)][-20:]

    def score(delimiter: str) -> float:
        rows = [row.cells for line in sample for row in _split([line], delimiter)]
        shares = [sum(not cell or is_number(cell) for cell in row[:50]) / len(row[:50]) for row in rows if len(row) > 1]
        return sorted(shares)[len(shares) // 2] if 2 * len(shares) >= len(rows) and shares and len(rows[-1]) > 1 else 0

    best = max(DELIMITERS, key=score)
    if score(best):
        return best
    unquoted = re.sub(r'"[^"]*"', "", sample[-1]) if sample else ""
    return next((delimiter for delimiter in "\t;," if delimiter in unquoted), ",")


def _without_remark(line: str) -> str:
    """Cut a comment from the end of a line of numbers. A label such as "plot #2" has no space after the sign."""
    return re.sub(r'(?<=[\d.])\s+#\s[^"]*$', "\n", line) if "#" in line else line


class Text:
    def __init__(self, source: Source, dialect: Dialect) -> None:
        self.source, self._encoding = source, _encoding(source, dialect.encoding)
        given = dialect.comment
        self._prefixes = _COMMENT_PREFIXES if given is None else (given,) if given else ()
        self._delimiter = {"tab": "\t", "\\t": "\t", "space": SPACE}.get(dialect.delimiter or "", dialect.delimiter)
        if self._delimiter is not None and len(self._delimiter) != 1:
            raise ValueError(f'--delimiter must be one character, "tab" or "space", not {self._delimiter!r}')
        self.comments: dict[int, str] = {}
        """Those met so far, by line."""
        self.is_encoding_guessed = False
        self._opening = self._read_opening()
        self.delimiter = self._delimiter or _detect_delimiter(self._opening)

    def at(self, line: int, column: int) -> str:
        return f"{self.source}, row {line}, column {column + 1}"

    def _read_opening(self) -> list[str]:
        lines: list[str] = []
        filled = 0
        for block in self.blocks():
            lines += block.lines
            if (filled := filled + sum(not line.isspace() for line in block.lines)) >= _SAMPLE_LINES:
                break
        return lines

    def sample(self, delimiter: str) -> list[Row]:
        """Return the opening rows, which in a small file are all of them."""
        return self.rows(Block(1, self._opening, 0), delimiter)

    def rows(self, block: Block, delimiter: str) -> list[Row]:
        CPU.require_memory(_BYTES_A_CHARACTER * sum(map(len, block.lines)), f"Splitting the lines of {self.source}")
        try:
            return _split(block.lines, delimiter, block.first_line)
        except csv.Error as error:
            raise Refusal(f"{self.source} cannot be split into cells ({error}): look for an unclosed quote") from None

    def blocks(self) -> Iterator[Block]:
        errors, first_line, size = "strict" if self._encoding else "surrogateescape", 1, self.source.size
        try:
            with self.source.path.open("rb") as raw, io.TextIOWrapper(raw, self._encoding or "utf-8", errors) as stream:
                while lines := self._next_lines(stream, first_line):
                    yield Block(first_line, lines, raw.tell() / size)
                    first_line += len(lines)
        except LookupError:
            raise ValueError(f"unknown --encoding {self._encoding!r}") from None
        except UnicodeError:
            raise Refusal(f"{self.source} is not valid {self._encoding} text: check --encoding") from None

    def _next_lines(self, stream: IO[str], first_line: int) -> list[str]:
        """A block does not end inside a quoted cell."""
        lines = self._cleaned(stream.readlines(_BLOCK_CHARACTERS), first_line)
        whole = "".join(lines)
        quotes = whole.count('"') if '"' in whole else 0
        for _ in range(_MOST_LINES_IN_QUOTES):
            if quotes % 2 == 0 or not (line := stream.readline()):
                break
            lines += self._cleaned([line], first_line + len(lines))
            quotes += lines[-1].count('"')
        return lines

    def _cleaned(self, lines: list[str], first_line: int) -> list[str]:
        whole = "".join(lines)  # one search of this tells that most blocks need nothing
        if not whole.isascii():
            lines = [line.replace("\ufeff", "") for line in lines]
            if _UNDECODED.search(whole):  # the numbers are the same in every code page
                lines, self.is_encoding_guessed = [line.translate(_AS_WINDOWS_1252) for line in lines], True
        if whole.endswith(("\x1a", "\0")):
            lines[-1], whole = lines[-1].rstrip("\x1a\0"), whole.rstrip("\x1a\0")
        if "\0" in whole:
            raise Refusal(f"{self.source} is not a text file, nor in another format that `gpuproj project -h` lists")
        if first_line == 1 and lines and (declared := _EXCEL_DECLARATION.fullmatch(lines[0])):
            self._delimiter, lines[0] = self._delimiter or declared[1], "\n"
        if any(prefix[0] in whole for prefix in self._prefixes):
            lines = [self._without_comment(line, number) for number, line in enumerate(lines, first_line)]
        return lines

    def _without_comment(self, line: str, number: int) -> str:
        if (text := line.lstrip()).startswith(self._prefixes) and not _SPREADSHEET_ERROR.match(text):
            self.comments[number] = text
            return "\n"
        return _without_remark(line) if "#" in self._prefixes else line
