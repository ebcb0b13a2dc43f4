"""Puts the result of `gpuproj project`, with its labels, into the format that the user asked for."""

from __future__ import annotations

import contextlib
import math
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from .files import write
from .files.source import PIPE, split_name
from .files.table import Names, Table, names, unnamed

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_WITH_ALL_FIELDS = (".npz", ".mat")
FORMATS = (*_WITH_ALL_FIELDS, ".npy", *_DELIMITERS)


def _coordinates(a: Table, points: Table) -> Names | None:
    return a.labels if points.header is None else points.header


def _label_fields(a: Table, points: Table) -> dict[str, Names]:
    found = {
        "point_labels": points.labels,
        "coordinate_labels": _coordinates(a, points),
        "generator_labels": a.header,
    }
    if others := points.label_columns[1:]:
        found["other_point_labels"] = np.column_stack([column.labels for column in others])
        found["other_point_label_names"] = names(column.name for column in others)
    return {name: labels for name, labels in found.items() if labels is not None}


def _as_in_text(table: Table) -> Table:
    return replace(table, header_rows=[], label_columns=[]) if table.names_are_remark else table


@dataclass(frozen=True, slots=True)
class Output:
    name: str
    field: str
    """What is written to a format that holds one array."""
    guards_labels: bool
    """Whether a label that a spreadsheet would change gets an apostrophe."""

    def __str__(self) -> str:
        place = "standard output" if self.is_pipe else self.name
        return f"{place} ({'all fields' if self.format in _WITH_ALL_FIELDS else self.field})"

    @property
    def is_pipe(self) -> bool:
        return self.name == PIPE

    @property
    def format(self) -> str:
        return ".csv" if self.is_pipe else Path(self.name).suffix.lower()

    @property
    def needs_point(self) -> bool:
        return self.field == "point" or self.format in _WITH_ALL_FIELDS

    def check(self, inputs: Iterable[str]) -> None:
        if self.format not in FORMATS:
            raise ValueError(f"{self.name}: the output must end in one of {', '.join(FORMATS)}, or be {PIPE}")
        if self.is_pipe or not (path := Path(self.name)).exists():
            return
        if any(source.exists() and path.samefile(source) for source in (Path(split_name(name)[0]) for name in inputs)):
            raise ValueError(f"{self.name} is also an input: choose another output file")

    @contextlib.contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        """What is written appears whole or not at all."""
        if not self.is_pipe:
            with write.atomically(Path(self.name)) as stream:
                yield stream
            return
        with tempfile.TemporaryFile() as stream:
            yield stream
            stream.seek(0)
            try:
                shutil.copyfileobj(stream, sys.stdout.buffer)
                sys.stdout.flush()
            except BrokenPipeError:  # the reader, such as head, has had enough; Python would flush again at exit
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    def write(self, stream: IO[bytes], fields: dict[str, Any], a: Table, points: Table) -> None:
        values = fields[self.field]
        if self.format in _WITH_ALL_FIELDS:
            write.write_fields(stream, self.format, fields, _label_fields(a, points))
        elif self.format == ".npy":
            np.save(stream, values)
        else:
            a, points = _as_in_text(a), _as_in_text(points)
            header = a.header if self.field == "coefficients" else _coordinates(a, points)
            rows = values.reshape(math.prod(values.shape[:-1]), values.shape[-1])
            table = Table(rows, unnamed(header), points.label_columns)
            write.write_text(stream, table, _DELIMITERS[self.format], self.guards_labels)
