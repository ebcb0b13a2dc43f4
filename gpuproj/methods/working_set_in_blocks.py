"""The working set for an A that stays in blocks. The pass that finds the gradient also brings the next newcomers."""

from __future__ import annotations

import functools

from ..backends import CPU
from ..backends.blocks.grid import Chooser
from ..backends.types import Array, Rows
from ..operators.blocked import BlockedOperator
from ..problem.batch import Batch, Measurement
from .working_set import SolvePart, WorkingSet, spread_over_ranking

_CANDIDATES_PER_NEWCOMER, _LEAST_CANDIDATES = 4, 8  # the second is for a band, since all may be in one


def _violators(scale: Array, offset: Array, may_rise: Array, may_fall: Array, count: int, product: Array) -> Array:
    """This runs beside a band of columns. It returns those that each point would most likely bring in."""
    xp, gradient = CPU.xp, product * scale + offset
    violations = xp.maximum(xp.where(may_rise, -gradient, 0), xp.where(may_fall, gradient, 0))
    chosen = [spread_over_ranking(xp, xp.flatnonzero(own), own[own > 0], count) for own in violations]
    return xp.unique(xp.concatenate(chosen))


class WorkingSetInBlocks(WorkingSet):
    def __init__(self, batch: Batch, rows: Array, solve_part: SolvePart, most_members: int) -> None:
        assert isinstance(batch.operator, BlockedOperator)
        self._operator = batch.operator
        self._held: dict[int, Array] = {}
        super().__init__(batch, rows, solve_part, True, most_members)

    def _newcomers(self, point: int, doubtful: Array, quota: int) -> Array:
        at_hand = doubtful[self.xp.isin(doubtful, list(self._held))]
        return super()._newcomers(point, at_hand if len(at_hand) and self._has_gained else doubtful, quota)

    def _generators(self, index: Array) -> tuple[Array, Array, Rows]:
        if len(missing := index[~self.xp.isin(index, list(self._held))]):
            self._held |= zip(missing.tolist(), self._operator.stored_columns(missing), strict=True)
        self._columns = self.xp.array([self._held[j] for j in index.tolist()])
        self._held = dict(zip(index.tolist(), self._columns, strict=True))
        return self._operator.part_from(self._columns, index)

    def _offset(self, r: Array, index: Array) -> Array:
        """Return what the linear term and the multiplier of a sum add to the gradient outside the part."""
        operator, linear = self._operator, self._batch.terms.of(self._rows).linear
        if not self.region.has_total:
            return self.xp.zeros((1, operator.shape[1])) if linear is None else linear
        columns, factors, rows = operator.part_from(self._columns, index)
        gradient = self.xp.zeros(self._x.shape)
        gradient[:, index] = r[:, rows] @ columns.T * factors
        return self.region.balanced_on(self.region.inside(self._x) & self._members, gradient) - gradient

    def _measure(self) -> Measurement:
        operator, x, index = self._operator, self._x, self.xp.flatnonzero(self._members)
        image = operator.with_damping((x * operator.scale)[:, index] @ self._columns, x)
        z = self._batch.z[self._rows]
        r, bands = image - z, len(operator.blocks.column_cuts)
        offset, (lower, upper) = self._offset(r, index), self.region.bounds(x.shape[1])
        may_rise, may_fall = (upper > 0) & ~self._members, (lower < 0) & ~self._members
        wanted = max(_CANDIDATES_PER_NEWCOMER * self._quota() // bands, _LEAST_CANDIDATES)
        count = max(min(wanted, int(self._largest_part) // (2 * bands * len(x))), 1)

        def chooser(cut: slice) -> Chooser:
            sides = may_rise[:, cut], may_fall[:, cut]
            return functools.partial(_violators, operator.scale[cut], offset[:, cut], *sides, count)

        gradient, chosen, columns = operator.adjoint_and_columns(r, chooser)
        self._held |= zip(chosen.tolist(), columns, strict=True)
        return self._batch.measured(self._rows, x, z, image, gradient)
