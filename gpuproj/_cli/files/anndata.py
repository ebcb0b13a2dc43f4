"""Reads a matrix of an AnnData file, which has cells in its rows and genes in its columns, with their names.

The anndata package would load every layer, and needs pandas. The few parts that are wanted are plain HDF5.
"""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from ...backends.types import Array, SparseMatrix, check_real
from . import sparse
from .datasets import decoded, load, texts
from .source import Refusal, Source
from .table import Axis, LabelColumn, Names, Table

if TYPE_CHECKING:
    import h5py

_MATRIX = re.compile(r"X|layers/[^/]+|raw[/.]X")
_TEXT_KINDS = "OSU"


def _attribute(item: h5py.HLObject, *names: str) -> str:
    """Older versions of the format have other names, and store bytes."""
    return str(decoded([next((item.attrs[name] for name in names if name in item.attrs), "")])[0])


def _is_group(item: h5py.HLObject) -> bool:
    return not hasattr(item, "dtype")


def _words(source: Source, column: h5py.HLObject) -> Names | None:
    """Return a column of a table, unless it holds numbers."""
    if not _is_group(column):
        if "categories" in column.attrs:
            return texts(source, column.file[column.attrs["categories"]])[load(source, column)]
        return texts(source, column) if column.dtype.kind in _TEXT_KINDS else None
    if "categories" not in column:
        return _words(source, column["values"]) if "values" in column else None
    categories = _words(source, column["categories"])
    return None if categories is None else np.append(categories, "")[load(source, column["codes"])]  # -1 is a gap


def _axis(source: Source, frame: h5py.HLObject, with_other_columns: bool) -> Axis:
    if not _is_group(frame):  # the oldest files have an array of records, which starts with the index
        return [LabelColumn("", decoded(load(source, frame)[frame.dtype.names[0]]))]
    index = _attribute(frame, "_index")
    labels = _words(source, frame[index])
    found = [LabelColumn("" if index == "_index" else index, texts(source, frame[index]) if labels is None else labels)]
    for name in decoded(frame.attrs.get("column-order", ())) if with_other_columns else ():
        if name != index and (words := _words(source, frame[name])) is not None:
            found.append(LabelColumn(name, words))
    return found


def _matrix(source: Source, item: h5py.HLObject) -> Array | SparseMatrix:
    if not _is_group(item):
        return load(source, item)
    import scipy.sparse

    kind = {"csr": scipy.sparse.csr_array, "csc": scipy.sparse.csc_array}
    shape = tuple(map(int, item.attrs["shape" if "shape" in item.attrs else "h5sparse_shape"]))
    sparse.require_memory(source, shape, 0)
    parts = tuple(load(source, item[part]) for part in ("data", "indices", "indptr"))
    sparse.check(source, matrix := kind[_attribute(item, "encoding-type", "h5sparse_format")[:3]](parts, shape))
    return matrix


def read(source: Source, file: h5py.File, member: str | None) -> Table | None:
    """Return None if the file is not AnnData's, or if something other than a matrix of cells and genes is meant."""
    has_frames = all(
        name in file and ("_index" in file[name].attrs if _is_group(file[name]) else file[name].dtype.names)
        for name in ("obs", "var")
    )
    if not has_frames or not _MATRIX.fullmatch(member or "X"):
        return None
    layers = [f"layers/{name}" for name in file.get("layers", ())]
    matrices = [name for name in ("X", *layers, "raw/X", "raw.X") if name in file]
    name = "X" if member is None and "X" in matrices else source.pick(matrices, "layer")
    values = _matrix(source, file[name])
    check_real(getattr(values, "dtype", None), name)
    # Genes often have both a symbol and an identifier, and the other file may use either.
    genes = _axis(source, file[name.removesuffix("X") + "var" if name.startswith("raw") else "var"], True)
    cells = _axis(source, file["obs"], False)
    if values.shape != (len(cells[0].labels), len(genes[0].labels)):
        raise Refusal(f"{source}:{name} has the shape {values.shape}, which does not fit its names of cells and genes")
    others = [other for other in matrices if other != name]
    return Table(values, genes, cells, notes=[f"its matrix {name}, and not {', '.join(others)}"] * bool(others))
