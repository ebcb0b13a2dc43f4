"""Reads MATLAB's .mat files. From version 7.3 on they are HDF5 files."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ...backends import CPU
from ...backends.types import Array, SparseMatrix
from . import sparse
from .datasets import load
from .dialect import Dialect
from .source import Refusal, Source
from .table import Table

if TYPE_CHECKING:
    import h5py

_NUMERIC_CLASSES = ("double", "single", "logical", "sparse", "int", "uint")


def is_start(start: bytes) -> bool:
    """A text file may open with the word too, but lacks the mark of the byte order."""
    return start.startswith(b"MATLAB ") and start[126:128] in (b"IM", b"MI")


def _pick(source: Source, classes: dict[str, str]) -> str:
    numeric = [name for name, kind in classes.items() if kind.startswith(_NUMERIC_CLASSES)]
    meant = next(iter(classes), None) if source.member is None and not numeric else source.member
    if meant in classes and meant not in numeric:
        remedy = f"with save(file, '-struct', '{meant}')" if classes[meant] == "struct" else "as a matrix"
        raise Refusal(
            f"{source}:{meant} is a MATLAB {classes[meant]}, and not a numeric array: save its numbers {remedy}"
        )
    return source.pick(numeric)


def _read_classic(source: Source) -> Array | SparseMatrix:
    import scipy.io

    with source.path.open("rb") as stream:
        found = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(stream)}
        name = _pick(source, {name: kind for name, (_, kind) in found.items()})
        shape, kind = found[name]
        CPU.require_memory(0 if kind == "sparse" else 8 * math.prod(shape), f"Reading {source}:{name}")
        stream.seek(0)
        return scipy.io.loadmat(stream, variable_names=[name], **sparse.asking_for_arrays(scipy.io.loadmat))[name]


def _real(source: Source, dataset: h5py.Dataset) -> np.ndarray:
    if dataset.dtype.names:
        raise Refusal(f"{source} must hold real numbers, not complex numbers")
    return load(source, dataset)


def _read_hdf5(source: Source) -> Array | SparseMatrix:
    import scipy.sparse

    with source.library("h5py", "a MATLAB 7.3 file").File(source.path, "r") as file:
        variables = {name: item for name, item in file.items() if "MATLAB_class" in item.attrs and name[0] != "#"}
        classes = {name: np.bytes_(item.attrs["MATLAB_class"]).decode() for name, item in variables.items()}
        item = variables[name := _pick(source, classes)]
        if item.attrs.get("MATLAB_empty"):
            raise Refusal(f"{source}:{name} is empty")
        if "MATLAB_sparse" not in item.attrs:
            return _real(source, item).T  # HDF5 has the axes in reverse
        pointers = load(source, item["jc"]).astype(np.int64)
        shape = int(item.attrs["MATLAB_sparse"]), len(pointers) - 1
        if "data" not in item:  # all zeros
            return scipy.sparse.csc_array(shape)
        indices = load(source, item["ir"]).astype(np.int64)
        return scipy.sparse.csc_array((_real(source, item["data"]), indices, pointers), shape)


def read(source: Source, dialect: Dialect) -> list[Table]:
    import scipy.io

    with source.parsed_as("a MATLAB file"):
        with source.path.open("rb") as stream:
            is_hdf5 = scipy.io.matlab.matfile_version(stream)[0] == 2
        values = _read_hdf5(source) if is_hdf5 else _read_classic(source)
        if not isinstance(values, np.ndarray):
            sparse.check(source, values)
    return [Table(values, flat=True)]
