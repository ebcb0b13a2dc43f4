"""Which methods run, in which order. Each stage gets the points that those before it could not get certified."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..backends.base import Backend
from ..methods.active_set import ActiveSet
from ..methods.base import Stage
from ..methods.interior_point import InteriorPoint
from ..methods.newton import IterativeNewton, Newton, PreconditionedNewton
from ..methods.newton_cg import NewtonCG
from ..methods.picard import Picard
from ..methods.picard2 import Picard2
from ..methods.pooling import Pooling
from ..methods.qr import QRActiveSet
from ..operators.base import BYTES_PER_GRAM_ENTRY, FactoredOperator, Operator
from ..problem.description import Problem
from ..problem.generators import ImplicitGenerators
from ..problem.judge import is_attainable
from .case import Case
from .storage import Storage

METHODS = ("auto", "picard", "picard2", "newton")
"""Those that users can name. `nnls` has two more."""
SCIPY_PIVOTS = "scipy"
"""Pivot as scipy.optimize.nnls does, so as to need no more iterations than it."""
NO_STEPS = "none"
"""Only measure x0."""
_FIRST_ORDER = ("picard", "picard2")

# Limits on the steps of a stage. They only end a run that has gone astray, so they are the same on every device.
_NEWTON_STEPS = 50  # from any face; it needs about ten
_FINISHING_STEPS = 20  # of Newton, from the face that interior-point steps found
_CHECKING_STEPS = 10  # of Newton, from a point that is at rounding level already
_INTERIOR_POINT_STEPS = 60  # they need about twenty, whatever the conditioning
_NEWTON_CG_STEPS, _NEWTON_CG_PATIENCE = 5000, 100  # nothing stronger follows, so it gets long
_CG_STEPS_PER_GENERATOR, _MOST_CG_STEPS = 20, 20_000  # on a face; one would do without rounding
_PRECONDITIONED_STEPS = 1000  # it takes a few, and some more for each eigenvalue that the factor has lost
_DIGITS = 10  # that such a solve may have to gain

# How the time that a dense copy would take is spent on A's own products first.
_DIGITS_BEFORE_STALLING = 5  # Picard gains a few digits quickly even where it will not get to the end
_PRODUCTS_PER_NEWTON_CG_STEP = 500
_FEWEST_NEWTON_CG_STEPS = 20  # with fewer it has no chance

_GENERATORS_PER_WRONG_SIGN = 1000  # Newton mends a face that is this near in a step or two


class Fallback(NamedTuple):
    """The points that A's own products leave uncertified go on to a dense copy of it, if that fits."""

    storage: Storage
    follow_up: bool
    """Only those that the method has settled go on, to be checked."""


class Plan(NamedTuple):
    stages: list[Stage]
    chunk_points: int
    fallback: Fallback | None


def first_operator(problem: Problem, backend: Backend) -> Operator:
    """Return the form of A that the plan starts with."""
    generators = problem.generators
    if isinstance(generators, ImplicitGenerators) and min(generators.shape):
        storage = Storage(generators, backend, len(problem.z))
        factors_gram = problem.method in ("picard2", "newton") and storage.copy_is_small()
        if storage.cone_is_small() or factors_gram or (problem.method == "auto" and storage.has_few_zeros()):
            return storage.dense_copy()
    return generators.on(backend)


def choose(problem: Problem, operator: Operator) -> Plan:
    case, method, fallback = Case(problem, operator), problem.method, None
    if method == NO_STEPS or not (case.rows and case.generators and case.points):
        stages = []
    elif method == SCIPY_PIVOTS:
        stages = [Stage(partial(QRActiveSet, scipy_pivots=True))]
    elif isinstance(problem.generators, ImplicitGenerators) and not case.dense:
        storage = Storage(problem.generators, operator.backend, case.points)
        stages = _by_products(method, case, storage)
        fallback = Fallback(storage, method in _FIRST_ORDER) if is_attainable(problem.tol) else None
    else:
        stages = _automatic(case) if method == "auto" else _named(method, case)
    return Plan(stages, _chunk_points(case, stages), fallback)


