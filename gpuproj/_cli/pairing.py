"""Matches the reading of A with the reading of the points."""

from __future__ import annotations

import math
from dataclasses import replace

from ..backends import CPU
from ..inputs import arrays
from .npy import NpyFile
from .table import Table


def _orientation(shape: tuple[int, ...], m: int, points_in: str | None) -> str | None:
    if shape[-1:] == (m,) and (points_in != "columns" or len(shape) == 1):
        return "rows"
    return "columns" if len(shape) == 2 and shape[0] == m and points_in != "rows" else None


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


def _aligned(labels: list[str] | None, points: Table) -> Table:
    """Put the coordinates in the order of A's rows, if both files name the same ones."""
    names, wanted = ([name.casefold() for name in given or ()] for given in (points.header, labels))
    if names == wanted or sorted(names) != sorted(set(wanted)):
        return points
    position = {name: j for j, name in enumerate(names)}
    values = points.values[..., [position[label] for label in wanted]]
    return replace(points, values=values, header=labels, notes=[*points.notes, "reordered to match the labels of A"])


def beside(readings: list[Table], length: int, labels: list[str] | None, points_in: str | None, name: str) -> Table:
    """Return a further file in rows of this length, and in the order of these labels if it has them too."""
    fitting = [(table, side) for table in readings if (side := _orientation(table.values.shape, length, points_in))]
    for table in readings if not fitting and points_in else ():  # one row or column fits whichever way the points lie
        if math.prod(table.values.shape) == length and (side := _orientation(table.values.shape, length, None)):
            fitting.append((table, side))
    if not fitting:
        raise ValueError(
            f"{name} must have {length} entries, or rows of so many, but has shape {readings[0].values.shape}"
        )
    if doubt := next((table.doubt for table, _ in fitting[1:] if table.doubt), None):
        raise ValueError(doubt)
    table, side = fitting[0]
    if isinstance(table.values, NpyFile):
        table.values = table.values.load()
    return _aligned(labels, _in_rows(table, side))


def pair(
    a_readings: list[Table], point_readings: list[Table], points_in: str | None, names: tuple[str, str]
) -> tuple[Table, Table]:
    """Return A, and the points in rows."""
    a_shape, shape = a_readings[0].values.shape, point_readings[0].values.shape
    if len(a_shape) != 2:
        raise ValueError(f"{names[0]} must hold a 2-D matrix, but its shape is {a_shape}")
    fitting = [
        (a, points, orientation)
        for a in a_readings
        for points in point_readings
        if (orientation := _orientation(points.values.shape, a.values.shape[0], points_in))
    ]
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
    return a, _aligned(a.labels, _in_rows(points, orientation))
