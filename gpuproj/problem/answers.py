"""The answers for some points, in the caller's terms."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Self

from ..backends.types import Array, Rows


@dataclass(slots=True)
class Found:
    """What the stages find for a problem of either kind."""

    coefficients: Array
    converged: Array
    iterations: Array

    def arrays(self) -> Iterator[tuple[str, Array]]:
        """Yield the arrays that are present, with their names."""
        for field in fields(self):
            if (array := getattr(self, field.name)) is not None:
                yield field.name, array

    def put(self, rows: Rows, others: Self) -> None:
        for name, array in others.arrays():
            getattr(self, name)[rows] = array


@dataclass(slots=True)
class Answers(Found):
    """The arrays of a `Projection`. `point` and `polar` are None unless the problem wants them."""

    distance: Array
    residual: Array
    point: Array | None = None
    polar: Array | None = None

    def vectors(self) -> list[Array]:
        """Return those that have a row of numbers for each point."""
        return [array for array in (self.point, self.polar, self.coefficients) if array is not None]


@dataclass(slots=True)
class QuadraticAnswers(Found):
    """The arrays of a `QPResult`, and which of the problems have no minimum."""

    objective: Array
    residual: Array
    gradient: Array
    is_unbounded: Array