def resume(problem: Problem, dense_copy: Operator, fallback: Fallback) -> list[Stage]:
    """Return the stages for points that are already under way."""
    if fallback.follow_up:
        return _checks(Case(problem, dense_copy))
    return [stage for stage in choose(problem, dense_copy).stages if not stage.opens]


def _chunk_points(case: Case, stages: list[Stage]) -> int:
    tuning = case.tuning
    points = max(tuning.chunk_bytes // (8 * (case.rows + case.generators) or 1), 1)
    if stages and stages[0].opens:
        return points * tuning.per_point_chunks
    if case.dense:
        return max(points, min(case.generators // tuning.generators_per_point, tuning.least_chunk_points))
    return points


def _automatic(case: Case) -> list[Stage]:
    """The first row that fits decides. docs/methods.md has the same rows in the same order."""
    tuning = case.tuning
    if case.is_monotone():
        return [Stage(Pooling, opens=True)]
    if case.lacks_memory():
        return [*_with_reruns(Stage(Picard), reruns=3), *_iterative_check(_MOST_CG_STEPS)]
    if case.suits_pivoting():
        return _pivoting_first(case)
    if case.has_few_points() and case.is_small():
        return [Stage(Picard, limit=tuning.picard_scout_steps, scout=True), *_newton(case)]
    if case.has_few_points():
        return [*_picard_while_quick(case), *_newton(case)]
    if case.is_well_conditioned():
        picard2 = partial(Picard2, dtype="float32" if case.single else "float64")
        return [Stage(picard2, patience=tuning.picard2_patience), *_newton(case)]
    if case.is_not_worth_scouting():
        return _pivoting_first(case)
    if case.is_nearly_orthogonal():
        picard = _with_reruns(Stage(Picard, patience=tuning.picard_patience), reruns=2)
        return [*picard, *_iterative_check(_DIGITS * tuning.picard_patience), *_newton(case)]
    picard2 = partial(Picard2, dtype="float32", first_review=tuning.picard2_scout_review)
    return [Stage(picard2, limit=tuning.picard2_scout_steps, scout=True), *_newton(case)]


def _named(method: str, case: Case) -> list[Stage]:
    """The method that was asked for, and then whatever it takes to certify the points that it settles."""
    operator, n = case.operator, case.generators
    if isinstance(operator, FactoredOperator):
        if method != "picard" and not operator.has_gram():
            operator.backend.require_memory(
                BYTES_PER_GRAM_ENTRY * n * n,
                f'method="{method}" factors a {n} x {n} matrix and',
                'Try method="picard" or "auto", which can do without it.',
            )
        if method != "newton" and case.is_small():
            operator.spectrum()  # so that the judge can certify the method's own answer
    if method == "newton":
        return _newton(case)
    if method == "picard" and case.dense and not case.is_small():
        return [*_first_order(method), *_iterative_check(_cg_steps(case))]  # which does without G, as the method does
    return [*_first_order(method), *_checks(case)]


def _first_order(method: str) -> list[Stage]:
    if method == "picard":
        return _with_reruns(Stage(Picard, persistent=True), reruns=3)
    return [Stage(Picard2, persistent=True)]


def _by_products(method: str, case: Case, storage: Storage) -> list[Stage]:
    """The stages for a sparse or matrix-free A. If a dense copy fits, they get about the time that it would take."""
    tuning, cg_steps = case.tuning, _cg_steps(case)
    if method in _FIRST_ORDER:
        return [*_first_order(method), *_iterative_check(cg_steps)]
    patience, newton_cg_steps, factor_cost = tuning.sparse_patience, _NEWTON_CG_STEPS, tuning.most_factor_cost
    if storage.copy_fits():
        steps = storage.affordable_steps()
        patience = min(patience, max(steps // _DIGITS_BEFORE_STALLING, tuning.float64_patience))
        cg_steps = min(cg_steps, _DIGITS * patience + steps)
        newton_cg_steps = min(newton_cg_steps, steps // _PRODUCTS_PER_NEWTON_CG_STEP)
        factor_cost = min(factor_cost, storage.dense_factor_cost())
    if method == "newton":
        stages = _with_reruns(Stage(partial(IterativeNewton, products=cg_steps), limit=_NEWTON_STEPS), reruns=2)
    else:
        stages = [*_with_reruns(Stage(Picard, patience=patience), reruns=2), *_iterative_check(cg_steps)]
    finish = Stage(partial(PreconditionedNewton, products=_PRECONDITIONED_STEPS), limit=_FINISHING_STEPS, group=1)
    stages += [_interior_point(0, factor_cost), *_follow_ups([finish] * 3)]
    if newton_cg_steps >= _FEWEST_NEWTON_CG_STEPS:
        stages += [*_newton_cg(newton_cg_steps), *_iterative_check(cg_steps)]
    return stages


def _checks(case: Case) -> list[Stage]:
    """Certify, by direct methods, the points that a first-order method has settled."""
    return _follow_ups(_pivoting() if case.dense and case.is_small() else [Stage(Newton, limit=_CHECKING_STEPS)] * 2)


def _iterative_check(products: int) -> list[Stage]:
    """The same by products alone, for the points that are too near to z for their residuals to show it."""
    return _follow_ups([Stage(partial(IterativeNewton, products=products), limit=_CHECKING_STEPS)] * 2)


def _cg_steps(case: Case) -> int:
    return min(_CG_STEPS_PER_GENERATOR * case.generators, _MOST_CG_STEPS)


def _follow_ups(stages: list[Stage]) -> list[Stage]:
    return [replace(stage, follow_up=True) for stage in stages]


def _with_reruns(stage: Stage, reruns: int) -> list[Stage]:
    """A rerun starts from a gradient recomputed from A, which makes it a refinement.

    It takes only the points that settled without a certificate, so one that is not needed costs nothing. There are more
    where a run gains fewer digits, as in float32, or where nothing stronger follows.
    """
    return [stage, *_follow_ups([stage] * reruns)]


def _pivoting() -> list[Stage]:
    return [Stage(ActiveSet), Stage(QRActiveSet)]


def _pivoting_first(case: Case) -> list[Stage]:
    """The first run leaves few points if any: those that need rescaling, careful rounding, or the QR method."""
    return [Stage(ActiveSet, opens=True), *_pivoting()] if case.needs_no_conversion() else _pivoting()


def _picard_while_quick(case: Case) -> list[Stage]:
    """Products are bound by memory, so a float32 copy of A halves their cost. It pays only if many are needed."""
    tuning = case.tuning
    patience = max(tuning.picard_patience, case.generators // tuning.generators_per_step)
    in_float32 = Stage(partial(Picard, narrow=True), patience=patience)
    return [
        Stage(Picard, patience=tuning.float64_patience),
        *_with_reruns(in_float32, reruns=4),
        *_iterative_check(_DIGITS * patience),
    ]


def _newton(case: Case) -> list[Stage]:
    """Newton's method, and behind it the methods that take the points whose faces do not settle."""
    if case.is_monotone():
        return [
            *_with_reruns(Stage(Newton, limit=_NEWTON_STEPS), reruns=2),
            *_newton_cg(_NEWTON_CG_STEPS),
            *_checks(case),
        ]
    if case.generators < case.tuning.interior_point_generators:
        return [*_with_reruns(Stage(Newton, limit=_NEWTON_STEPS), reruns=1), *_pivoting()]
    newton = _with_reruns(Stage(Newton, limit=_NEWTON_STEPS, group=1), reruns=2)
    return [*newton, _interior_point(case.generators // _GENERATORS_PER_WRONG_SIGN), *newton, *_pivoting()]


def _newton_cg(steps: int) -> list[Stage]:
    return _with_reruns(Stage(NewtonCG, limit=steps, patience=_NEWTON_CG_PATIENCE), reruns=2)


def _interior_point(wrong_signs: int, factor_cost: float = math.inf) -> Stage:
    start = partial(InteriorPoint, tolerated=wrong_signs, factor_cost=factor_cost)
    return Stage(start, limit=_INTERIOR_POINT_STEPS, scout=True, group=1)
