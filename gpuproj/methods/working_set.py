"""Solves on a part of the generators at a time, so that the cost follows the answer's support.

Each round hands the part to the other methods, and then reads A once to see which generators it lacks. Those outside
the part have the coefficient zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from ..backends.types import Array, ArrayModule, Rows
from ..operators.base import BYTES_PER_GRAM_ENTRY
from ..operators.dense import part_of
from ..operators.factored import FactoredOperator
from ..problem.answers import Answers
from ..problem.batch import Batch, Measurement
from ..problem.description import Chunk
from ..problem.terms import Terms
from .base import Method, Unsuitable

SolvePart = Callable[[FactoredOperator, Chunk, float, int], Answers]
"""Takes some generators, the points, the tolerance and the iterations that are allowed."""

_LEAST_NEWCOMERS = 48  # a round with fewer would take no less time
_RANK_POWER = 3  # the worst violators are often neighbours, so newcomers' ranks grow as this power of their number

# Unless A is wide, nothing keeps the support small, and these tell early that it is not.
_LEAST_LIKENESS = 16  # the sum of the squared cosines with z, which is at most one for orthogonal generators
_MOST_STAYING = 0.9  # of a round's newcomers

# The share of the generators beyond which a part saves too little to be solved several times.
_LARGEST_PART, _LARGEST_PART_IF_WIDE = 1 / 4, 3 / 4
_PART_PER_FACE = 2  # a round brings in as many as the face has


def spread_over_ranking(xp: ArrayModule, violators: Array, violations: Array, quota: int) -> Array:
    """Return at most so many, which are mostly but not only the worst."""
    if len(violators) <= quota:
        return violators
    ranked, numbers = violators[xp.argsort(-violations)], xp.arange(quota)
    skipped = (len(ranked) - quota) * (numbers / quota) ** _RANK_POWER
    return ranked[numbers + skipped.astype("int64")]


class WorkingSet(Method):
    """Its points share one part, and so go on together until all are done."""

    name = "working_set"

    pivots: Array

    def __init__(self, batch: Batch, rows: Array, solve_part: SolvePart, is_wide: bool, most_members: int) -> None:
        super().__init__(batch, rows)
        xp, self._solve_part, self._is_wide = self.xp, solve_part, is_wide
        share = _LARGEST_PART_IF_WIDE if is_wide else _LARGEST_PART
        self._largest_part = min(share * batch.operator.shape[1], _PART_PER_FACE * most_members)
        self._batch, self._rows, self._x, self._gradient = batch, rows, batch.x[rows], batch.gradient[rows]
        if not (is_wide or self._x.any() or batch.residual[rows][0] ** 2 >= _LEAST_LIKENESS):
            raise Unsuitable
        self._merit, self._has_gained = batch.merit[rows], True
        if self.region.has_total and self._support() > self._largest_part / _PART_PER_FACE:
            self._x, self._merit = self._short_start(), xp.full(len(rows), math.inf)
        self._members = xp.any(self._x != 0, axis=0)
        self.gap, self.aim = xp.ones((len(rows), 1)), xp.zeros(len(rows))
        self.exact, self.pivots = xp.zeros(len(rows), "bool"), xp.zeros(len(rows), "int64")
        self._is_certified = xp.zeros(len(rows), "bool")

    def _short_start(self) -> Array:
        """The shortest x that meets a total uses every generator. This one uses those that are pulled most."""
        region, count = self.region, _LEAST_NEWCOMERS
        ranks = (self._gradient / region.summands).argsort(axis=1).argsort(axis=1)
        while count <= self._largest_part:
            x = region.filled(0 * self._x, ranks < count)
            if self.xp.all(region.meets_total(x)):
                return x
            count *= 2
        raise Unsuitable

    def _may_matter(self) -> Array:
        return self._batch.judge.may_matter(self.region, self._x, self._gradient)

    def _support(self) -> int:
        return int(self.xp.count_nonzero(self._x)) // len(self._x)

    def _quota(self) -> int:
        return max(_LEAST_NEWCOMERS, self._support())

    def _newcomers(self, point: int, doubtful: Array, quota: int) -> Array:
        """Return violators from all over their ranking. Once those gain no more, return all that are in doubt."""
        xp, judge = self.xp, self._batch.judge
        if len(doubtful) <= quota or not self._has_gained:
            return doubtful
        violations = abs(self.region.violations(self._x, self._gradient))[point, doubtful]
        clear = xp.flatnonzero(violations > judge.part_error(self._x)[point])
        return doubtful[spread_over_ranking(xp, clear, violations[clear], quota)] if len(clear) else doubtful

    def _generators(self, index: Array) -> tuple[Array, Array, Rows]:
        assert isinstance(self._batch.operator, FactoredOperator)
        return self._batch.operator.part(index)

    def _measure(self) -> Measurement:
        return self._batch.measure(self._rows, self._x)

    def _solve_on_members(self, tol: float, allowed: int) -> Array:
        """Return whether the answers for the part are certified."""
        batch, operator, index = self._batch, self._batch.operator, self.xp.flatnonzero(self._members)
        m, size = operator.stored_rows, len(index)
        if not 0 < size <= self._largest_part:
            raise Unsuitable
        if not self.backend.has_room(BYTES_PER_GRAM_ENTRY * size * max(size, m)):
            raise Unsuitable
        columns, factors, own_rows = self._generators(index)
        linear, unit_region = batch.terms.of(self._rows).linear, self.region.on(index)
        terms = Terms(
            unit_region.scaled(lambda bound: bound * factors, 1 / factors),
            None if linear is None else linear[:, index] / factors,
        )
        chunk = Chunk(batch.z[self._rows][:, own_rows], self._x[:, index] * factors, terms)
        found = self._solve_part(part_of(operator, columns, own_rows), chunk, tol, allowed)
        self._x[:, index] = unit_region.matching(found.coefficients / factors, terms.region, found.coefficients)
        self.pivots += found.iterations
        return found.converged

    def step(self, allowed: int) -> None:
        xp, judge, support, quota = self.xp, self._batch.judge, self._support(), self._quota()
        may_be_last = True
        for point, is_doubtful in enumerate(self._may_matter() & ~self._members & ~self._is_certified[:, None]):
            doubtful = xp.flatnonzero(is_doubtful)
            newcomers = self._newcomers(point, doubtful, quota)
            self._members[newcomers] = True
            may_be_last &= len(newcomers) == len(doubtful)
        tol = judge.part_tolerance if may_be_last else judge.tolerance
        part_is_certified = self._solve_on_members(tol, max(allowed - int(self.pivots.max()), 0))
        if not self._is_wide and self._support() - support > _MOST_STAYING * quota:
            raise Unsuitable

        _, self._gradient, distance, residual, merit = self._measure()
        may_matter = self._may_matter()
        is_complete = ~(may_matter & ~self._members).any(axis=1) & may_be_last
        self.exact = part_is_certified & is_complete
        self._is_certified = judge.certify(self.region, self._x, self._gradient, distance, residual, self.exact)
        if (is_complete | self._is_certified).all() or self.pivots.max() >= allowed:
            self.gap[...] = 0
        # Members leave only after a gain, so no part comes back.
        self._has_gained = bool(judge.is_worse(False, self._merit, merit, self._x, distance).any())
        if self._has_gained:
            self._members &= xp.any(may_matter | (self._x != 0), axis=0)
            self._merit = merit

    def iterate(self) -> Array:
        return self._x
