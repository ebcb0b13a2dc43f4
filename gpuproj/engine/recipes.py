"""The runs of stages from which plans are put together."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from ..backends.base import Backend
from ..methods.active_set import ActiveSet, QuadraticActiveSet, points_in_a_launch
from ..methods.base import PATIENCE, Stage
from ..methods.interior_point import SMALL_GAP, InteriorPoint
from ..methods.newton import IterativeNewton, MixedNewton, Newton, PreconditionedNewton, UnboundedNewton
from ..methods.newton_cg import NewtonCG
from ..methods.picard import Picard, PicardNearFace
from ..methods.picard2 import CorrectedPicard2, Picard2
from ..methods.qr import QRActiveSet
from ..operators.costs import LONG_RUN
from ..operators.damped import DampedOperator
from ..problem.description import Problem
from .case import Case, dense_work_entries
from .pace import CORRECTING_STEPS

# Limits on the steps of a stage. They only end a run that has gone astray, so they are the same on every device.
_NEWTON_STEPS = 50  # from any face; it needs about ten
_FINISHING_STEPS = 20  # of Newton, from the face that interior-point steps found
_CHECKING_STEPS = 10  # of Newton, from a point that is at rounding level already
_INTERIOR_POINT_STEPS = 60  # they need about twenty, whatever the conditioning
_NEWTON_CG_STEPS, _NEWTON_CG_PATIENCE = 5000, 100  # nothing stronger follows, so it gets long
_CG_STEPS_PER_GENERATOR, _MOST_CG_STEPS = 20, 20_000  # on a face; one would do without rounding
_PRECONDITIONED_STEPS = 1000  # it takes a few, and some more for each eigenvalue that the factor has lost
_PRODUCTS_PER_DIGIT_OF_NEWTON_CG, _LEAST_NEWTON_CG_PATIENCE = 50, 3
DIGITS = 10  # that such a solve may have to gain

_FINEST_GAP = 1e-15  # of interior-point steps, if their first run has misread an ill-conditioned or degenerate face

_SHOWS_THE_FACE = 1e-3  # of the first residual; only a few in a hundred generators are then in doubt
_GENERATORS_PER_WRONG_SIGN = 1000  # Newton mends a face that is this near in a step or two


def first_order(method: str) -> list[Stage]:
    if method == "picard":
        return with_reruns(Stage(Picard, persistent=True), reruns=3)
    return [Stage(Picard2, persistent=True)]


def checks(case: Case) -> list[Stage]:
    """Certify, by direct methods, the points that a first-order method has settled."""
    return _follow_ups(
        _pivoting(case) if case.dense and case.is_small() else [Stage(Newton, limit=_CHECKING_STEPS)] * 2
    )


def iterative_check(products: int) -> list[Stage]:
    """The same by products alone, for the points that are too near to z for their residuals to show it."""
    return _follow_ups([Stage(partial(IterativeNewton, products=products), limit=_CHECKING_STEPS)] * 2)


def cg_steps(case: Case) -> int:
    return min(_CG_STEPS_PER_GENERATOR * case.generators, _MOST_CG_STEPS)


def _follow_ups(stages: list[Stage]) -> list[Stage]:
    return [replace(stage, follow_up=True) for stage in stages]


def with_reruns(stage: Stage, reruns: int) -> list[Stage]:
    """A rerun starts from a gradient recomputed from A, which makes it a refinement.

    It takes only the points that settled without a certificate, so one that is not needed costs nothing. There are more
    where a run gains fewer digits, as in float32, or where nothing stronger follows.
    """
    return [stage, *_follow_ups([stage] * reruns)]


def _pivoting(case: Case) -> list[Stage]:
    """A QP has no A for the QR method to work on, so it gets a second run, with a new factor."""
    n = case.generators
    group = points_in_a_launch(case.tuning, n if case.is_quadratic else case.operator.shape[0], n)
    if case.is_quadratic:
        return [Stage(QuadraticActiveSet, group=max(group, case.tuning.filling_points))] * 2
    if case.has_uneven_sum() or group < case.tuning.filling_points:
        return [Stage(QRActiveSet)]
    return [Stage(ActiveSet, group=group), Stage(QRActiveSet)]


def pivoting_first(case: Case) -> list[Stage]:
    """The first run leaves few points if any: those that need rescaling, careful rounding, or the QR method."""
    stages = _pivoting(case)
    can_open = case.needs_no_conversion() and stages[0].start is not QRActiveSet
    return [replace(stages[0], opens=True), *stages] if can_open else stages


def pivoting_on_small_faces(case: Case) -> list[Stage]:
    most_members = case.largest_pivoted_face()
    group = points_in_a_launch(case.tuning, most_members, case.generators)
    if case.has_uneven_sum() or group < case.tuning.filling_points:
        return []
    return [Stage(partial(ActiveSet, most_members=most_members), group=group)]


def pivoting_if_room(case: Case) -> list[Stage]:
    """For an A with damping, whose rows this writes out."""
    m, n = case.operator.shape
    return _pivoting(case) if case.operator.backend.has_room(8 * dense_work_entries(m, n, pivoted=False)) else []


def pivoting_together(problem: Problem, group: int) -> list[Stage]:
    """For points whose matrices differ. An opening stage has nothing to show to a callback."""
    if problem.is_quadratic:
        return [Stage(QuadraticActiveSet, opens=True, group=group)]
    return [Stage(QRActiveSet)] if problem.callback else [Stage(ActiveSet, opens=True, group=group), Stage(QRActiveSet)]


def newton_together(backend: Backend, n: int) -> list[Stage]:
    """For points whose matrices differ and are too large for that."""
    return [*_newton_and_interior_point(backend, n), Stage(QRActiveSet)]


def by_products_alone(case: Case, patience: int, reruns: int) -> list[Stage]:
    """Picard does not keep to a sum. A step of Newton-CG stands for many of its steps, so it may not be worth a try."""
    if case.has_total:
        steps = patience // _PRODUCTS_PER_DIGIT_OF_NEWTON_CG
        return with_reruns(Stage(NewtonCG, patience=steps), reruns) if steps >= _LEAST_NEWTON_CG_PATIENCE else []
    return with_reruns(Stage(Picard, patience=patience), reruns)


def picard_while_quick(case: Case) -> list[Stage]:
    """A float32 copy of A, or G, makes the products cheaper. Either may pay only if many of them are needed."""
    patience = case.pace.picard_patience()
    check = iterative_check(DIGITS * patience)
    if case.has_total:
        stages = by_products_alone(case, patience, reruns=2)
        return stages and [*stages, *check]
    quick = with_reruns(Stage(partial(Picard, narrow=True), patience=case.tuning.quick_patience), reruns=2)
    method, gain = (PicardNearFace, _SHOWS_THE_FACE) if case.pace.repays_face() else (Picard, 0.0)
    first = Stage(partial(Picard, steps=LONG_RUN, narrow=True, gain=gain), patience=patience)
    rerun = Stage(partial(method, steps=LONG_RUN, narrow=True), patience=patience)
    return [*(quick if case.pace.repays_quick_run() else []), first, *_follow_ups([rerun] * 4), *check]


def _picard2_while_quick(case: Case) -> list[Stage]:
    pace = case.pace
    picard2 = partial(
        CorrectedPicard2,
        dtype=pace.picard2_dtype(),
        first_review=case.tuning.picard2_scout_review,
        most_steps_apart=pace.steps_between_anchors(),
    )
    return [Stage(picard2, patience=pace.picard2_patience()), *iterative_check(pace.checking_products())]


def picard2_then_newton(case: Case) -> list[Stage]:
    """Where Picard 2 stalls on a batch, Newton's faces may well not settle either."""
    first, *others = newton(case)
    return [*_picard2_while_quick(case), replace(first, trial=case.tuning.trial_points), *others]


