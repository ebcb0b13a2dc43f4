"""Solves for one point on a part of the generators at a time, so that the cost follows the answer's support.

Each round hands the part to the other methods, and then reads A once to see which generators it lacks. Those outside
the part have the coefficient zero.
"""

from __future__ import annotations

from collections.abc import Callable

from ..backends.types import Array
from ..operators.base import BYTES_PER_GRAM_ENTRY
from ..operators.dense import part_of
from ..operators.factored import FactoredOperator
from ..problem.answers import Answers
from ..problem.batch import Batch
from ..problem.description import Chunk
from ..problem.terms import Terms
from .base import Method, Unsuitable

SolvePart = Callable[[FactoredOperator, Chunk, float, int], Answers]
"""Takes some generators, a point, the tolerance and the iterations that are allowed."""

_LEAST_NEWCOMERS = 48  # a round with fewer would take no less time
_RANK_POWER = 3  # the worst violators are often neighbours, so newcomers' ranks grow as this power of their number

# Unless A is wide, nothing keeps the support small, and these tell early that it is not.
_LEAST_LIKENESS = 16  # the sum of the squared cosines with z, which is at most one for orthogonal generators
_MOST_STAYING = 0.9  # of a round's newcomers

# The share of the generators beyond which a part saves too little to be solved several times.
_LARGEST_PART, _LARGEST_PART_IF_WIDE = 1 / 4, 3 / 4
_PART_PER_FACE = 2  # a round brings in as many as the face has


class WorkingSet(Method):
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
        self._members, self._merit, self._has_gained = self._x[0] != 0, float(batch.merit[rows][0]), True
        self.gap, self.aim = xp.ones((1, 1)), xp.zeros(1)
        self.exact, self.pivots = xp.zeros(1, "bool"), xp.zeros(1, "int64")

    def _may_matter(self) -> Array:
        return self._batch.judge.may_matter(self.region, self._x, self._gradient)[0]

    def _support(self) -> int:
        return int(self.xp.count_nonzero(self._x))

    def _newcomers(self, doubtful: Array, quota: int) -> Array:
        """Return violators from all over their ranking. Once those gain no more, return all that are in doubt."""
        xp, judge = self.xp, self._batch.judge
        if len(doubtful) <= quota or not self._has_gained:
            return doubtful
        violations = abs(self.region.violations(self._x, self._gradient))[0, doubtful]
        clear = xp.flatnonzero(violations > judge.part_error(self._x))
        if len(clear) <= quota:
            return doubtful[clear] if len(clear) else doubtful
        ranked, numbers = clear[xp.argsort(-violations[clear])], xp.arange(quota)
        skipped = (len(ranked) - quota) * (numbers / quota) ** _RANK_POWER
        return doubtful[ranked[numbers + skipped.astype("int64")]]

    def _solve_on_members(self, tol: float, allowed: int) -> Array:
        """Return whether the answer for the part is certified."""
        batch, operator, index = self._batch, self._batch.operator, self.xp.flatnonzero(self._members)
        assert isinstance(operator, FactoredOperator)
        m, size = operator.stored_rows, len(index)
        if not 0 < size <= self._largest_part:
            raise Unsuitable
        if not self.backend.has_room(BYTES_PER_GRAM_ENTRY * size * max(size, m)):
            raise Unsuitable
        part, factors, own_rows = part_of(operator, index)
        linear = batch.terms.of(self._rows).linear
        terms = Terms(
            self.region.scaled(lambda bound: bound[:, index] * factors, factors),
            None if linear is None else linear[:, index] / factors,
        )
        chunk = Chunk(batch.z[self._rows][:, own_rows], self._x[:, index] * factors, terms)
        found = self._solve_part(part, chunk, tol, allowed)
        unit_region = self.region.scaled(lambda bound: bound[:, index], factors)
        self._x[:, index] = unit_region.matching(found.coefficients / factors, terms.region, found.coefficients)
        self.pivots += found.iterations
        return found.converged

    def step(self, allowed: int) -> None:
        batch, judge, support = self._batch, self._batch.judge, self._support()
        quota = max(_LEAST_NEWCOMERS, support)
        doubtful = self.xp.flatnonzero(self._may_matter() & ~self._members)
        newcomers = self._newcomers(doubtful, quota)
        self._members[newcomers], may_be_last = True, len(newcomers) == len(doubtful)
        tol = judge.part_tolerance if may_be_last else judge.tolerance
        part_is_certified = self._solve_on_members(tol, max(allowed - int(self.pivots[0]), 0))
        if not self._is_wide and self._support() - support > _MOST_STAYING * quota:
            raise Unsuitable

        _, self._gradient, distance, residual, merit = batch.measure(self._rows, self._x)
        may_matter = self._may_matter()
        is_complete = may_be_last and not (may_matter & ~self._members).any()
        self.exact = part_is_certified & is_complete
        is_certified = judge.certify(self.region, self._x, self._gradient, distance, residual, self.exact)
        if is_complete or is_certified[0] or self.pivots[0] >= allowed:
            self.gap[...] = 0
        # Members leave only after a gain, so no part comes back.
        self._has_gained = bool(judge.is_worse(False, self.xp.full(1, self._merit), merit, self._x, distance)[0])
        if self._has_gained:
            self._members &= may_matter | (self._x[0] != 0)
            self._merit = float(merit[0])

    def iterate(self) -> Array:
        return self._x
