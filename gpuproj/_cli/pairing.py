"""Matches the reading of A with the reading of the points."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import replace

from .._errors import warn
from ..backends import CPU
from ..inputs import arrays
from . import guesses
from .files.npy import NpyFile
from .files.table import Axis, Table, unnamed
from .keys import Key, key


def _orientation(shape: tuple[int, ...], m: int, points_in: str | None) -> str | None:
    if shape[-1:] == (m,) and (points_in != "columns" or len(shape) == 1):
        return "rows"
    return "columns" if len(shape) == 2 and shape[0] == m and points_in != "rows" else None


def _side_by_labels(points: Table, wanted: Axis, side: str, points_in: str | None) -> str:
    """A table may fit in rows by chance, as a square one does, while its labels show that columns are meant."""
    if points_in or key(wanted, points.header_rows).overlaps():
        return side
    return "columns" if key(wanted, points.label_columns).mostly_agrees() else side


def _taken(table: Table) -> Table:
    """Say what there is to say of a reading, now that it is the one."""
    for warning in table.warnings:
        warn(warning, UserWarning)
    return replace(table, warnings=[], notes=table.notes + table.description())


def _pass_over(others: Iterable[Table]) -> None:
    """Say what there is to say of the readings that would have fitted too."""
    objections = dict.fromkeys((table.doubt, table.caution) for table in others)
    for doubt, caution in objections:
        if doubt:
            raise ValueError(doubt)
        if caution:
            warn(caution, UserWarning)


def _in_rows(points: Table, orientation: str) -> Table:
    points = _taken(points)
    if arrays.is_sparse(points.values):
        CPU.require_memory(8 * math.prod(points.values.shape), "A dense copy of the points")
        points.values = points.values.toarray()
    shape = points.values.shape
    if orientation == "columns":
        points = replace(points, header_rows=points.header_rows[:1]).turned().noting("points in columns")
    elif len(shape) == 2 and shape[0] == shape[1] > 1:
        points = points.noting("points in rows (columns would fit too: see --points-in)")
    if points.flat and points.values.shape[:-1] == (1,):
        points.values = points.values[0]
    return points


def _keyed(wanted: Axis, points: Table) -> tuple[Key, Table]:
    """The points get the key for their header, which is then that of the output."""
    found = key(wanted, points.header_rows)
    return found, replace(points, header_rows=unnamed(found.given))


def _aligned(wanted: Axis, points: Table, names: tuple[str, str]) -> Table:
    found, points = _keyed(wanted, points)
    order = found.order(names)
    return (
        points if order is None else points.with_columns(order).noting(f"reordered to match the labels of {names[0]}")
    )


def _labelled_side(table: Table, wanted: Axis, points_in: str | None) -> str | None:
    """Return the way in which a table of any shape has some of the wanted labels for its coordinates."""
    sides = (points_in,) if points_in else guesses.SIDES
    return next((side for side in sides if key(wanted, guesses.coordinates(table, side)).overlaps()), None)


def on_labels(readings: list[Table], wanted: Axis, points_in: str | None, name: str) -> Table | None:
    """Return a further file in rows, without the coordinates that are not wanted, if it has labels to tell them by."""
    for table in guesses.settled(readings, wanted, points_in):
        if side := _labelled_side(table, wanted, points_in):
            table = _in_rows(table, side)
            return table.with_columns(key(wanted, table.header_rows).in_common(("the points", name))[1])
    return None


def beside(readings: list[Table], length: int, wanted: Axis, points_in: str | None, names: tuple[str, str]) -> Table:
    """Return a further file in rows of this length, and in the order of the wanted labels if it has labels too."""
    readings = guesses.settled(readings, wanted, points_in)
    fitting = [(table, side) for table in readings if (side := _orientation(table.values.shape, length, points_in))]
    for table in readings if not fitting and points_in else ():  # one row or column fits whichever way the points lie
        if math.prod(table.values.shape) == length and (side := _orientation(table.values.shape, length, None)):
            fitting.append((table, side))
    if not fitting:
        raise ValueError(
            f"{names[1]} must have {length} entries, or rows of so many, but has shape {readings[0].values.shape}"
        )
    _pass_over(table for table, _ in fitting[1:])
    table, side = fitting[0]
    if isinstance(table.values, NpyFile):
        table.values = table.values.load()
    return _aligned(wanted, _in_rows(table, _side_by_labels(table, wanted, side, points_in)), names)


def _on_shared_labels(a: Table, points: Table, names: tuple[str, str]) -> tuple[Table, Table]:
    found, points = _keyed(a.label_columns, points)
    rows, coordinates = found.in_common(names)
    notes = [f"{len(rows)} of its {count} labels are shared" for count in (a.values.shape[0], points.values.shape[-1])]
    return a.with_rows(rows).noting(notes[0]), points.with_columns(coordinates).noting(notes[1])


def _misfit(a: Table, points: Table, points_in: str | None, names: tuple[str, str]) -> ValueError:
    (m, n), shape = a.values.shape, points.values.shape
    hints = {
        "check --points-in": m in shape and points_in,
        "give --points-labels if the first column holds labels": shape[-1:] == (m + 1,) and points.is_sheet,
        "give --points-header if the first row is a header": shape[:1] == (m + 1,)
        and points.header is None
        and points.is_sheet,
        "give --a-header if the first row of A is a header": m - 1 in shape and a.header is None and a.is_sheet,
        "A must have its generators in columns": n in shape and m not in shape,
    }
    hint = ", or ".join(hint for hint, applies in hints.items() if applies) or "check the header and label options"
    return ValueError(
        f"{names[0]} is {m} x {n}, so a point has {m} coordinates, but {names[1]} has shape {shape}; {hint}"
    )


def pair(
    a_readings: list[Table],
    point_readings: list[Table],
    points_in: str | None,
    names: tuple[str, str],
    shared_only: bool,
) -> tuple[Table, Table]:
    """Return A, and the points in rows. `shared_only` keeps just the coordinates whose labels are in both."""
    if len(a_shape := a_readings[0].values.shape) != 2:
        raise ValueError(f"{names[0]} must hold a 2-D matrix, but its shape is {a_shape}")
    a_readings, point_readings = guesses.settled_pair(a_readings, point_readings, points_in, names)
    fitting = [
        (a, points, orientation)
        for a in a_readings
        for points in point_readings
        if (orientation := _orientation(points.values.shape, a.values.shape[0], points_in))
    ]
    for a, points in itertools.product(a_readings, point_readings) if shared_only or not fitting else ():
        if side := _labelled_side(points, a.label_columns, points_in):
            a, points = _taken(a), _in_rows(points, side)
            return _on_shared_labels(a, points, names) if shared_only else (a, _aligned(a.label_columns, points, names))
    if shared_only:
        raise ValueError(f"--shared-labels: {names[1]} has none of the labels of the rows of {names[0]}")
    if not fitting:
        raise _misfit(a_readings[0], point_readings[0], points_in, names)
    a, points, _ = fitting[0]
    _pass_over(other for found in fitting for other in found[:2] if other is not a and other is not points)
    side, *other_sides = (
        _side_by_labels(other, a.label_columns, side, points_in)
        for _, other, side in fitting
        if other is points or len(other.label_columns) != len(points.label_columns)
    )
    if set(other_sides) - {side}:
        warn(f"{names[1]} was read in {side}, but fits the other way with other labels; give --points-in", UserWarning)
    if isinstance(a.values, NpyFile):
        a.values = a.values.load()
    return _taken(a), _aligned(a.label_columns, _in_rows(points, side), names)
