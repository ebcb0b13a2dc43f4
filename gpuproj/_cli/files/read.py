"""Reads an array from a file of any supported format."""

from __future__ import annotations

import contextlib
import math
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ...backends import CPU
from ...backends.types import Array, SparseMatrix
from .cells import Dialect
from .npy import NpyFile, read_header
from .table import Table
from .text import read_text

_SIGNATURES = {b"\x93NUMPY": ".npy", b"PK\x03\x04": ".npz", b"MATLAB ": ".mat", b"%%MatrixMarket": ".mtx"}
_UNREADABLE = (".xls", ".xlsx", ".ods", ".h5", ".hdf5", ".parquet", ".pkl", ".pickle", ".gz", ".zip")


class _Refusal(ValueError):
    """An error whose message already names the file."""


def split_name(argument: str) -> tuple[Path, str | None]:
    """Split FILE:NAME, unless the colon is part of a file's name."""
    file, colon, name = argument.rpartition(":")
    if colon and not Path(argument).exists() and Path(file).is_file():
        return Path(file), name
    return Path(argument), None


@contextlib.contextmanager
def _parsing(path: Path, kind: str) -> Iterator[None]:
    """Other libraries' parsers raise all kinds of exception on a damaged file."""
    try:
        yield
    except (_Refusal, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"{path} cannot be read as {kind}: {error}") from error


def _pick(path: Path, names: Sequence[str], name: str | None) -> str:
    if name is None and len(names) == 1:
        return names[0]
    if name is not None and name in names:
        return name
    if not names:
        raise _Refusal(f"{path} holds no arrays")
    problem = "holds several arrays" if name is None else f"has no array {name!r}"
    raise _Refusal(f"{path} {problem}: pick one of {', '.join(names)}, as in {path}:{names[0]}")


def _checked_sparse(path: Path, matrix: SparseMatrix) -> SparseMatrix:
    CPU.require_memory(64 * sum(matrix.shape), f"{path}, of shape {matrix.shape},")
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # an index out of range would crash a compiled product
    return matrix


def _read_npz(path: Path, name: str | None) -> Array | SparseMatrix:
    import scipy.sparse

    with _parsing(path, "a .npz file"), zipfile.ZipFile(path) as archive:
        members = {item.filename[:-4]: item for item in archive.infolist() if item.filename.endswith(".npy")}
        sparse = name is None and {"format", "shape", "data"} <= members.keys()
        for key in members if sparse else [name := _pick(path, list(members), name)]:
            with archive.open(members[key]) as stream:
                shape, _, dtype = read_header(stream, members[key].file_size, f"its array {key!r}")
            CPU.require_memory(math.prod(shape) * dtype.itemsize, f"Reading {path}:{key}")
        if sparse:
            return _checked_sparse(path, scipy.sparse.load_npz(path))
        with np.load(path, allow_pickle=False) as stored:
            return stored[name]


def _read_mat(path: Path, name: str | None) -> Array | SparseMatrix:
    import scipy.io
    import scipy.sparse

    with _parsing(path, "a MATLAB file"), path.open("rb") as stream:
        if scipy.io.matlab.matfile_version(stream)[0] == 2:
            raise _Refusal(f"{path} is a MATLAB 7.3 file, which cannot be read: save it with the option -v7")
        found = {key: (shape, kind) for key, shape, kind in scipy.io.whosmat(stream)}
        numeric = [key for key, (_, kind) in found.items() if kind not in ("char", "cell", "struct")]
        name = _pick(path, numeric if name is None else list(found), name)
        shape, kind = found[name]
        CPU.require_memory(0 if kind == "sparse" else 8 * math.prod(shape), f"Reading {path}:{name}")
        stream.seek(0)
        values = scipy.io.loadmat(stream, variable_names=[name])[name]
        return _checked_sparse(path, values) if scipy.sparse.issparse(values) else values


def _read_matrix_market(path: Path) -> Array | SparseMatrix:
    import scipy.io

    with _parsing(path, "a Matrix Market file"):
        rows, columns, entries, layout, _, symmetry = scipy.io.mminfo(path)
        stored = entries if layout == "coordinate" or symmetry == "general" else (entries - rows) // 2
        if 2 * stored > path.stat().st_size:  # an entry takes at least a digit and a line end
            raise _Refusal(f"{path} is truncated or damaged: its header claims {entries:,} entries")
        CPU.require_memory(24 * entries + 64 * (rows + columns), f"Reading {path}")
        return scipy.io.mmread(path)


def read(argument: str, dialect: Dialect) -> list[Table]:
    """Return the possible readings of FILE or FILE:NAME, the likeliest first."""
    path, name = split_name(argument)
    kind = path.suffix.lower()
    if path.is_file():  # a pipe can be read only once
        with path.open("rb") as stream:
            start = stream.read(16)
        if kind not in _UNREADABLE and not (start.startswith(b"MATLAB ") and kind in (".csv", ".tsv", ".txt")):
            kind = next((found for signature, found in _SIGNATURES.items() if start.startswith(signature)), kind)
    elif not path.exists():
        raise ValueError(f"{argument}: no such file")
    if kind in _UNREADABLE:
        raise ValueError(f"{path}: {kind} files cannot be read; use .npy, .npz, .mat, .mtx or delimited text")
    if kind == ".npz":
        return [Table(_read_npz(path, name))]
    if kind == ".mat":
        return [Table(_read_mat(path, name), flat=True)]
    if name is not None:
        raise ValueError(f"{path} holds one array, so leave out ':{name}'")
    if kind == ".npy":
        return [Table(NpyFile(path))]
    if kind in (".mtx", ".mm"):
        return [Table(_read_matrix_market(path), flat=True)]
    return read_text(path, dialect)
