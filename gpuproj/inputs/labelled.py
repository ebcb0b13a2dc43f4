"""Takes the labels off tables and xarray objects, and puts them on a result. No library is imported for it."""

from __future__ import annotations

import re
import sys
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..backends import imported
from ..backends.types import Array
from . import arrays, labels, tables
from .labels import Labels

Source: TypeAlias = Any
"""A DataFrame, a Series, a DataArray, or a table of Polars or Arrow."""

_KINDS = ("pandas", "DataFrame"), ("pandas", "Series"), ("xarray", "DataArray")
# A small solve must not wait for the longer test that other types need.
_USUAL_TYPES = frozenset({np.ndarray, type(None), list, int, float, str, *np.sctypeDict.values()})
_DEFAULT_DIMENSION = re.compile(r"dim_\d+")


class Axis(NamedTuple):
    name: Hashable | None = None
    """None if the user has not chosen one."""
    labels: Labels | None = None
    source: Source = None
    place: int = 0
    """Which axis of its source it is."""


class Unwrapped(NamedTuple):
    values: Array
    axes: tuple[Axis, ...]

    def transposed(self, order: Sequence[int]) -> Unwrapped:
        return Unwrapped(self.values.transpose(tuple(order)), tuple(self.axes[i] for i in order))


def has_index(value: object) -> bool:
    return any(imported.is_instance(value, *kind) for kind in _KINDS)


def _is_labelled(value: object) -> bool:
    return has_index(value) or tables.is_table(value)


def any_has_labels(*values: object) -> bool:
    """An earlier result stands for its coefficients."""
    if _USUAL_TYPES.issuperset(map(type, values)):
        return False
    arrays_given = map(arrays.coefficients_of, values)
    return any(type(value) not in _USUAL_TYPES and _is_labelled(value) for value in (*values, *arrays_given))


def is_data_array(value: object) -> bool:
    return imported.is_instance(value, "xarray", "DataArray")


def is_lazy(value: Source) -> bool:
    return arrays.is_dask(value.data if is_data_array(value) else value)


def _labels(index: Source, name: Hashable | None) -> Labels | None:
    """An index that has been given a name is not a default one, even if it counts from zero."""
    if index is None:
        return None
    return labels.unless_default(np.asarray(index)) if name is None else np.asarray(index)


def unwrapped(value: Source, stays_lazy: bool = False) -> Unwrapped:
    """Anything without labels is left as it is, and has no axes."""
    if isinstance(value, Unwrapped):
        return value
    if tables.is_table(value):
        axes_of_table = Axis(labels=tables.row_labels(value)), Axis(labels=tables.column_labels(value))
        return Unwrapped(tables.numbers(value), axes_of_table)
    if not has_index(value):
        return Unwrapped(value, ())
    if is_data_array(value):
        values = value.values if is_lazy(value) and not stays_lazy else value.data
        names = [None if _DEFAULT_DIMENSION.fullmatch(str(name)) else name for name in value.dims]
        indexes = [value.indexes.get(name) for name in value.dims]
    else:
        values, indexes, names = np.asarray(value), value.axes, [index.name for index in value.axes]
    axes = (
        Axis(name, _labels(index, name), value, place)
        for place, (name, index) in enumerate(zip(names, indexes, strict=True))
    )
    return Unwrapped(values, tuple(axes))


def transposed(value: Source) -> Source:
    return unwrapped(value).transposed((1, 0)) if tables.is_table(value) else value.T


def moved_last(value: Source, axis: int) -> Source:
    """Put an axis last, with any labels that it has."""
    if axis == np.ndim(value) - 1 or not np.ndim(value):
        return value
    if is_data_array(value):
        return value.transpose(..., value.dims[axis])
    return transposed(value) if _is_labelled(value) else np.moveaxis(arrays.real_array(value, "y"), axis, -1)


def _index(axis: Axis) -> Source:
    if is_data_array(axis.source):
        return axis.source.indexes.get(axis.source.dims[axis.place])
    return axis.labels if axis.source is None else axis.source.axes[axis.place]


def like(z: Source, x: Array, batch: Sequence[Axis], generators: Axis) -> Source:
    """Return coefficients as the kind of object that z is, or as they are if its labels do not describe them."""
    if not has_index(z) or x.ndim != len(batch) + 1:
        return x
    if any(axis.source.shape[axis.place] != length for axis, length in zip(batch, x.shape, strict=False)):
        return x
    if is_data_array(z):
        return _data_array(x, batch, generators)
    pandas = sys.modules["pandas"]
    if batch:
        return pandas.DataFrame(x, _index(batch[0]), _index(generators), copy=False)
    return pandas.Series(x, _index(generators), name=z.name, copy=False)


def _data_array(x: Array, batch: Sequence[Axis], generators: Axis) -> Source:
    """Each coordinate is kept if all its dimensions are, so a map keeps its latitudes."""
    dims = [axis.source.dims[axis.place] for axis in batch]
    last = "generator" if generators.name is None else generators.name
    while last in dims:
        last = f"{last}_"
    # Those of z come last, and prevail.
    coords = {name: one for axis in batch for name, one in axis.source.coords.items() if set(one.dims) <= set(dims)}
    result = sys.modules["xarray"].DataArray(x, dims=[*dims, last]).assign_coords(coords)
    if is_data_array(source := generators.source) and source.dims[generators.place] == last:
        return result.assign_coords(
            {name: coord.variable for name, coord in source.coords.items() if coord.dims == (last,)}
        )
    return result if (index := _index(generators)) is None else result.assign_coords({last: np.asarray(index)})
