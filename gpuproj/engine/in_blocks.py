"""The stages for an A that stays in blocks and is not tall. Every product is a pass, so they count passes."""

from __future__ import annotations

import math
from functools import partial

from ..methods.base import Stage
from ..methods.working_set_in_blocks import WorkingSetInBlocks
from ..operators.blocked import BlockedOperator, is_wide
from ..problem.description import Problem
from . import parts, recipes
from .case import Case

# The client may hold a quarter of what A takes.
_PART_SHARE, _LEAST_PART_BYTES = 1 / 16, 1 << 23  # of that, for a working set; solving on it takes some copies
_ENTRIES_PER_CHUNK_ENTRY, _FEWEST_POINTS, _MOST_POINTS = 64, 4, 256  # a chunk has about sixteen arrays

_MEMBERS_PER_POINT = 256  # that a point is expected to add to a part which several share
_PATIENCE = 100  # Picard's steps for a digit; a Gaussian cone needs up to twenty
_NEWTON_CG_PRODUCTS, _PRODUCTS_WITH_TOTAL = 1000, 4000  # a problem that needs more had better have a factor


def _chunk_points(operator: BlockedOperator) -> int:
    points = operator.stored_bytes // (8 * _ENTRIES_PER_CHUNK_ENTRY * sum(operator.shape))
    return min(max(points, _FEWEST_POINTS), _MOST_POINTS)


def _working_sets(problem: Problem, operator: BlockedOperator) -> list[Stage]:
    """Points share their passes if their supports together leave the part small. If not, each has its own."""
    largest_part = operator.affordable_columns(_PART_SHARE, _LEAST_PART_BYTES)
    together = min(max(largest_part // _MEMBERS_PER_POINT, 1), len(problem.z))
    start = partial(WorkingSetInBlocks, solve_part=partial(parts.solve_part, problem), most_members=largest_part // 2)
    return [Stage(start, limit=parts.ROUNDS, group=points) for points in sorted({1, together}, reverse=True)]


def _stages(problem: Problem, case: Case, operator: BlockedOperator) -> list[Stage]:
    """If one task can hold A and its factors, that is what follows these."""
    products = math.inf if problem.max_iter else _PRODUCTS_WITH_TOTAL if case.has_total else _NEWTON_CG_PRODUCTS
    check = recipes.iterative_check(_NEWTON_CG_PRODUCTS)
    if problem.method == "picard":
        return [*recipes.first_order("picard"), *check]
    found = _working_sets(problem, operator) if is_wide(operator.blocks.shape) else []
    if not case.has_total:
        found += *recipes.by_products_alone(case, _PATIENCE, reruns=2), *check
    if case.has_total or not operator.fits_one_place():
        found += *recipes.newton_cg(products), *check
    return found


def stages_and_chunk_points(problem: Problem, case: Case) -> tuple[list[Stage], int]:
    assert isinstance(case.operator, BlockedOperator)
    return _stages(problem, case, case.operator), _chunk_points(case.operator)
