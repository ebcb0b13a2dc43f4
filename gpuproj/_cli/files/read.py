"""Recognises a file's format, by its content where it can, and hands it to that format's reader."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

from . import harwell_boeing, matlab, matrix_market, npy, text
from .dialect import Dialect
from .source import PIPE, Source, open_source
from .table import Table

Reader = Callable[[Source, Dialect], list[Table]]

_BY_SIGNATURE: dict[bytes, Reader] = {
    b"\x93NUMPY": npy.read,
    b"PK\x03\x04": npy.read_archive,
    matrix_market.SIGNATURE: matrix_market.read,
}
# A damaged file gets the message of the format that its name promises.
_BY_SUFFIX: dict[str, Reader] = {
    ".npy": npy.read,
    ".npz": npy.read_archive,
    ".mat": matlab.read,
    ".mtx": matrix_market.read,
    ".mm": matrix_market.read,
}
_WITH_MEMBERS = (npy.read_archive, matlab.read)
_UNREADABLE = (".xls", ".xlsx", ".ods", ".h5", ".hdf5", ".parquet", ".pkl", ".pickle", ".zip")
_START_BYTES = 1024


def _reader(source: Source) -> Reader:
    if source.suffix in _UNREADABLE:
        raise ValueError(f"{source}: {source.suffix} files cannot be read; use .npy, .npz, .mat, .mtx or text")
    start = source.start(_START_BYTES)
    if matlab.is_start(start):
        return matlab.read
    if harwell_boeing.is_start(start):
        return harwell_boeing.read
    by_content = (reader for signature, reader in _BY_SIGNATURE.items() if start.startswith(signature))
    return next(by_content, _BY_SUFFIX.get(source.suffix, text.read))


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
