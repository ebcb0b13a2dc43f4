"""Matches the reading of A with the reading of the points."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from .._errors import warn
from ..inputs import labels
from . import guesses
from .files.npy import NpyFile
from .files.table import Table
from .keys import Key, key
from .vectors import aligned, chosen, fitting_side, in_rows, keyed, labelled_side, pass_over, side_by_labels


def _on_shared_labels(a: Table, points: Table, names: tuple[str, str]) -> tuple[Table, Table]:
    found, points = keyed(a.label_columns, points)
    rows, coordinates = found.in_common(names)
    notes = [f"{len(rows)} of its {count} labels are shared" for count in (a.values.shape[0], points.values.shape[-1])]
    return a.with_rows(rows).noting(notes[0]), points.with_columns(coordinates).noting(notes[1])


class _Readings(NamedTuple):
    """Those of both files, if the generators lie in one way."""

    a_side: str
    a: list[Table]
    points: list[Table]
    points_in: str | None

    def _length(self, a: Table) -> int:
        return int(a.values.shape[self.a_side == "rows"])

    def fitting(self) -> list[tuple[Table, Table, str]]:
        return [
            (a, points, side)
            for a, points in itertools.product(self.a, self.points)
            if (side := fitting_side(points.values.shape, self._length(a), self.points_in))
        ]

    def settled(self, names: tuple[str, str]) -> _Readings:
        a, points = guesses.settled_pair(self.a, self.points, self.a_side, self.points_in, names)
        return self._replace(a=a, points=points)

    def all_keys(self) -> Iterator[Key]:
        for a, points, side in itertools.product(self.a, self.points, guesses.sides(self.points_in)):
            yield key(guesses.coordinates(a, self.a_side), guesses.coordinates(points, side))

    def overlapping(self) -> Iterator[tuple[Table, Table, str]]:
        for a, points in itertools.product(self.a, self.points):
            if side := labelled_side(points, guesses.coordinates(a, self.a_side), self.points_in):
                yield a, points, side

    def in_columns(self, a: Table) -> Table:
        a = chosen(a)
        if isinstance(a.values, NpyFile):
            a.values = a.values.load()
        return a if self.a_side == "columns" else a.turned().noting("generators in rows")

    def misfit(self, names: tuple[str, str]) -> ValueError:
        a, points = self.a[0], self.points[0]
        m, shape = self._length(a), points.values.shape
        n, other_side = sum(a.values.shape) - m, "rows" if self.a_side == "columns" else "columns"
        has_spare_row, has_spare_column = (
            m - 1 in shape and a.is_sheet and self.a_side == side for side in ("columns", "rows")
        )
        hints = {
            "check --points-in": m in shape and self.points_in,
            "give --points-labels if the first column holds labels": shape[-1:] == (m + 1,) and points.is_sheet,
            "give --points-header if the first row is a header": shape[:1] == (m + 1,)
            and points.header is None
            and points.is_sheet,
            "give --a-header if the first row of A is a header": has_spare_row and a.header is None,
            "give --a-labels if the first column of A holds labels": has_spare_column,
            f"give --generators-in {other_side} if A has its generators in {other_side}": n in shape and m not in shape,
        }
        hint = ", or ".join(hint for hint, applies in hints.items() if applies) or "check the header and label options"
        return ValueError(
            f"{names[0]} is {' x '.join(map(str, a.values.shape))}, so a point has {m} coordinates, but {names[1]} has "
            f"shape {shape}; {hint}"
        )


def _as_labels_show(given: _Readings, names: tuple[str, str]) -> _Readings:
    """The generators are in columns, unless the labels show rows."""
    usual, turned = given.settled(names), given._replace(a_side="rows")
    if (usual.fitting() and not turned.fitting()) or any(found.mostly_agrees() for found in usual.all_keys()):
        return usual
    turned = turned.settled(names)
    if not any(found.mostly_agrees() and not labels.are_default_names(found.wanted) for found in turned.all_keys()):
        return usual
    unturned = turned._replace(a_side="columns")  # its header is one, whichever way A lies
    if any(unturned.overlapping()) or (unturned.fitting() and not turned.fitting()):
        return unturned
    if not unturned.fitting():
        return turned
    a, points, side = unturned.fitting()[0]
    in_columns = key(a.label_columns, guesses.coordinates(points, side))
    taken = unturned if any(labels.unless_default(own) is None for own in in_columns[:2]) else turned
    warn(
        f"the header of {names[0]} has the labels of {names[1]}, and its generators would fit in rows or in columns; "
        f"they were taken to be in {taken.a_side}: say which with --generators-in",
        UserWarning,
    )
    return taken


class Arrangement(NamedTuple):
    """What the user said of how the two files belong together."""

    generators_in: str | None
    points_in: str | None
    shared_only: bool
    """Whether to keep just the coordinates whose labels are in both."""


def pair(
    a_readings: list[Table], point_readings: list[Table], said: Arrangement, names: tuple[str, str]
) -> tuple[Table, Table]:
    """Return A with its generators in columns, and the points in rows."""
    if len(a_shape := a_readings[0].values.shape) != 2:
        raise ValueError(f"{names[0]} must hold a 2-D matrix, but its shape is {a_shape}")
    given = _Readings(said.generators_in or "columns", a_readings, point_readings, said.points_in)
    readings = given.settled(names) if said.generators_in else _as_labels_show(given, names)
    fitting = readings.fitting()
    if found := next(readings.overlapping(), None) if said.shared_only or not fitting else None:
        a, points = readings.in_columns(found[0]), in_rows(*found[1:])
        return _on_shared_labels(a, points, names) if said.shared_only else (a, aligned(a.label_columns, points, names))
    if said.shared_only:
        raise ValueError(f"--shared-labels: {names[1]} has none of the labels of the rows of {names[0]}")
    if not fitting:
        raise readings.misfit(names)
    a, points, _ = fitting[0]
    pass_over(other for found in fitting for other in found[:2] if other is not a and other is not points)
    a = readings.in_columns(a)
    side, *other_sides = (
        side_by_labels(other, a.label_columns, side, said.points_in)
        for _, other, side in fitting
        if other is points or len(other.label_columns) != len(points.label_columns)
    )
    if set(other_sides) - {side}:
        warn(f"{names[1]} was read in {side}, but fits the other way with other labels; give --points-in", UserWarning)
    return a, aligned(a.label_columns, in_rows(points, side), names)
