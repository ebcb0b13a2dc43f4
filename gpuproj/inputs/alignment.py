"""Lines up the labelled arguments of a call with each other, and hands them on as plain arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._results import Projection
from ..backends.types import Array
from . import arrays, labelled, labels
from .constraints import Constraint
from .labelled import Axis, Source, Unwrapped
from .statement import ENTRY_AXES, NAMES, Statement

_NO_AXIS = Axis()


def _taken(values: Array, axis: int, order: Array | None) -> Array:
    return values if order is None else values[(slice(None),) * axis + (order,)]


def _has_dimensions(axes: Sequence[Axis]) -> bool:
    """Return whether they are those of a DataArray, and all have names that the user has chosen."""
    return bool(axes) and all(labelled.is_data_array(axis.source) and axis.name is not None for axis in axes)


def _by_dimension(matrix: Unwrapped, points: Unwrapped) -> tuple[Unwrapped, Unwrapped]:
    """Put last the dimension that z shares with A, and put A's generators behind it."""
    names = [axis.name for axis in points.axes if axis.name is not None]
    shared = [i for i, axis in enumerate(matrix.axes) if axis.name in names]
    own = [i for i in range(len(matrix.axes)) if i not in shared]
    if not (shared and own):
        return matrix, points
    rows = _row_axis(matrix, shared)
    last = [rows, own[-1]]
    coordinates = [axis.name for axis in points.axes].index(matrix.axes[rows].name)
    return (
        matrix.transposed([*(i for i in range(len(matrix.axes)) if i not in last), *last]),
        points.transposed([*(i for i in range(len(points.axes)) if i != coordinates), coordinates]),
    )


def _row_axis(stack: Unwrapped, shared: list[int]) -> int:
    """A stack may share its points' dimensions with z too. Then only their places tell them from its rows."""
    of_matrices = [i for i in shared if i >= len(stack.axes) - 2]
    if len(shared) > 1 and len(of_matrices) != 1:
        dims = tuple(axis.name for axis in stack.axes)
        raise ValueError(
            f"A has the dimensions {dims} and shares several with z, so its rows and generators must be last"
        )
    return (of_matrices or shared)[0]


