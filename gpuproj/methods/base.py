"""What the driver needs of a method, and how a plan names one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, cast

from ..backends.types import Array
from ..problem.answers import Found
from ..problem.batch import Batch

PATIENCE = 10_000
"""That of a stage behind which nothing stronger stands."""


class Unsuitable(Exception):
    """A method finds that it would be slow on its points. The next one takes them as they were."""


class Method(ABC):
    """The state of one method on some points of a batch.

    A point stops once the sum of its row of `gap` is at most `aim` squared, or is NaN.
    """

    name: ClassVar[str]
    per_point: ClassVar[tuple[str, ...]] = ()
    """The attributes, beside `gap` and `aim`, that have a row for each point."""
    cheap_steps: ClassVar[bool] = False
    """Whether a step costs so little that a GPU should take several between looks."""

    gap: Array
    aim: Array
    step_seconds = 0.0
    """About how long a cheap step keeps the device busy, if that is known."""
    floor = 0.0
    """The root of the gap below which rounding may stop all progress."""
    exact: Array | None = None
    """The points for which the method has found a witness that meets the certificate."""
    settled: Array | None = None
    """The points that stopped because they were done, not because the method failed. None means all."""
    pivots: Array | None = None
    """For a method that finishes in one step: the iterations that each point took inside it."""

    def __init__(self, batch: Batch, rows: Array) -> None:
        self.backend, self.xp = batch.backend, batch.backend.xp
        self.region = batch.terms.region.of(batch.index(rows))
        """The coefficients that are feasible."""

    @abstractmethod
    def step(self, allowed: int) -> None:
        """Take one step. A method that iterates inside it takes at most `allowed` iterations."""

    def iterate(self) -> Array:
        """Return the signed iterate u. Clipped to the bounds, it is the coefficients, which the judge will measure."""
        raise NotImplementedError

    def answers(self) -> Found:
        """Return finished answers, measured by the method itself. An opening stage hands in these instead."""
        raise NotImplementedError

    def coefficients(self) -> Array:
        """Return them in a new array."""
        return self.region.feasible(self.iterate().astype("float64", copy=False))

    def tally(self) -> tuple[Array, int, float]:
        """Return which points have stopped, their number, and the others' mean log10 of the gap's root."""
        return self.backend.tally(self.gap, self.aim)

    def keep(self, rows: Array) -> None:
        """Go on with these points only, in new arrays."""
        self.region, names = self.region.of(rows), ("gap", "aim", *self.per_point)
        kept = self.backend.take_rows(rows, *(getattr(self, name) for name in names))
        for name, array in zip(names, kept, strict=True):
            setattr(self, name, array)


class OneStepMethod(Method):
    """A method that takes every point to the end in its one step."""

    pivots: Array

    def __init__(self, batch: Batch, rows: Array) -> None:
        super().__init__(batch, rows)
        self._count = len(rows)

    def tally(self) -> tuple[Array, int, float]:
        return self.xp.ones(self._count, "bool"), self._count, 0.0


@dataclass(frozen=True, slots=True)
class Stage:
    """One run of a method on the points that are not yet certified."""

    start: Callable[[Batch, Array], Method]
    limit: int = 100_000
    patience: int = PATIENCE
    """The steps in which the gap's root must fall tenfold, or else the next stage takes over."""
    opens: bool = False
    """It comes first, takes the points at the caller's scale, and measures its own answers against A."""
    scout: bool = False
    """It only looks for the face, so its answer is not worth judging."""
    follow_up: bool = False
    """It takes only the points that the stage before settled but could not get certified."""
    persistent: bool = False
    """If the user gives max_iter, that replaces `limit` and `patience`."""
    group: int | None = None
    """The most points that it takes at once."""
    trial: int = 0
    """It takes this many points first. If it settles none of them, the next stage gets the others as they are."""

    def runs(self, method: type[Method]) -> bool:
        return issubclass(cast(type, self.start.func if isinstance(self.start, partial) else self.start), method)
