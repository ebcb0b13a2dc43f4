"""Which methods run, in which order. Each stage gets the points that those before it could not get certified."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..backends import CPU, home_of
from ..backends.base import Backend
from ..backends.cpu.points import is_ready
from ..methods.active_set import points_in_a_launch
from ..methods.base import Stage
from ..methods.picard import Picard
from ..methods.picard2 import Picard2
from ..methods.pooling import Pooling
from ..methods.qr import QRActiveSet
from ..operators.base import BYTES_PER_GRAM_ENTRY, Operator
from ..operators.factored import FactoredOperator
from ..problem.description import Problem
from ..problem.generators import BlockedGenerators, ImplicitGenerators
from ..problem.judge import SPECTRUM_UP_TO, is_attainable
from . import parts, recipes
from .by_products import FIRST_ORDER, ByProducts, Later
from .case import Case, has_small_faces
from .chunks import points_in_a_chunk, points_in_one_pass
from .storage import Storage

METHODS = ("auto", "picard", "picard2", "newton")
"""Those that users can name. `nnls` has two more."""
SCIPY_PIVOTS = "scipy"
"""Pivot as scipy.optimize.nnls does, so as to need no more iterations than it."""
NO_STEPS = "none"
"""Only measure x0."""

_TRIAL_POINTS = 4  # enough that one odd point does not decide for a batch
_UNCOPIED_ROWS = 16  # count as one towards the size of a chunk; they take no memory, but a progress bar must move


class Fallback(NamedTuple):
    """The points that A's own products leave uncertified go on to a dense copy of it, if that fits."""

    storage: Storage
    follow_up: bool
    """Only those that the method has settled go on, to be checked."""
    is_repeated: bool
    """As in `Round`. That holds only if a sparse factor has been found, since products alone get nowhere."""


class Plan(NamedTuple):
    stages: list[Stage]
    chunk_points: int
    fallback: Fallback | None
    reduces: bool = False
    """The points are first solved in the span of the generators. The stages get those that this leaves."""
    later: Later = ()
    """These come between the stages and the fallback."""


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
    case, method, fallback, reduces = Case(problem, operator), problem.method, None, False
    later: Later = ()
    if method == NO_STEPS or not (case.rows and case.generators and case.points):
        stages = []
    elif method == SCIPY_PIVOTS:
        stages = [Stage(partial(QRActiveSet, scipy_pivots=True))]
    elif isinstance(problem.generators, BlockedGenerators):
        from .in_blocks import stages_and_chunk_points  # other calls need not wait for this import

        return Plan(*stages_and_chunk_points(problem, case), None)
    elif isinstance(problem.generators, ImplicitGenerators) and not case.dense:
        storage = Storage(problem.generators, operator.backend, case.points)
        by_products = ByProducts(method, case, storage)
        stages, later = by_products.first(), by_products.later()
        if is_attainable(problem.tol):
            fallback = Fallback(storage, method in FIRST_ORDER, case.is_repeated)
    elif method == "auto":
        stages, reduces = _automatic(problem, case), case.suits_reduction()
    else:
        stages = _named(method, case)
    if case.is_damped() and method in ("auto", "newton") and is_attainable(problem.tol):
        later = (partial(recipes.pivoting_if_room, case),)
    chunk_points = _chunk_points(problem, case, reduces, any(stage.opens for stage in stages))
    return Plan(stages, _within_opening(chunk_points, stages), fallback, reduces, later)


