"""The stages for a sparse or matrix-free A.

Its products come first, for as long as they gain digits more cheaply than a sparse factor could. Only then is a factor
sought, since that alone may take longer than an easy problem does. If a dense copy fits, all of it gets about the time
that the copy would take.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

from ..methods.base import Stage
from ..methods.picard import Picard
from ..operators.costs import SparseCosts
from . import recipes
from .case import Case
from .storage import Storage

FIRST_ORDER = ("picard", "picard2")
Later = tuple[Callable[[], list[Stage]], ...]
"""Each gives some stages that are dear to choose. It is called only if any points are left."""

_DIGITS_BEFORE_STALLING = 5  # Picard gains a few digits quickly even where it will not get to the end
_PRODUCTS_PER_NEWTON_CG_STEP = 500
_FEWEST_NEWTON_CG_STEPS = 20  # with fewer it has no chance
_STIFF_FACTORS = 10  # that a round of constraints takes on a dense copy, where a quick solve takes one


class ByProducts:
    def __init__(self, method: str, case: Case, storage: Storage) -> None:
        self._method, self._case, self._storage, self._tuning = method, case, storage, case.tuning
        self._costs = SparseCosts(
            case.operator.backend.speeds, case.generators, case.points, case.operator.normal_seconds(case.points)
        )

    @functools.cached_property
    def _copy_fits(self) -> bool:
        return self._method not in FIRST_ORDER and self._storage.copy_fits()

    def _limited(self, wanted: float, beside_copy: float) -> int:
        """Asking for the free memory takes as long as a small solve, so that comes last."""
        return int(beside_copy if beside_copy < wanted and self._copy_fits else wanted)

    def _patience(self, wanted: float) -> int:
        affordable = max(self._storage.affordable_steps() // _DIGITS_BEFORE_STALLING, self._tuning.quick_patience)
        return self._limited(min(wanted, self._tuning.sparse_patience), affordable)

    def _cg_steps(self, patience: float = math.inf) -> int:
        affordable = recipes.DIGITS * self._patience(patience) + self._storage.affordable_steps()
        return self._limited(min(recipes.cg_steps(self._case), recipes.DIGITS * patience), affordable)

    @functools.cached_property
    def _patience_before_seeking(self) -> float:
        """A method that factors gains about a digit a step. It is infinite if no factor could be had."""
        case = self._case
        if not (self._tuning.most_factor_cost and math.isfinite(set_up := case.operator.seeking_cost())):
            return math.inf
        return self._tuning.quick_patience if case.is_stiff else self._costs.steps_in(set_up / case.points)

    def _by_products(self, patience: float) -> list[Stage]:
        stages = recipes.by_products_alone(self._case, self._patience(patience), reruns=2)
        return [*stages, *recipes.iterative_check(self._cg_steps(patience))]

    def _by_factor(self, most_cost: float) -> list[Stage]:
        case = self._case
        if (cost := case.operator.seek_factor(most_cost)) is None:
            return []
        if case.is_stiff or self._method == "newton":
            return recipes.by_sparse_factor(tries_newton=case.is_repeated or not case.is_stiff)
        if case.has_total:
            return [*self._by_products(self._costs.steps_in(cost)), *recipes.by_sparse_factor(tries_newton=False)]
        scout = Stage(Picard, limit=int(self._costs.steps_in(self._tuning.scouting_factors * cost)))
        return [scout, *recipes.by_sparse_factor(tries_newton=True)]

    @functools.cached_property
    def _cheap_cost(self) -> float:
        """That of a factor which takes no longer than a digit may take by products. Ordering for a dearer one can."""
        return min(self._costs.cost_of(self._tuning.sparse_patience), self._storage.dense_factor_cost())

    def _by_cheap_factor(self) -> list[Stage]:
        return self._by_factor(self._cheap_cost)

    def _by_dear_factor(self) -> list[Stage]:
        if self._case.operator.seek_factor(self._cheap_cost) is not None:  # it has had its turn
            return []
        return self._by_factor(self._limited(self._tuning.most_factor_cost, self._storage.dense_factor_cost()))

    def _by_more_products(self) -> list[Stage]:
        if self._method == "newton":
            return recipes.iterative_newton(self._cg_steps())
        return self._by_products(math.inf) if self._patience_before_seeking < self._patience(math.inf) else []

    def _by_newton_cg(self) -> list[Stage]:
        products = self._storage.affordable_steps() * (_STIFF_FACTORS if self._case.is_stiff else 1)
        steps = self._limited(recipes.NEWTON_CG_STEPS, products / _PRODUCTS_PER_NEWTON_CG_STEP)
        if steps < _FEWEST_NEWTON_CG_STEPS:
            return []
        return [*recipes.newton_cg(steps), *recipes.iterative_check(self._cg_steps())]

    def first(self) -> list[Stage]:
        if self._method in FIRST_ORDER:
            return [*recipes.first_order(self._method), *recipes.iterative_check(self._cg_steps())]
        return [] if self._method == "newton" else self._by_products(self._patience_before_seeking)

    def later(self) -> Later:
        if self._method in FIRST_ORDER:
            return ()
        if not math.isfinite(self._patience_before_seeking):
            return self._by_more_products, self._by_newton_cg
        if self._case.is_stiff:  # products would not get far
            return self._by_cheap_factor, self._by_dear_factor, self._by_more_products, self._by_newton_cg
        return self._by_cheap_factor, self._by_more_products, self._by_dear_factor, self._by_newton_cg
