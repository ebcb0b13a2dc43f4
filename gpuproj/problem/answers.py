"""The answers for some points, in the caller's terms."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Self

from ..backends.types import Array, Rows


@dataclass(slots=True)
class Found:
    """What the stages find for a problem of either kind."""

    coefficients: Array
    converged: Array
    iterations: Array
    multipliers: Array | None = field(default=None, kw_only=True)
    """With constraints. Those of an infeasible point are the proof that it is."""
    infeasible: Array | None = field(default=None, kw_only=True)

    def arrays(self) -> Iterator[tuple[str, Array]]:
        """Yield the arrays that are present, with their names."""
        for member in fields(self):
            if (array := getattr(self, member.name)) is not None:
                yield member.name, array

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
