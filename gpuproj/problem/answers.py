"""The answers for some points, in the caller's terms."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from .._results import PROJECTION_ARRAYS
from ..backends.types import Array, Rows


@dataclass(slots=True)
class Answers:
    """The arrays of a `Projection`. `point` and `polar` are None unless the problem wants them.

    A QP has Qx + b as its `point`, no `polar`, and as its `distance` the objective, which is NaN if it is unbounded.
    """

    point: Array | None
    polar: Array | None
    coefficients: Array
    distance: Array
    residual: Array
    converged: Array
    iterations: Array

    def arrays(self) -> Iterator[tuple[str, Array]]:
        """Yield the arrays that are present, with their names."""
        for name in PROJECTION_ARRAYS:
            if (array := getattr(self, name)) is not None:
                yield name, array

    def vectors(self) -> list[Array]:
        """Return those that have a row of numbers for each point."""
        return [array for array in (self.point, self.polar, self.coefficients) if array is not None]

    def put(self, rows: Rows, others: Answers) -> None:
        for name, array in others.arrays():
            getattr(self, name)[rows] = array
