"""Which methods run, in which order. Each stage gets the points that those before it could not get certified."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..methods.active_set import ActiveSet, QRActiveSet
from ..methods.base import Stage
from ..methods.interior_point import InteriorPoint
from ..methods.newton import IterativeNewton, Newton
from ..methods.newton_cg import NewtonCG
from ..methods.picard import Picard
from ..methods.picard2 import Picard2
from ..methods.pooling import Pooling
from ..operators.base import BYTES_PER_GRAM_ENTRY, Operator
from ..problem.description import Problem
from ..problem.judge import SPECTRUM_UP_TO
from .case import Case

METHODS = ("auto", "picard", "picard2", "newton")
"""Those that users can name. `nnls` has two more."""
SCIPY_PIVOTS = "scipy"
"""Pivot as scipy.optimize.nnls does, so as to need no more iterations than it."""
NO_STEPS = "none"
"""Only measure x0."""

# Limits on the steps of a stage. They only end a run that has gone astray, so they are the same on every device.
_NEWTON_STEPS = 50  # from any face; it needs about ten
_FINISHING_STEPS = 20  # of Newton, from the face that interior-point steps found
_CHECKING_STEPS = 10  # of Newton, from a point that is at rounding level already
_INTERIOR_POINT_STEPS = 60  # they need about twenty, whatever the conditioning
_NEWTON_CG_STEPS, _NEWTON_CG_PATIENCE = 5000, 100  # nothing stronger follows, so it gets long
_MOST_CG_STEPS = 20_000  # in one solve on a face
_DIGITS = 10  # that such a solve may have to gain

_GENERATORS_PER_WRONG_SIGN = 1000  # Newton mends a face that is this near in a step or two


class Plan(NamedTuple):
    stages: list[Stage]
    chunk_points: int


def choose(problem: Problem, operator: Operator) -> Plan:
    case = Case(problem, operator)
    if problem.method == NO_STEPS or not (case.rows and case.generators and case.points):
        stages = []
    elif problem.method == SCIPY_PIVOTS:
        stages = [Stage(partial(QRActiveSet, scipy_pivots=True))]
    else:
        stages = _automatic(case) if problem.method == "auto" else _named(problem.method, case)
    return Plan(stages, _chunk_points(case, stages))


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
    if case.has_only_products():
        return [*_with_reruns(Stage(Picard, patience=tuning.sparse_patience), reruns=2), *_newton(case)]
    if case.lacks_memory():
        return [*_with_reruns(Stage(Picard), reruns=3), *_check(_MOST_CG_STEPS)]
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
        return [*picard, *_check(_DIGITS * tuning.picard_patience), *_newton(case)]
    picard2 = partial(Picard2, dtype="float32", first_review=tuning.picard2_scout_review)
    return [Stage(picard2, limit=tuning.picard2_scout_steps, scout=True), *_newton(case)]


def _named(method: str, case: Case) -> list[Stage]:
    """The method that was asked for, and then whatever it takes to certify the points that it settles."""
    operator, n = case.operator, case.generators
    if method != "picard" and (explicit := operator.explicit()) and not explicit.has_gram():
        operator.backend.require_memory(
            BYTES_PER_GRAM_ENTRY * n * n,
            f'method="{method}" factors a {n} x {n} matrix and',
            'Try method="picard" or "auto", which can do without it.',
        )
    if method == "newton":
        first = (
            []
            if operator.fits_explicitly
            else _with_reruns(Stage(partial(IterativeNewton, products=_MOST_CG_STEPS), limit=_NEWTON_STEPS), reruns=2)
        )
        return [*first, *_newton(case)]
    if method == "picard":
        stages = _with_reruns(Stage(Picard, persistent=True), reruns=3)
    else:
        stages = [Stage(Picard2, persistent=True)]
    if n <= SPECTRUM_UP_TO and (explicit := operator.explicit()):
        explicit.spectrum()  # so that the judge can certify the method's own answer
        return [*stages, *_follow_ups(_pivoting())]
    return [*stages, *_check(_MOST_CG_STEPS)]


def _check(products: int) -> list[Stage]:
    """Certify the points that a first-order method has settled, but that are too near to z for it to show that."""
    return _follow_ups([Stage(partial(IterativeNewton, products=products), limit=_CHECKING_STEPS)] * 2)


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
        *_check(_DIGITS * patience),
    ]


def _newton(case: Case) -> list[Stage]:
    """Newton's method, and behind it the methods that take the points whose faces do not settle."""
    if not case.operator.fits_explicitly:
        return _newton_without_gram()
    if case.generators < case.tuning.interior_point_generators:
        return [*_with_reruns(Stage(Newton, limit=_NEWTON_STEPS), reruns=1), *_pivoting()]
    newton = _with_reruns(Stage(Newton, limit=_NEWTON_STEPS, group=1), reruns=2)
    return [*newton, _interior_point(case.generators // _GENERATORS_PER_WRONG_SIGN), *newton, *_pivoting()]


def _newton_without_gram() -> list[Stage]:
    """The interior-point steps run only where the operator finds a sparse factorisation."""
    finish = _follow_ups([Stage(Newton, limit=_FINISHING_STEPS)] * 2)
    iterative = _with_reruns(Stage(NewtonCG, limit=_NEWTON_CG_STEPS, patience=_NEWTON_CG_PATIENCE), reruns=2)
    return [_interior_point(wrong_signs=0), *finish, *iterative, *_check(_MOST_CG_STEPS)]


def _interior_point(wrong_signs: int) -> Stage:
    return Stage(partial(InteriorPoint, tolerated=wrong_signs), limit=_INTERIOR_POINT_STEPS, scout=True, group=1)