def _mixed_newton() -> list[Stage]:
    return with_reruns(Stage(partial(MixedNewton, products=CORRECTING_STEPS), limit=_NEWTON_STEPS, group=1), reruns=3)


def without_float64_factors(case: Case) -> list[Stage]:
    """Nothing stronger follows, so Picard comes again at the end, for as long as it gains anything."""
    stages = picard_while_quick(case)
    if case.can_factor_in_float32():
        stages += [*(_picard2_while_quick(case) if case.pace.picard2_follows_picard() else []), *_mixed_newton()]
    return [*stages, *by_products_alone(case, PATIENCE, reruns=3), *iterative_check(cg_steps(case))]


def newton(case: Case) -> list[Stage]:
    """Newton's method, and behind it the methods that take the points whose faces do not settle."""
    if case.is_monotone():
        return [
            *with_reruns(Stage(Newton, limit=_NEWTON_STEPS), reruns=2),
            *newton_cg(),
            *checks(case),
        ]
    if isinstance(case.operator, DampedOperator):
        runs = with_reruns(Stage(Newton, limit=_NEWTON_STEPS), reruns=2)
        rough, fine = (
            replace(_interior_point(0, gap), group=case.operator.points_at_once()) for gap in (SMALL_GAP, _FINEST_GAP)
        )
        return [*runs, rough, *runs, fine, *runs]
    if case.generators < case.tuning.interior_point_generators:
        return [*with_reruns(Stage(Newton, limit=_NEWTON_STEPS), reruns=1), *_pivoting(case)]
    in_float64 = [*_newton_and_interior_point(case.operator.backend, case.generators), *_pivoting(case)]
    return in_float64 if case.pace.newton_dtype() == "float64" else [*_mixed_newton(), *in_float64]


