"""Finds the vectors in a table, which may be its rows or its columns, and puts their entries in the wanted order."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, cast

from .._errors import warn
from ..backends import CPU
from ..inputs import arrays
from . import guesses
from .files.npy import NpyFile
from .files.table import Axis, Table, unnamed
from .keys import Key, key


def fitting_side(shape: tuple[int, ...], m: int, points_in: str | None) -> str | None:
    if shape[-1:] == (m,) and (points_in != "columns" or len(shape) == 1):
        return "rows"
    return "columns" if len(shape) == 2 and shape[0] == m and points_in != "rows" else None


def side_by_labels(points: Table, wanted: Axis, side: str, points_in: str | None) -> str:
    """A table may fit in rows by chance, as a square one does, while its labels show that columns are meant."""
    if points_in or key(wanted, points.header_rows).overlaps():
        return side
    return "columns" if key(wanted, points.label_columns).mostly_agrees() else side


def chosen(table: Table) -> Table:
    """Say what there is to say of a reading, now that it is the one."""
    for warning in table.warnings:
        warn(warning, UserWarning)
    return replace(table, warnings=[], notes=table.notes + table.description())


def pass_over(others: Iterable[Table]) -> None:
    """Say what there is to say of the readings that would have fitted too."""
    objections = dict.fromkeys((table.doubt, table.caution) for table in others)
    for doubt, caution in objections:
        if doubt:
            raise ValueError(doubt)
        if caution:
            warn(caution, UserWarning)


def in_rows(points: Table, orientation: str) -> Table:
    points = chosen(points)
    shape = points.values.shape
    if orientation == "columns":
        points = replace(points, header_rows=points.header_rows[:1]).turned().noting("points in columns")
    elif len(shape) == 2 and shape[0] == shape[1] > 1:
        points = points.noting("points in rows (columns would fit too: see --points-in)")
    if points.flat and points.values.shape[:-1] == (1,):
        points.values = (points.values.toarray() if arrays.is_sparse(points.values) else points.values)[0]
    elif arrays.is_sparse(points.values):
        points.values = cast(Any, points.values).tocsr() if len(shape) == 2 else points.values.toarray()
    return points


def keyed(wanted: Axis, points: Table) -> tuple[Key, Table]:
    """The points get the key for their header, which is then that of the output."""
    found = key(wanted, points.header_rows)
    return found, replace(points, header_rows=unnamed(found.given)) if wanted else points


def aligned(wanted: Axis, points: Table, names: tuple[str, str]) -> Table:
    found, points = keyed(wanted, points)
    order = found.order(names)
    return (
        points if order is None else points.with_columns(order).noting(f"reordered to match the labels of {names[0]}")
    )


def labelled_side(table: Table, wanted: Axis, points_in: str | None) -> str | None:
    """Return the way in which a table of any shape has some of the wanted labels for its coordinates."""
    sides = guesses.sides(points_in)
    return next((side for side in sides if key(wanted, guesses.coordinates(table, side)).overlaps()), None)


def on_labels(readings: list[Table], wanted: Axis, points_in: str | None, name: str) -> Table | None:
    """Return a further file in rows, without the coordinates that are not wanted, if it has labels to tell them by."""
    for table in guesses.settled(readings, wanted, points_in):
        if side := labelled_side(table, wanted, points_in):
            table = in_rows(table, side)
            return table.with_columns(key(wanted, table.header_rows).in_common(("the points", name))[1])
    return None


def beside(readings: list[Table], length: int, wanted: Axis, points_in: str | None, names: tuple[str, str]) -> Table:
    """Return a further file in rows of this length, and in the order of the wanted labels if it has labels too."""
    readings = guesses.settled(readings, wanted, points_in)
    fitting = [(table, side) for table in readings if (side := fitting_side(table.values.shape, length, points_in))]
    for table in readings if not fitting and points_in else ():  # one row or column fits whichever way the points lie
        if math.prod(table.values.shape) == length and (side := fitting_side(table.values.shape, length, None)):
            fitting.append((table, side))
    if not fitting:
        raise ValueError(
            f"{names[1]} must have {length} entries, or rows of so many, but has shape {readings[0].values.shape}"
        )
    pass_over(table for table, _ in fitting[1:])
    table, side = fitting[0]
    if isinstance(table.values, NpyFile):
        table.values = table.values.load()
    elif arrays.is_sparse(table.values):
        CPU.require_memory(8 * math.prod(table.values.shape), f"A dense copy of {names[1]}")
        table.values = table.values.toarray()
    return aligned(wanted, in_rows(table, side_by_labels(table, wanted, side, points_in)), names)
