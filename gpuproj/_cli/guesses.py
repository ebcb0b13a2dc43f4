"""Lets the labels of one file settle what could only be guessed of another, such as a header of wavelengths."""

from __future__ import annotations

import itertools

import numpy as np

from .._errors import warn
from .files.table import Axis, Table, preview
from .keys import key

SIDES = ("rows", "columns")
"""The ways in which points can lie in a table."""


def coordinates(table: Table, side: str) -> Axis:
    return table.header_rows if side == "rows" else table.label_columns


def _agree(wanted: Axis, table: Table, side: str) -> bool:
    """A guess counts only if it is the guessed labels themselves that agree."""
    is_relevant = table.guess in (None, "header" if side == "rows" else "labels")
    return is_relevant and key(wanted, coordinates(table, side)).mostly_agrees()


def _sides(points_in: str | None) -> tuple[str, ...]:
    return (points_in,) if points_in else SIDES


def _unguessed(readings: list[Table]) -> list[Table]:
    return [table for table in readings if not table.guess]


def settled(readings: list[Table], wanted: Axis, points_in: str | None) -> list[Table]:
    """Return the guess that has the wanted labels, if it takes a guess. Otherwise return the other readings."""
    agreeing = [table for table in readings if any(_agree(wanted, table, side) for side in _sides(points_in))]
    return agreeing[:1] if agreeing and not _unguessed(agreeing) else _unguessed(readings)


def _confirm_each_other(a: Table, points: Table, side: str, names: tuple[str, str]) -> bool:
    """Two files may open with the same numbers because the first point is the first generator."""
    if np.array_equal(a.values[:, 0], points.values[0] if side == "rows" else points.values[:, 0]):
        return False  # so is the second
    name = a.label_columns[0].name
    if a.is_guess_likely or (name and side == "columns" and name == points.label_columns[0].name):
        return True
    warn(
        f"both {names[0]} and {names[1]} open with {preview(a.label_columns[0].labels)}, which was read as data; "
        f"if these are labels, give --a-labels and --points-{points.guess}, and otherwise --no-a-labels",
        UserWarning,
    )
    return False


def settled_pair(
    a_readings: list[Table], point_readings: list[Table], points_in: str | None, names: tuple[str, str]
) -> tuple[list[Table], list[Table]]:
    agreeing = [
        (a, points, side)
        for a, points, side in itertools.product(a_readings, point_readings, _sides(points_in))
        if a.guess != "header" and _agree(a.label_columns, points, side)
    ]
    if all(a.guess or points.guess for a, points, _ in agreeing):
        for a, points, side in sorted(agreeing, key=lambda found: bool(found[0].guess and found[1].guess)):
            if not (a.guess and points.guess) or _confirm_each_other(a, points, side, names):
                return [a] if a.guess else _unguessed(a_readings), [points] if points.guess else _unguessed(
                    point_readings
                )
    return _unguessed(a_readings), _unguessed(point_readings)
