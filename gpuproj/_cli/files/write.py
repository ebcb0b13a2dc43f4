"""Writes results. The output appears whole or not at all."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from .table import Names, Table

# What a spreadsheet would turn into a formula, a number, a date or a truth value. A plain integer survives.
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NOT_TEXT = re.compile(
    r"(?!(0|[1-9]\d{0,10})$)(\s*[=+\-@].*|[\t\r].*|[$(]?[\d.][\d.,:/\- eE%)]*|true|false"
    rf"|{_MONTH}[ \-/]?\d+|\d+[ \-/]?{_MONTH}[ \-/\d]*)",
    re.IGNORECASE | re.DOTALL,
)


@contextlib.contextmanager
def atomically(path: Path) -> Iterator[IO[bytes]]:
    target = path.resolve()  # replace what a link points to, not the link
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} exists and is not a regular file")
    if not target.parent.is_dir():
        raise ValueError(f"{path}: the folder {path.parent} does not exist")
    partial = target.with_name(f".gpuproj-{uuid.uuid4().hex}.part")
    try:
        with partial.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        if error.filename in (None, str(partial)):
            error.filename, error.strerror = str(path), error.strerror or str(error)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_npy_header(stream: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> None:
    header = {"descr": npy_format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    npy_format.write_array_header_1_0(stream, header)


def _as_text(label: str) -> str:
    return f"'{label}" if _NOT_TEXT.fullmatch(label) else label


def write_text(stream: IO[bytes], table: Table, delimiter: str, guards_labels: bool) -> None:
    columns, spelled = table.label_columns, _as_text if guards_labels else str
    top = [] if table.header is None else [*(column.name for column in columns), *table.header]
    is_ascii = all(map(str.isascii, itertools.chain(top, *(column.labels for column in columns))))
    text = io.TextIOWrapper(stream, "utf-8" if is_ascii else "utf-8-sig", newline="")  # Excel needs the mark
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    if top:
        writer.writerow(map(spelled, top))
    for i, row in enumerate(table.values):
        writer.writerow([*(spelled(column.labels[i]) for column in columns), *row.tolist()])
    text.detach()


def write_fields(stream: IO[bytes], kind: str, fields: dict[str, Any], labels: dict[str, Names]) -> None:
    if kind == ".npz":
        fixed_width: dict[str, Any] = {name: np.array(texts.tolist(), str) for name, texts in labels.items()}
        np.savez(stream, **fields, **fixed_width)  # other strings would be pickled
        return
    import scipy.io

    if max(np.asarray(value).nbytes for value in fields.values()) >= 1 << 31:
        raise ValueError("a .mat file cannot hold an array of 2 GB or more: write a .npz or .npy file")
    cell_arrays = {name: texts.astype(object) for name, texts in labels.items()}
    scipy.io.savemat(stream, fields | cell_arrays, oned_as="column")