class Alignment:
    """A's rows and columns set the order, and z that of the points. Where A has no labels for its rows, z's do."""

    def __init__(
        self, matrix: Unwrapped, z: Source, names: tuple[str, str] = ("A", "z"), by_name: bool = False
    ) -> None:
        """With `by_name`, the axes of a DataArray are found by their dimensions, and one that is lazy stays so."""
        self._z, self._names = z, names
        self._stays_lazy = by_name and labelled.is_lazy(z)
        points = labelled.unwrapped(z, self._stays_lazy)
        self._is_by_name = by_name and _has_dimensions(points.axes)
        if by_name and labelled.is_data_array(z):
            matrix, points = _by_dimension(matrix, points)
        *self._batch, coordinates = points.axes or (_NO_AXIS,)
        rows, self._columns = matrix.axes[-2:] if len(matrix.axes) >= 2 else (_NO_AXIS, _NO_AXIS)
        self._has_row_labels = rows.labels is not None
        self._rows = coordinates._replace(labels=rows.labels) if self._has_row_labels else coordinates
        if any(labels.point_to_other_axis(rows.labels, coordinates.labels, axis.labels) for axis in self._batch):
            raise ValueError(f"{names[1]} looks transposed: the labels of the rows of {names[0]} are on another axis")
        self._order = labels.match(rows.labels, coordinates.labels, (f"the rows of {names[0]}", names[1]))
        self.points = _taken(points.values, len(self._batch), self._order)
        self.matrix = self._lined_up(matrix, [], names[0], own_axes=2) if len(matrix.axes) > 2 else matrix.values

    def _lined_up(self, given: Unwrapped, entry: Sequence[tuple[Axis, str]], name: str, own_axes: int = 0) -> Array:
        """The last axes are to match `entry`, or else are its own, and those before them match the points."""
        values, axes = given.values, list(given.axes[: len(given.axes) - own_axes])
        if self._is_by_name and _has_dimensions(axes):
            values, axes = self._in_order_of_dimensions(values, axes, [axis for axis, _ in entry])
        wanted = [*((axis, f"the points of {self._names[1]}") for axis in self._batch), *entry]
        for back, (axis, (target, of_what)) in enumerate(zip(reversed(axes), reversed(wanted), strict=False), 1):
            if axis.labels is not None and len(axis.labels) > 1:  # a single entry broadcasts
                values = _taken(values, len(axes) - back, labels.match(target.labels, axis.labels, (of_what, name)))
        return values

    def _in_order_of_dimensions(self, values: Array, axes: list[Axis], entry: list[Axis]) -> tuple[Array, list[Axis]]:
        """A dimension that nothing else has holds the entries if no other does, and otherwise further points."""
        known = [axis.name for axis in (*self._batch, *entry)]
        new = [axis for axis in axes if axis.name not in known]
        if entry and new and all(axis.name != entry[0].name for axis in axes):
            known[-1] = new.pop().name
        self._batch[:0] = new
        wanted, names = [*(axis.name for axis in new), *known], [axis.name for axis in axes]
        order = [names.index(name) for name in wanted if name in names]
        values = values.transpose((*order, *range(len(axes), values.ndim)))
        values = values[tuple(slice(None) if name in names else None for name in wanted)]
        return values, [axes[names.index(name)] if name in names else _NO_AXIS for name in wanted]

    def _option(self, value: Source, entry: Sequence[tuple[Axis, str]], name: str) -> Array:
        given = labelled.unwrapped(value, self._stays_lazy)
        return self._lined_up(given, entry, name) if given.axes else given.values

    def by_row(self, value: Source, name: str) -> Array:
        of_what = f"the rows of {self._names[0]}" if self._has_row_labels else self._names[1]
        axes = labelled.unwrapped(value, self._stays_lazy).axes
        has_own_order = any(labels.have_any_in_common(axis.labels, self._rows.labels) for axis in axes)
        values = self._option(value, [(self._rows, of_what)], name)
        if self._order is None or has_own_order or np.shape(values)[-1:] != self._order.shape:
            return values
        raise ValueError(
            f"{name} has no labels, and those of {self._names[1]} are in another order than the rows of "
            f"{self._names[0]}, so it could follow either: give it labels, or reorder {self._names[1]}"
        )

    def _by_column(self, value: Source, name: str) -> Array:
        return self._option(value, [(self._columns, f"the columns of {self._names[0]}")], name)

    def _bound(self, value: Source, name: str) -> Array:
        return self._by_column(value, name)

    def start(self, x0: object) -> Array:
        return self._by_column(arrays.coefficients_of(x0), "x0")

    def statement(self, statement: Statement) -> Statement:
        def aligned(name: str, value: object) -> Array:
            if not ENTRY_AXES[name]:
                return self._option(value, [], name)
            return (self.by_row if name == "weights" else self._bound)(value, NAMES.get(name, name))

        found = {name: aligned(name, value) for name, value in statement.given().items()}
        if statement.penalty is not None:
            found["penalty"] = self._with_columns(statement.penalty, "penalty")[0]
        return statement._replace(**found)  # type: ignore[arg-type]

    def _with_columns(self, value: Source, name: str) -> tuple[Array, Axis]:
        """Line up a row, a matrix or a stack with a column for each coefficient. Return the axis of its rows too."""
        given = labelled.unwrapped(value, self._stays_lazy)
        if len(given.axes) < 2:
            return self._bound(value, name), _NO_AXIS
        if self._is_by_name and _has_dimensions(given.axes):
            ranks = {axis.name: 0 for axis in self._batch} | {self._columns.name: 2}
            given = given.transposed(
                np.argsort([ranks.get(axis.name, 1) for axis in given.axes], kind="stable").tolist()
            )
            if ranks.get(given.axes[-2].name) == 0:  # each point has one row
                return self._bound(value, name)[..., None, :], _NO_AXIS
        *_, rows, columns = given.axes
        values = self._lined_up(given, [], name, own_axes=2)
        order = labels.match(self._columns.labels, columns.labels, (f"the columns of {self._names[0]}", name))
        return _taken(values, values.ndim - 1, order) if columns.labels is not None else self._bound(values, name), rows

    def constraint(self, part: Constraint) -> Constraint:
        C, rows = self._with_columns(part.C, part.name_of(0))
        entry = [(rows, f"the rows of {part.name_of(0)}")]
        lower, upper = (self._option(part[place], entry, part.name_of(place)) for place in (1, 2))
        return Constraint(C, lower, upper, part.name)

    def in_order_of_z(self, result: Projection) -> Projection:
        if self._order is None:
            return result
        back = np.argsort(self._order)
        return replace(result, point=result.point[..., back], polar=result.polar[..., back])

    def with_labels(self, x: Array) -> Source:
        return labelled.like(self._z, x, self._batch, self._columns)


class QuadraticAlignment(Alignment):
    """Q's columns set the order of the variables, and so of its own rows too."""

    def __init__(self, Q: Source, b: Source) -> None:
        matrix = labelled.unwrapped(Q)
        if len(matrix.axes) >= 2:
            *stack, rows, columns = matrix.axes
            order = labels.match(columns.labels, rows.labels, ("the columns of Q", "its rows"))
            variables = rows if columns.labels is None else columns
            matrix = Unwrapped(_taken(matrix.values, len(stack), order), (*stack, variables, variables))
        super().__init__(matrix, b, ("Q", "b"))
        self._columns = self._rows

    def _bound(self, value: Source, name: str) -> Array:
        """Like weights, bounds without labels could be in the order of the matrix or in that of the points."""
        return self.by_row(value, name)
