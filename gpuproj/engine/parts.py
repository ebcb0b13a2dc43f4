"""Solves the parts of a cone that a working set picks, each as a problem of its own."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from ..methods.base import Stage
from ..methods.working_set import WorkingSet
from ..operators.factored import FactoredOperator
from ..problem.answers import Answers
from ..problem.description import ITSELF, Chunk, Problem
from . import recipes
from .case import Case
from .observers import Observer
from .stages import FIT, through_stages

ROUNDS = 200
"""A working set needs about twenty, so this only ends a run that has gone astray."""


def solve_part(whole: Problem, part: FactoredOperator, chunk: Chunk, tol: float, allowed: int) -> Answers:
    """The points come at unit scale and with their weights, and only the coefficients are wanted back."""
    problem = replace(
        whole,
        side=ITSELF,
        z=chunk.z,
        weighting=None,
        wants_parts=False,
        single=False,
        tol=tol,
        max_iter=allowed,
        callback=None,
        progress=False,
    )
    case = Case(problem, part)
    if case.suits_pivoting():
        stages = recipes.pivoting_first(case)
    else:
        stages = recipes.scouted_newton(case, case.tuning.part_scout_steps)
    return through_stages(FIT, problem, part, chunk, stages, Observer(problem))


def working_set(problem: Problem, case: Case) -> Stage:
    solve, is_wide = partial(solve_part, problem), case.is_very_wide() or case.is_damped()
    start = partial(WorkingSet, solve_part=solve, is_wide=is_wide, most_members=case.largest_pivoted_face())
    return Stage(start, limit=ROUNDS, group=1)