def for_varying(problem: Problem, backend: Backend) -> Plan:
    """Return the stages for points whose matrices differ. If there are none, each point is solved alone."""
    generators, tuning, weighting = problem.generators, backend.tuning, problem.weighting
    m, n = generators.shape
    m += weighting.damping_rows if weighting else 0
    is_small = n <= SPECTRUM_UP_TO or has_small_faces(tuning, m, n)
    is_at_hand = not isinstance(generators, ImplicitGenerators) or Storage(generators, backend, 1).copy_is_small()
    is_at_hand &= not isinstance(generators, BlockedGenerators)
    group = points_in_a_launch(tuning, m, n)
    can_pivot = is_small and group >= tuning.filling_points
    can_factor = n < tuning.one_by_one_generators and tuning.factor_bytes and not problem.is_quadratic
    if not (problem.method == "auto" and m and n and is_at_hand and (can_pivot or can_factor)):
        return Plan([], 1, None)
    stages = recipes.pivoting_together(problem, group) if can_pivot else recipes.newton_together(backend, n)
    chunk_points = max(tuning.stack_chunk_bytes // (8 * (max(m, 0 if can_pivot else n) + 1) * (n + 1)), 1)
    return Plan(stages, _within_opening(chunk_points, stages), None)


def resume(problem: Problem, dense_copy: Operator, fallback: Fallback) -> list[Stage]:
    """Return the stages for points that are already under way. Picard has had its turn, on cheaper products."""
    if fallback.follow_up:
        return recipes.checks(Case(problem, dense_copy))
    return [stage for stage in choose(problem, dense_copy).stages if not (stage.opens or stage.runs(Picard))]


def _within_opening(chunk_points: int, stages: list[Stage]) -> int:
    """An opening stage takes a whole chunk at once."""
    return min([chunk_points, *(stage.group for stage in stages if stage.opens and stage.group)])


def _is_read_in_place(problem: Problem, backend: Backend) -> bool:
    is_at_hand = backend is home_of(problem.z) is CPU and isinstance(problem.z, CPU.xp.ndarray) and is_ready(problem.z)
    return is_at_hand and not (problem.wants_parts or problem.weighting)


def _chunk_points(problem: Problem, case: Case, reduces: bool, opens: bool) -> int:
    tuning, m, n = case.tuning, problem.generators.shape[0], case.generators
    if opens and _is_read_in_place(problem, case.operator.backend):
        return points_in_one_pass(tuning, m // _UNCOPIED_ROWS, n)
    if opens or reduces:
        return points_in_one_pass(tuning, m, n)
    points = points_in_a_chunk(tuning, m, n)
    least = min(case.generators // tuning.generators_per_point, tuning.least_chunk_points)
    if case.dense and points < least:  # a small last chunk would read A or G as often as a full one
        return math.ceil(max(case.points, 1) / max(round(case.points / least), 1))
    return points


def _automatic(problem: Problem, case: Case) -> list[Stage]:
    """A working set comes before the stages that would otherwise run, since it may leave its points to them."""
    if case.is_damped():
        return [*_while_faces_are_small(problem, case), *recipes.newton(case)]
    stages = _on_all_generators(case)
    if not case.suits_working_set():
        return stages
    opening = [stage for stage in stages if stage.opens and case.is_cheap_to_read()]
    return [*opening, parts.working_set(problem, case), *(stage for stage in stages if not stage.opens)]


def _while_faces_are_small(problem: Problem, case: Case) -> list[Stage]:
    """A weak ridge leaves the answer as sparse as it was. A few points show whether this one does."""
    if case.suits_working_set() and not case.is_cheap_to_read():
        stages = [parts.working_set(problem, case)]
    else:
        stages = recipes.pivoting_on_small_faces(case) if case.suits_pivoting() else []
    return [replace(stage, trial=_TRIAL_POINTS) for stage in stages]


def _on_all_generators(case: Case) -> list[Stage]:
    """The first row that fits decides. docs/methods.md has the same rows in the same order."""
    tuning = case.tuning
    if case.is_monotone():
        return [Stage(Pooling, opens=True)]
    if case.lacks_memory():
        return recipes.without_float64_factors(case)
    if case.suits_pivoting():
        return recipes.newton(case) if case.is_too_tall_to_copy() else recipes.pivoting_first(case)
    if case.has_few_points() and case.is_small():
        scout = [] if case.has_total else [Stage(Picard, limit=tuning.picard_scout_steps, scout=True)]
        return [*scout, *recipes.newton(case)]
    if case.has_few_points() and case.is_stiff:
        return recipes.newton(case)
    if case.has_few_points():
        picard = recipes.picard_while_quick(case)
        if case.pace.picard2_follows_picard():
            return [*picard, *recipes.picard2_then_newton(case)]
        return [*picard, *recipes.newton(case)] if picard else recipes.scouted_newton(case, tuning.part_scout_steps)
    if case.is_well_conditioned():
        picard2 = partial(Picard2, dtype="float32" if case.single else "float64")
        return [Stage(picard2, patience=tuning.picard2_patience), *recipes.newton(case)]
    if case.is_not_worth_scouting():
        return recipes.pivoting_first(case)
    if case.is_nearly_orthogonal():
        return [*recipes.picard_while_quick(case), *recipes.picard2_then_newton(case)]
    if not case.is_small():
        return recipes.picard2_then_newton(case)
    trial = tuning.trial_points if tuning.trial_points and case.has_poor_spectrum() else 0
    return recipes.scouted_newton(case, tuning.picard2_scout_steps, trial)


def _named(method: str, case: Case) -> list[Stage]:
    """The method that was asked for, and then whatever it takes to certify the points that it settles."""
    operator, n = case.operator, case.generators
    if isinstance(operator, FactoredOperator):
        if method != "picard" and not (operator.has_gram() or case.is_damped()):
            operator.backend.require_memory(
                BYTES_PER_GRAM_ENTRY * n * n,
                f'method="{method}" factors a {n} x {n} matrix and',
                'Try method="picard" or "auto", which can do without it.',
            )
        if method != "newton" and case.is_small():
            operator.spectrum()  # so that the judge can certify the method's own answer
    if method == "newton":
        return recipes.newton(case)
    if method == "picard" and case.dense and not case.is_small():  # it does without G, so its check must too
        return [*recipes.first_order(method), *recipes.iterative_check(recipes.cg_steps(case))]
    return [*recipes.first_order(method), *recipes.checks(case)]
