"""The one description of a problem, into which every public call is turned."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from .._results import Iterate
from ..backends.types import Array
from .generators import Generators


class Side(NamedTuple):
    """Which of K = {Ax : x >= 0}, its polar, its dual and -K is meant. Moreau's theorem gives all four from K."""

    negated: bool = False
    swapped: bool = False


ITSELF = Side()


@dataclass(slots=True)
class Problem:
    """Everything in it has been checked, except that z is finite. That shows when z is first read."""

    generators: Generators
    side: Side
    z: Array
    """(k, m): the points, of any real type, where the caller has them. The answers go there too."""
    name: str
    """What the caller calls z."""
    batch_shape: tuple[int, ...]
    """The shape in which the caller gave the k points."""
    x0: Array | None
    """(k, n): coefficients to start from."""

    wants_parts: bool
    """Whether `point` and `polar` are wanted. If not, they are neither allocated, counted nor transferred."""
    single: bool
    """Whether the answers are wanted in float32."""

    method: str
    device: str | None
    tol: float
    max_iter: int | None
    callback: Callable[[Iterate], object] | None
    progress: bool

    @property
    def dtype(self) -> str:
        return "float32" if self.single else "float64"
