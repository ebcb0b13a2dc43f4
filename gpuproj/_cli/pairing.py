"""Matches the reading of A with the reading of the points."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..backends import CPU
from ..inputs import arrays, labels
from .files.npy import NpyFile
from .files.table import Table


def _orientation(shape: tuple[int, ...], m: int, points_in: str | None) -> str | None:
    if shape[-1:] == (m,) and (points_in != "columns" or len(shape) == 1):
        return "rows"
    return "columns" if len(shape) == 2 and shape[0] == m and points_in != "rows" else None


def _side_by_labels(points: Table, wanted: list[str] | None, side: str, points_in: str | None) -> str:
    """A square table fits both ways, and its labels may show which is meant."""
    is_turned = points_in is None and labels.point_to_other_axis(wanted, points.header, points.labels)
    return "columns" if is_turned else side


def _in_rows(points: Table, orientation: str) -> Table:
    values = points.values
    if arrays.is_sparse(values):
        CPU.require_memory(8 * math.prod(values.shape), "A dense copy of the points")
        values = values.toarray()
    if orientation == "columns":
        notes = [*points.notes, "points in columns"]
        points = replace(
            points, values=values.T, header=points.labels, labels=points.header, label_name="", notes=notes
        )
    else:
        square = len(values.shape) == 2 and values.shape[0] == values.shape[1] > 1
        notes = points.notes + ["points in rows (columns would fit too: see --points-in)"] * square
        points = replace(points, values=values, notes=notes)
    if points.flat and points.values.shape[:-1] == (1,):
        points.values = points.values[0]
    return points


def order_of(wanted: list[str] | None, given: list[str] | None, names: tuple[str, str]) -> np.ndarray | None:
    """In a file, even 0, 1, 2 and so on are labels if the other file has just those."""
    if labels.are_same(wanted, given):
        return labels.match(wanted, given, names)
    return labels.match(labels.unless_default(wanted), labels.unless_default(given), names)


def _with_coordinates(points: Table, order: Sequence[int] | np.ndarray, note: str) -> Table:
    assert points.header is not None
    header = [points.header[j] for j in order]
    return replace(points, values=points.values[..., order], header=header, notes=[*points.notes, note])


def _aligned(wanted: list[str] | None, points: Table, names: tuple[str, str]) -> Table:
    order = order_of(wanted, points.header, names)
    return points if order is None else _with_coordinates(points, order, f"reordered to match the labels of {names[0]}")


def _labelled_side(table: Table, wanted: list[str] | None, points_in: str | None) -> str | None:
    """Return the way in which a table of any shape has some of the wanted labels for its coordinates."""
    sides = {"rows": table.header, "columns": table.labels}
    found = (side for side, own in sides.items() if labels.have_any_in_common(labels.unless_default(wanted), own))
    return next((side for side in found if points_in in (None, side)), None)


def on_labels(readings: list[Table], wanted: list[str] | None, points_in: str | None, name: str) -> Table | None:
    """Return a further file in rows, without the coordinates that are not wanted, if it has labels to tell them by."""
    for table in readings:
        if wanted and (side := _labelled_side(table, wanted, points_in)):
            table = _in_rows(table, side)
            assert table.header is not None
            _, kept = labels.in_common(wanted, table.header, ("the points", name))
            return _with_coordinates(table, kept, "only the shared labels")
    return None


def beside(
    readings: list[Table], length: int, wanted: list[str] | None, points_in: str | None, names: tuple[str, str]
) -> Table:
    """Return a further file in rows of this length, and in the order of the wanted labels if it has labels too."""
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
    a = replace(a, values=a.values[rows], labels=[a.labels[i] for i in rows], notes=[*a.notes, notes[0]])
    return a, _with_coordinates(points, coordinates, notes[1])


def pair(
    a_readings: list[Table],
    point_readings: list[Table],
    points_in: str | None,
    names: tuple[str, str],
    shared_only: bool,
) -> tuple[Table, Table]:
    """Return A, and the points in rows. `shared_only` keeps just the coordinates whose labels are in both."""
    a_shape, shape = a_readings[0].values.shape, point_readings[0].values.shape
    if len(a_shape) != 2:
        raise ValueError(f"{names[0]} must hold a 2-D matrix, but its shape is {a_shape}")
    fitting = [
        (a, points, orientation)
        for a in a_readings
        for points in point_readings
        if (orientation := _orientation(points.values.shape, a.values.shape[0], points_in))
    ]
    for a, points in itertools.product(a_readings, point_readings) if shared_only or not fitting else ():
        if side := _labelled_side(points, a.labels, points_in):
            points = _in_rows(points, side)
            return _on_shared_labels(a, points, names) if shared_only else (a, _aligned(a.labels, points, names))
    if shared_only:
        raise ValueError(f"--shared-labels: {names[1]} has none of the labels of the rows of {names[0]}")
    if not fitting:
        hint = "A must have its generators in columns" if a_shape[1] in shape else "check the header and label options"
        if a_shape[0] in shape and points_in:
            hint = "check --points-in"
        elif shape[-1:] == (a_shape[0] + 1,) and point_readings[0].flat:
            hint = "give --points-labels if the first column holds labels"
        raise ValueError(
            f"{names[0]} is {a_shape[0]} x {a_shape[1]}, so a point has {a_shape[0]} coordinates, "
            f"but {names[1]} has shape {shape}; {hint}"
        )
    a, points, orientation = fitting[0]
    for other_a, other_points, _ in fitting[1:]:
        doubts = (other.doubt for other, chosen in ((other_a, a), (other_points, points)) if other is not chosen)
        if doubt := next(filter(None, doubts), None):
            raise ValueError(doubt)
    if isinstance(a.values, NpyFile):
        a.values = a.values.load()
    orientation = _side_by_labels(points, a.labels, orientation, points_in)
    return a, _aligned(a.labels, _in_rows(points, orientation), names)
