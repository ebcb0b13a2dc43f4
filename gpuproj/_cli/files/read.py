"""Recognises a file's format, by its content where it can, and hands it to that format's reader."""

from __future__ import annotations

import contextlib
import re
import zipfile
from collections.abc import Callable

from . import harwell_boeing, hdf5, matlab, matrix_market, npy, parquet, text, workbook
from .dialect import Dialect
from .source import PIPE, Source, open_source
from .table import Table

Reader = Callable[[Source, Dialect], list[Table]]

_ZIP = b"PK\x03\x04"
_START_BYTES = 1024
# A damaged file gets the message of the format that its name promises.
_BY_SUFFIX: dict[str, Reader] = {
    ".npy": npy.read,
    ".npz": npy.read_archive,
    ".mat": matlab.read,
    **dict.fromkeys((".mtx", ".mm"), matrix_market.read),
    **dict.fromkeys((".xlsx", ".xlsm"), workbook.read),
    **dict.fromkeys((".h5", ".hdf5", ".h5ad"), hdf5.read),
    ".parquet": parquet.read,
}
_WITH_MEMBERS = (npy.read_archive, matlab.read, hdf5.read, workbook.read)
_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook: save it as a plain .xlsx file",
    rb"PK\x03\x04.{26}mimetype": "an OpenDocument file: save it as .xlsx or .csv",
    rb"PK\x03\x04": "a ZIP archive with no array or .xlsx workbook: unpack it",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded because it can run code: save it with np.save",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard: unpack it into a pipe with zstdcat",
    rb"(RDX\d\n)?X\n\0": "saved by R: write it with write.csv",
    rb"CDF[\x01\x02\x05]": "a NetCDF-3 file: save it as NetCDF-4",
    rb"ARROW1\0": "an Arrow or Feather file: save it as Parquet",
    rb"SIMPLE  = ": "a FITS file: save its data with np.save",
}


def _by_content(source: Source, start: bytes) -> Reader | None:
    members = _zip_members(source) if start.startswith(_ZIP) else []
    signs: dict[Reader, bool] = {
        npy.read: start.startswith(npy.SIGNATURE),
        npy.read_archive: any(member.endswith(".npy") for member in members),
        workbook.read: workbook.MEMBER in members,
        matlab.read: matlab.is_start(start),
        hdf5.read: start.startswith(hdf5.SIGNATURE),
        parquet.read: parquet.is_one(source),
        matrix_market.read: start.startswith(matrix_market.SIGNATURE),
        harwell_boeing.read: harwell_boeing.is_start(start),
    }
    return next((reader for reader, is_found in signs.items() if is_found), None)


def _zip_members(source: Source) -> list[str]:
    with source.parsed_as("a ZIP archive, which .npz and .xlsx files are"), zipfile.ZipFile(source.path) as archive:
        return archive.namelist()


def _reader(source: Source) -> Reader:
    start = source.start(_START_BYTES)
    if reader := _by_content(source, start):
        return reader
    for pattern, description in _UNREADABLE.items():
        if re.match(pattern, start, re.DOTALL):
            raise ValueError(f"{source} cannot be read, as it is {description}")
    return _BY_SUFFIX.get(source.suffix, text.read)


class Inputs(contextlib.ExitStack):
    """The files that one command reads. A .npy file is read as it is needed, so this stays open until the end."""

    def __init__(self, shows_progress: bool) -> None:
        super().__init__()
        self._shows_progress, self._has_read_pipe = shows_progress, False

    def read(self, argument: str, dialect: Dialect) -> list[Table]:
        """Return the possible readings of FILE or FILE:NAME, the likeliest first."""
        source = open_source(argument, self, self._shows_progress)
        if source.name == PIPE:
            if self._has_read_pipe:
                raise ValueError(f"only one input can be {PIPE}, which stands for standard input")
            self._has_read_pipe = True
        reader = _reader(source)
        if source.member is not None and reader not in _WITH_MEMBERS:
            raise ValueError(f"{source} holds one array, so leave out ':{source.member}'")
        return reader(source, dialect)
