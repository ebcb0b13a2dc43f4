"""Estimates how long each way of working with a cone takes, in seconds. Only their ratios are used."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from ..backends.speeds import Speeds

QUICK_RUN, LONG_RUN = 12, 120
"""The steps that a Picard method takes on nearly orthogonal generators, and on Gaussian ones."""

_RERUNS_IN_FLOAT32 = 2  # each gains six digits
_CALLS_WITHOUT_GRAM = 3 / 2  # of those in a step with G
_STEPS_OF_A_RERUN = 40
_STEPS_OF_A_RESTART = 15  # that have as many calls
_READINGS_OF_A_COPY = 4  # of its source; new memory is slow to touch
_FACTOR_SHARE = 0.7  # of the rate of a product, that one large Cholesky factorisation reaches
_INVERSE_WORK = 0.7  # of n**3
_VECTORS_OF_A_STEP, _VECTORS_AROUND_A_FACTOR = 4, 100  # that are read or written beside the product or the factor
_CALLS_AROUND_A_FACTOR = 8  # of those in a step of Picard's


def sparse_seconds(speeds: Speeds, nonzeros: int, points: int) -> float:
    """Of a product, which reads each nonzero, its index, and an entry of each point."""
    return speeds.reading(nonzeros * (1 + points), "float64") + speeds.reading(nonzeros, "int32")


class SparseCosts(NamedTuple):
    speeds: Speeds
    generators: int
    points: int
    product: float
    """The seconds of one with G, for all the points. Zero stands for a LinearOperator, which takes them one by one."""

    def _step(self) -> float:
        """Of Picard's method, for one point."""
        vectors = self.speeds.reading(_VECTORS_OF_A_STEP * self.generators, "float64")
        product = self.product or self.points * self.speeds.least_step_seconds
        return (product + self.speeds.least_step_seconds / 2) / self.points + vectors

    def steps_in(self, cost: float) -> float:
        """Return how many of Picard's steps take as long as one that factors, at so many multiply-adds."""
        vectors = self.speeds.reading(_VECTORS_AROUND_A_FACTOR * self.generators, "float64")
        around_factor = _CALLS_AROUND_A_FACTOR * self.speeds.least_step_seconds + vectors
        return (cost / self.speeds.double_rate + around_factor) / self._step()

    def cost_of(self, steps: int) -> float:
        return steps * self._step() * self.speeds.double_rate


class Form(NamedTuple):
    """How products with G are taken: with G itself or with A, and in which precision."""

    by_gram: bool
    dtype: str


GRAM, NARROW_GRAM, NARROW_MATRIX = Form(True, "float64"), Form(True, "float32"), Form(False, "float32")


class Costs(NamedTuple):
    speeds: Speeds
    rows: int
    generators: int
    points: int
    at_hand: frozenset[Form]
    """The matrices that need not be made."""

    def _copy(self, entries: float) -> float:
        return _READINGS_OF_A_COPY * self.speeds.reading(entries, "float64")

    def making(self, form: Form) -> float:
        m, n = self.rows, self.generators
        if form in self.at_hand:
            return 0.0
        if not form.by_gram:
            return self._copy(m * n)
        if GRAM in self.at_hand:
            return self._copy(n * n)
        return m * n * n / 2 / self.speeds.rate(form.dtype) + self._copy(n * n)

    def product(self, form: Form) -> float:
        """One point's products with A and with its transpose share a reading."""
        if form.by_gram:
            return self.speeds.product(self.generators**2, self.points, form.dtype)
        return min(self.points, 2) * self.speeds.product(self.rows * self.generators, self.points, form.dtype)

    def step(self, form: Form) -> float:
        return max(self.product(form), self.speeds.least_step_seconds * (1 if form.by_gram else _CALLS_WITHOUT_GRAM))

    def own_matrix(self, has_gram: bool) -> float:
        """What a point loses if it shares nothing: a copy of the matrix, and the rows of G for about half the rank."""
        m, n = self.rows, self.generators
        return self._copy(m * n) + (0.0 if has_gram else m * n * min(m, n) / 2 / self.speeds.double_rate)

    def restart(self) -> float:
        """Of the host, to judge a run and start the next."""
        return _STEPS_OF_A_RESTART * self.speeds.least_step_seconds

    def measurement(self) -> float:
        """Of the points against A, in float64."""
        return self.product(Form(False, "float64")) + self.restart()

    def run(self, form: Form, steps: int) -> float:
        """Of a Picard method, with the set-up of its products."""
        reruns = _RERUNS_IN_FLOAT32 if form.dtype == "float32" else 0
        return self.making(form) + steps * self.step(form) + reruns * self.measurement()

    def cheapest(self, forms: Iterable[Form], steps: int) -> Form:
        return min(forms, key=lambda form: self.run(form, steps))

    def repays_part(self, form: Form, share: float) -> bool:
        """Return whether a rerun gains by a copy of this share of the generators. Its steps take twice the calls."""
        if form.by_gram:
            return False
        saved = self.step(form) - max(
            share * self.product(form), 2 * _CALLS_WITHOUT_GRAM * self.speeds.least_step_seconds
        )
        return _STEPS_OF_A_RERUN * saved > self._copy(share * self.rows * self.generators)

    def factor(self, size: float, dtype: str, count: int = 1) -> float:
        """Of so many Cholesky factorisations side by side."""
        work = size**3 / 6 / (_FACTOR_SHARE * self.speeds.rate(dtype)) + self._copy(size * size)
        return count * work + size * self.speeds.column_seconds

    def inverse(self, dtype: str) -> float:
        return self.factor(self.generators, dtype) + _INVERSE_WORK * self.generators**3 / self.speeds.rate(dtype)
