"""The stages for a sparse or matrix-free A.

Its products come first, for as long as they gain digits more cheaply than a sparse factor could. Only then is a factor
sought, since that alone may take longer than an easy problem does. Each dearer factor is sought only after products
have had the time of a solve with the last. If a dense copy fits, all of it gets about the time that the copy would
take.
"""

from __future__ import annotations

import functools
import itertools
import math
import sys
from collections.abc import Callable
from functools import partial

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
_FEWEST_NEWTON_CG_PRODUCTS = 500  # with fewer it has no chance
_FACTORS_OF_A_SOLVE = 10  # where products have stalled; a quick solve on a dense copy takes one
_DEARER = 30  # than the last factor that was sought; looking again takes a small part of the time between


class ByProducts:
    def __init__(self, method: str, case: Case, storage: Storage) -> None:
        self._method, self._case, self._storage, self._tuning = method, case, storage, case.tuning
        operator, points = case.operator, case.points
        self._costs = SparseCosts(operator.backend.speeds, case.generators, points, operator.normal_seconds(points))

    @functools.cached_property
    def _copy_fits(self) -> bool:
        return self._method not in FIRST_ORDER and self._storage.copy_fits()

    def _limited(self, wanted: float, beside_copy: float) -> int:
        """Asking for the free memory takes as long as a small solve, so that comes last."""
        return int(beside_copy if beside_copy < wanted and self._copy_fits else min(wanted, sys.maxsize))

    def _patience(self, wanted: float) -> int:
        affordable = max(self._storage.affordable_steps() // _DIGITS_BEFORE_STALLING, self._storage.picard_patience())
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

    def _factor_costs(self) -> list[float]:
        """The first is that of a factor which takes no longer than a digit may take by products."""
        costs = [min(self._costs.cost_of(self._tuning.sparse_patience), self._storage.dense_factor_cost())]
        while 0 < costs[-1] < self._tuning.most_factor_cost:
            costs.append(min(_DEARER * costs[-1], self._tuning.most_factor_cost))
        return costs

    def _may_seek_beyond(self, cost: float) -> bool:
        """One that was found has had its turn, and one that is dearer than a dense one is of no use."""
        is_beaten = cost >= self._storage.dense_factor_cost() and self._copy_fits
        return not is_beaten and self._case.operator.seek_factor(cost) is None

    def _before_dearer_factor(self, cost: float) -> list[Stage]:
        return self._within(self._costs.steps_in(_FACTORS_OF_A_SOLVE * cost)) if self._may_seek_beyond(cost) else []

    def _by_dearer_factor(self, last_cost: float, cost: float) -> list[Stage]:
        most_cost = self._limited(cost, self._storage.dense_factor_cost())
        return self._by_factor(most_cost) if self._may_seek_beyond(last_cost) else []

    def _by_more_products(self) -> list[Stage]:
        if self._method == "newton":
            return recipes.iterative_newton(self._cg_steps())
        return self._by_products(math.inf) if self._patience_before_seeking < self._patience(math.inf) else []

    def _by_newton_cg(self, most_products: float = math.inf) -> list[Stage]:
        affordable = self._storage.affordable_steps() * (_FACTORS_OF_A_SOLVE if self._case.is_stiff else 1)
        if most_products < _FEWEST_NEWTON_CG_PRODUCTS:
            return []
        if (products := self._limited(most_products, affordable)) < _FEWEST_NEWTON_CG_PRODUCTS:
            return []
        return [*recipes.newton_cg(products), *recipes.iterative_check(self._cg_steps(most_products))]

    def _within(self, products: float) -> list[Stage]:
        """Return what is stronger than Picard, and gives up after about so many products."""
        if self._method == "newton" and products >= _FEWEST_NEWTON_CG_PRODUCTS:
            return recipes.iterative_newton(self._cg_steps(products / recipes.DIGITS))
        return self._by_newton_cg(products)

    def _before_seeking(self) -> list[Stage]:
        """Seeking may itself take very many products, as it does for a LinearOperator."""
        operator, points = self._case.operator, self._case.points
        return (
            [] if operator.has_sparse_factor() else self._within(self._costs.steps_in(operator.seeking_cost() / points))
        )

    def first(self) -> list[Stage]:
        if self._method in FIRST_ORDER:
            return [*recipes.first_order(self._method), *recipes.iterative_check(self._cg_steps())]
        return [] if self._method == "newton" else self._by_products(self._patience_before_seeking)

    def later(self) -> Later:
        if self._method in FIRST_ORDER:
            return ()
        if not math.isfinite(self._patience_before_seeking):
            return self._by_more_products, self._by_newton_cg
        costs = self._factor_costs()
        later: Later = self._before_seeking, partial(self._by_factor, costs[0]), self._by_more_products
        for last, cost in itertools.pairwise(costs):
            later += partial(self._before_dearer_factor, last), partial(self._by_dearer_factor, last, cost)
        return *later, self._by_newton_cg
