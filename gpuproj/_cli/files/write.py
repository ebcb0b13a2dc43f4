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

from .table import LabelColumn, Names

FORMATS = (".npz", ".mat", ".npy", ".csv")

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


def write_csv(stream: IO[bytes], values: np.ndarray, header: Names | None, label_columns: list[LabelColumn]) -> None:
    top = [] if header is None else [*(name for name, _ in label_columns), *header]
    is_ascii = all(map(str.isascii, itertools.chain(top, *(labels for _, labels in label_columns))))
    text = io.TextIOWrapper(stream, "utf-8" if is_ascii else "utf-8-sig", newline="")  # Excel needs the mark
    writer = csv.writer(text, lineterminator="\n")
    if top:
        writer.writerow(map(_as_text, top))
    for i, row in enumerate(values):
        writer.writerow([*(_as_text(labels[i]) for _, labels in label_columns), *row.tolist()])
    text.detach()


def write_fields(stream: IO[bytes], kind: str, fields: dict[str, Any]) -> None:
    if kind == ".npz":
        np.savez(stream, **fields)
        return
    import scipy.io

    if max(np.asarray(value).nbytes for value in fields.values()) >= 1 << 31:
        raise ValueError("a .mat file cannot hold an array of 2 GB or more: write a .npz or .npy file")
    scipy.io.savemat(stream, fields, oned_as="column")
