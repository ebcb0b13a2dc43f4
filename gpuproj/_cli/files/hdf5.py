"""Reads a dataset from an HDF5 file, which NetCDF-4 and AnnData files also are."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...backends.types import REAL_KINDS
from . import anndata, netcdf
from .datasets import load, texts
from .dialect import Dialect
from .source import Refusal, Source
from .table import Names, Table, unnamed

if TYPE_CHECKING:
    import h5py

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_NO_COORDINATE = b"This is a netCDF dimension but not a netCDF variable"


def _scale(source: Source, dimension: Sequence[h5py.Dataset]) -> Names | None:
    """Return the labels of an axis, which HDF5 calls a dimension scale and NetCDF a coordinate."""
    if not len(dimension) or np.bytes_(dimension[0].attrs.get("NAME", b"")).startswith(_NO_COORDINATE):
        return None
    return texts(source, dimension[0])


def read(source: Source, dialect: Dialect) -> list[Table]:
    library = source.library("h5py", "an HDF5 file")
    with source.parsed_as("an HDF5 file"), library.File(source.path, "r") as file:
        member = source.member and source.member.lstrip("/")
        if table := anndata.read(source, file, member):
            return [table]
        paths: list[str] = []
        file.visit(paths.append)
        datasets = {path: item for path in paths if isinstance(item := file[path], library.Dataset)}
        meant = [file[path] for path in paths if member in (None, path)]
        if any("pandas_type" in item.attrs or "pandas_type" in item.parent.attrs for item in meant):
            raise Refusal(f"{source} is a pandas store, whose labels cannot be read: save it with to_parquet")
        numeric = [path for path, item in datasets.items() if item.dtype.kind in REAL_KINDS and not item.is_scale]
        name = member if member in datasets else source.pick(numeric, "numeric dataset")
        if datasets[name].dtype.kind not in REAL_KINDS:
            raise Refusal(f"{source}:{name} must hold real numbers, not values of type {datasets[name].dtype}")
        netcdf.check_packing(source, name, dataset := datasets[name])
        table = Table(netcdf.decoded(dataset, load(source, dataset)))
        axes = [_scale(source, dimension) for dimension in dataset.dims]
        if any(labels is not None and len(labels) != size for labels, size in zip(axes, dataset.shape, strict=True)):
            raise Refusal(f"{source}:{name} has a dimension scale of another length than its axis")
    table.header_rows, table.label_columns = unnamed(*axes[-1:]), unnamed(axes[0]) if len(axes) == 2 else []
    return [table]
