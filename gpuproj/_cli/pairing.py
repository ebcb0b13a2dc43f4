"""Matches the reading of A with the reading of the points."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._errors import warn
from ..backends import CPU
from ..inputs import arrays, labels
from . import guesses
from .files.npy import NpyFile
from .files.table import Names, Table


def _orientation(shape: tuple[int, ...], m: int, points_in: str | None) -> str | None:
    if shape[-1:] == (m,) and (points_in != "columns" or len(shape) == 1):
        return "rows"
    return "columns" if len(shape) == 2 and shape[0] == m and points_in != "rows" else None


def _side_by_labels(points: Table, wanted: Names | None, side: str, points_in: str | None) -> str:
    """A table may fit in rows by chance, as a square one does, while its labels show that columns are meant."""
    if points_in or labels.have_any_in_common(wanted, points.header):
        return side
    return "columns" if labels.mostly_agree(wanted, points.labels) else side


def _taken(table: Table) -> Table:
    """Say what there is to say of a reading, now that it is the one."""
    for warning in table.warnings:
        warn(warning, UserWarning)
    return replace(table, warnings=[], notes=table.notes + table.description())


def _in_rows(points: Table, orientation: str) -> Table:
    points = _taken(points)
    if arrays.is_sparse(points.values):
        CPU.require_memory(8 * math.prod(points.values.shape), "A dense copy of the points")
        points.values = points.values.toarray()
    shape = points.values.shape
    if orientation == "columns":
        points = points.turned().noting("points in columns")
    elif len(shape) == 2 and shape[0] == shape[1] > 1:
        points = points.noting("points in rows (columns would fit too: see --points-in)")
    if points.flat and points.values.shape[:-1] == (1,):
        points.values = points.values[0]
    return points


def order_of(wanted: Names | None, given: Names | None, names: tuple[str, str]) -> np.ndarray | None:
    """In a file, even 0, 1, 2 and so on are labels if the other file has just those."""
    if labels.are_same(wanted, given):
        return labels.match(wanted, given, names)
    return labels.match(labels.unless_default(wanted), labels.unless_default(given), names)


def _with_coordinates(points: Table, order: Sequence[int] | np.ndarray, note: str) -> Table:
    assert points.header is not None
    return replace(points, values=points.values[..., order], header=points.header[order]).noting(note)


def _aligned(wanted: Names | None, points: Table, names: tuple[str, str]) -> Table:
    order = order_of(wanted, points.header, names)
    return points if order is None else _with_coordinates(points, order, f"reordered to match the labels of {names[0]}")


def _labelled_side(table: Table, wanted: Names | None, points_in: str | None) -> str | None:
    """Return the way in which a table of any shape has some of the wanted labels for its coordinates."""
    wanted_labels, sides = labels.unless_default(wanted), (points_in,) if points_in else guesses.SIDES
    return next(
        (side for side in sides if labels.have_any_in_common(wanted_labels, guesses.coordinates(table, side))), None
    )


def on_labels(readings: list[Table], wanted: Names | None, points_in: str | None, name: str) -> Table | None:
    """Return a further file in rows, without the coordinates that are not wanted, if it has labels to tell them by."""
    for table in guesses.settled(readings, wanted, points_in):
        if wanted is not None and (side := _labelled_side(table, wanted, points_in)):
            table = _in_rows(table, side)
            assert table.header is not None
            _, kept = labels.in_common(wanted, table.header, ("the points", name))
            return _with_coordinates(table, kept, "only the shared labels")
    return None


def beside(
    readings: list[Table], length: int, wanted: Names | None, points_in: str | None, names: tuple[str, str]
) -> Table:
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
    if doubt := next((table.doubt for table, _ in fitting[1:] if table.doubt), None):
        raise ValueError(doubt)
    table, side = fitting[0]
    if isinstance(table.values, NpyFile):
        table.values = table.values.load()
    return _aligned(wanted, _in_rows(table, _side_by_labels(table, wanted, side, points_in)), names)


def _on_shared_labels(a: Table, points: Table, names: tuple[str, str]) -> tuple[Table, Table]:
    assert a.labels is not None and points.header is not None
    rows, coordinates = labels.in_common(a.labels, points.header, names)
    notes = [f"{len(rows)} of its {len(own)} labels are shared" for own in (a.labels, points.header)]
    return a.with_rows(rows).noting(notes[0]), _with_coordinates(points, coordinates, notes[1])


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
        if side := _labelled_side(points, a.labels, points_in):
            a, points = _taken(a), _in_rows(points, side)
            return _on_shared_labels(a, points, names) if shared_only else (a, _aligned(a.labels, points, names))
    if shared_only:
        raise ValueError(f"--shared-labels: {names[1]} has none of the labels of the rows of {names[0]}")
    if not fitting:
        raise _misfit(a_readings[0], point_readings[0], points_in, names)
    a, points, orientation = fitting[0]
    for other_a, other_points, _ in fitting[1:]:
        doubts = (other.doubt for other, chosen in ((other_a, a), (other_points, points)) if other is not chosen)
        if doubt := next(filter(None, doubts), None):
            raise ValueError(doubt)
    if isinstance(a.values, NpyFile):
        a.values = a.values.load()
    orientation = _side_by_labels(points, a.labels, orientation, points_in)
    return _taken(a), _aligned(a.labels, _in_rows(points, orientation), names)
