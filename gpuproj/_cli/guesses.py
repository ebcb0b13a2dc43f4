"""Lets the labels of one file settle what could only be guessed of another, such as a header of wavelengths."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from .files.table import Axis, Table, preview
from .keys import key

SIDES = ("rows", "columns")
"""The ways in which points, or generators, can lie in a table."""


def coordinates(table: Table, side: str) -> Axis:
    return table.header_rows if side == "rows" else table.label_columns


def _trusted_coordinates(table: Table, side: str) -> Axis:
    """A guess counts only if it is the guessed labels themselves that agree."""
    return coordinates(table, side) if table.guess in (None, "header" if side == "rows" else "labels") else []


def _agree(wanted: Axis, table: Table, side: str) -> bool:
    return key(wanted, _trusted_coordinates(table, side)).mostly_agrees()


def sides(points_in: str | None) -> tuple[str, ...]:
    return (points_in,) if points_in else SIDES


def _unguessed(readings: list[Table]) -> list[Table]:
    return [table for table in readings if not table.guess]


def _best(agreeing: list[Table], readings: list[Table]) -> list[Table]:
    """Return the readings whose labels agree with the other file's. A guess is the last resort."""
    distinct = [table for table in readings if any(table is other for other in agreeing)]
    return _unguessed(distinct) or distinct[:1] or _unguessed(readings)


def settled(readings: list[Table], wanted: Axis, points_in: str | None) -> list[Table]:
    return _best([one for one in readings if any(_agree(wanted, one, side) for side in sides(points_in))], readings)


def _first_vector(table: Table, side: str) -> np.ndarray:
    return table.values[0] if side == "rows" else table.values[:, 0]


def settled_pair(
    a_readings: list[Table], point_readings: list[Table], a_side: str, points_in: str | None, names: tuple[str, str]
) -> tuple[list[Table], list[Table]]:
    """Return the readings of both files that are left once their labels have been compared."""
    agreeing = [
        (a, points, side)
        for a, points, side in itertools.product(a_readings, point_readings, sides(points_in))
        if _agree(_trusted_coordinates(a, a_side), points, side)
    ]
    for guesses in (0, 1):
        if found := [(a, points) for a, points, _ in agreeing if bool(a.guess) + bool(points.guess) == guesses]:
            found = found[:1] if guesses else found
            return _best([a for a, _ in found], a_readings), _best([points for _, points in found], point_readings)
    a_readings, point_readings = _unguessed(a_readings), _unguessed(point_readings)
    for a, points, side in agreeing:
        # Two files may open with the same numbers because the first point is the first generator.
        if np.array_equal(_first_vector(a, a_side), _first_vector(points, side)):
            continue  # so is the second
        if a.is_guess_likely or (a.corner and a.corner == points.corner):
            return [a], [points]
        warning = (
            f"both {names[0]} and {names[1]} open with {preview(coordinates(a, a_side)[0].labels)}, which was read as "
            f"data; if these are labels, give --a-{a.guess} and --points-{points.guess}, and otherwise --no-a-{a.guess}"
        )
        a_readings = [replace(table, warnings=[*table.warnings, warning]) for table in a_readings]
    return a_readings, point_readings
