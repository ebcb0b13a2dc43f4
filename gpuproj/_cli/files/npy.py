"""Reads .npz files, and .npy files a few rows at a time. Refuses headers that cannot be true."""

from __future__ import annotations

import copy
import math
import zipfile
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from ...backends import CPU
from ...backends.base import format_bytes
from ...backends.types import check_real
from . import sparse
from .dialect import Dialect
from .source import Source
from .table import Table

SIGNATURE = npy_format.MAGIC_PREFIX


def read_header(stream: IO[bytes], size: int, name: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return the shape, whether it is in Fortran order, and the dtype, from a stream that holds `size` bytes."""
    try:
        old = npy_format.read_magic(stream) == (1, 0)
        shape, fortran, dtype = (npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0)(stream)
    except Exception as error:
        raise ValueError(f"{name} is not a valid .npy array: {error}") from error
    if dtype.hasobject:
        raise ValueError(f"{name} holds pickled Python objects, which are never loaded: save it as a numeric array")
    claimed, held = math.prod(shape) * dtype.itemsize, size - stream.tell()
    if claimed > held or min(shape, default=0) < 0:
        raise ValueError(
            f"{name} is truncated or damaged: its header claims shape {shape}, {format_bytes(claimed)}, "
            f"but it holds {format_bytes(held)}"
        )
    return shape, fortran, dtype


class NpyFile:
    def __init__(self, source: Source) -> None:
        self.path, self.name = source.path, str(source)
        with self.path.open("rb") as stream:
            self.shape, self._fortran, self.dtype = read_header(stream, source.size, self.name)
            self._offset = stream.tell()
        check_real(self.dtype, self.name)

    @property
    def T(self) -> NpyFile:
        turned = copy.copy(self)
        turned.shape, turned._fortran = self.shape[::-1], not self._fortran
        return turned

    @property
    def streams(self) -> bool:
        return len(self.shape) == 2 or not self._fortran

    def load(self) -> np.ndarray:
        count = math.prod(self.shape)
        CPU.require_memory(
            count * self.dtype.itemsize, f"Reading {self.name}", "Points stream if the output is a .npy file."
        )
        flat = np.fromfile(self.path, self.dtype, count, offset=self._offset)
        return flat.reshape(self.shape, order="F" if self._fortran else "C")

    def __getitem__(self, rows: slice) -> np.ndarray:
        """Return these rows of the array, with its leading axes flattened."""
        start, stop, m, size = rows.start, rows.stop, self.shape[-1], self.dtype.itemsize
        with self.path.open("rb") as stream:
            if not self._fortran:
                stream.seek(self._offset + start * m * size)
                return np.fromfile(stream, self.dtype, (stop - start) * m).reshape(stop - start, m)
            columns = np.empty((m, stop - start), self.dtype)
            for j in range(m):
                stream.seek(self._offset + (j * self.shape[0] + start) * size)
                columns[j] = np.fromfile(stream, self.dtype, stop - start)
        return columns.T


def read(source: Source, dialect: Dialect) -> list[Table]:
    return [Table(NpyFile(source))]


def read_archive(source: Source, dialect: Dialect) -> list[Table]:
    import scipy.sparse

    with source.parsed_as("a .npz file"), zipfile.ZipFile(source.path) as archive:
        members = {item.filename[:-4]: item for item in archive.infolist() if item.filename.endswith(".npy")}
        is_sparse = source.member is None and {"format", "shape", "data"} <= members.keys()
        wanted = list(members) if is_sparse else [source.pick(list(members))]
        for key in wanted:
            with archive.open(members[key]) as stream:
                shape, _, dtype = read_header(stream, members[key].file_size, f"its array {key!r}")
            CPU.require_memory(math.prod(shape) * dtype.itemsize, f"Reading {source}:{key}")
        if is_sparse:
            sparse.check(source, matrix := scipy.sparse.load_npz(source.path))
            return [Table(matrix)]
        with np.load(source.path, allow_pickle=False) as stored:
            return [Table(stored[wanted[0]])]