def _newton_and_interior_point(backend: Backend, n: int) -> list[Stage]:
    # A point that is factored singly goes through its steps alone, so that each can reuse the last one's factor.
    is_single = n >= backend.tuning.one_by_one_generators
    runs = with_reruns(Stage(Newton, limit=_NEWTON_STEPS, group=1 if is_single else None), reruns=2)
    at_once = 1 if is_single else max(backend.room_for_factors() // (8 * n * n), 1)
    return [*runs, replace(_interior_point(n // _GENERATORS_PER_WRONG_SIGN), group=at_once), *runs]


def scouted_newton(case: Case, steps: int, trial: int = 0) -> list[Stage]:
    """Some steps of Picard 2 look for the face first. They need few digits."""
    picard2 = partial(Picard2, dtype="float32", first_review=case.tuning.picard2_scout_review)
    first, *others = newton(case)
    case.form_gram_for(case.pace.newton_dtype())
    return [Stage(picard2, limit=steps, scout=True), replace(first, trial=trial), *others]


def iterative_newton(products: int) -> list[Stage]:
    return with_reruns(Stage(partial(IterativeNewton, products=products), limit=_NEWTON_STEPS), reruns=2)


def by_sparse_factor(tries_newton: bool) -> list[Stage]:
    """The operator must have found its factor."""
    newton = Stage(partial(PreconditionedNewton, products=_PRECONDITIONED_STEPS), limit=_FINISHING_STEPS, group=1)
    runs = with_reruns(newton, reruns=2)
    unbounded = [replace(newton, start=partial(UnboundedNewton, products=_PRECONDITIONED_STEPS)), *runs[1:]]
    after_newton = [_interior_point(0), *runs, *unbounded, _interior_point(0, _FINEST_GAP), *runs]
    return [*runs, *after_newton] if tries_newton else after_newton


def newton_cg(products: float = math.inf) -> list[Stage]:
    start = partial(NewtonCG, products=products)
    return with_reruns(Stage(start, limit=_NEWTON_CG_STEPS, patience=_NEWTON_CG_PATIENCE), reruns=2)


def _interior_point(wrong_signs: int, small_gap: float = SMALL_GAP) -> Stage:
    start = partial(InteriorPoint, tolerated=wrong_signs, small_gap=small_gap)
    return Stage(start, limit=_INTERIOR_POINT_STEPS, scout=True, group=1)
