"""Runs the active-set solver on points that have terms or their own A. kernels/active_set_with_terms.cu is its twin."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..state import FaceRule, PointAnswers, PointJob, PointMatrices, PointTerms
from ..tuning import FEW_GENERATORS
from ..types import Array
from .active_set import Point, Verdict, solve, solve_by_inverse
from .from_inverse import ShortCut, invert
from .jit import allocator, compiled, helper
from .limits import Limits, is_warm, load_limits, load_start, new_limits, row_of, store_coefficients
from .own_columns import copy_columns, to_unit_length
from .pivoting import Work, new_work
from .vectors import length
from .whole_face import factor_whole, may_pay


class _Store(NamedTuple):
    """What one point needs, for its unit generators."""

    work: Work
    limits: Limits
    columns: Array
    scale: Array
    x: Array
    image: Array
    rest: Array
    inverse: Array
    whole: Array


@allocator
def _new_store(job: PointJob, terms: PointTerms, own: PointMatrices, m: int, n: int) -> _Store:
    columns = np.empty((n, m)) if len(own.matrix) else job.columns
    work, limits = new_work(m + min(len(terms.total), 1), n), new_limits(terms, n)
    few = len(job.gram) if n <= min(FEW_GENERATORS, job.max_steps) else 0
    tries_all = may_pay(terms, m) and not job.warm
    inverse, whole = np.empty((few + 1, few)), np.empty((len(job.gram) if tries_all else 0, n))
    return _Store(work, limits, columns, np.empty(n), np.empty(n), np.empty(m), np.empty(m), inverse, whole)


@helper
def _load_generators(own: PointMatrices, rule: FaceRule, p: int, store: _Store) -> float:
    """Fill the scale, the diagonal of G and the point's own generators. Return the lightness, or zero to decline."""
    if not len(own.matrix):
        for j in range(len(store.scale)):
            store.scale[j], store.work.room[j] = own.scale[0, j], own.diagonal[0, j]
        return rule.lightness
    factors = own.row_factors[row_of(own.row_factors, p)] if len(own.row_factors) else store.x[:0]
    damping = own.damping[row_of(own.damping, p)] if len(own.damping) else 0.0
    copy_columns(own.matrix[row_of(own.matrix, p)], factors, damping, store.columns)
    return to_unit_length(store.columns, rule.max_length, store.scale, store.work.room, store.rest)


@helper
def _changes_of_side(limits: Limits, start: Array, scale: Array, x: Array) -> int:
    """The short cut needs no start, and is quicker than using one. Count the pivots that would lead from it to x."""
    count = 0
    for j in range(len(x)):
        count += is_warm(limits, j, start[j] / scale[j]) != is_warm(limits, j, x[j])
    return count


@helper
def _solve_each(
    job: PointJob,
    rule: FaceRule,
    terms: PointTerms,
    own: PointMatrices,
    store: _Store,
    z: Array,
    answers: PointAnswers,
    stop: Array,
) -> None:
    scale, limits, x = store.scale, store.limits, store.x
    job = PointJob(store.columns, job.gram, scale if own.single else scale[:0], job.max_steps, job.warm)
    all_alike = max(len(terms.lower), len(terms.upper), len(terms.linear), len(terms.total), len(own.matrix) + 1) == 1
    sigma, wants_rest = 0.0, len(answers.rest) > 0 or own.rows < len(store.rest)
    whole = store.whole[: factor_whole(job.gram, own.diagonal[0], store.whole) if len(store.whole) else 0]
    for p in range(len(z)):
        verdict = Verdict(0.0, 0.0, False, 0)
        image, rest = (answers.image[p], answers.rest[p]) if len(answers.image) else (store.image, store.rest)
        lightness = _load_generators(own, rule, p, store)
        if lightness:
            if not (p and all_alike):
                load_limits(terms, p, scale, limits)
            point = Point(z[p], x, image, rest, lightness)
            if not p and store.inverse.size and len(store.work.factor) == len(x):
                sigma = invert(job.gram, store.work.room, limits, store.inverse)
            if sigma:
                verdict = solve_by_inverse(
                    job, rule, store.work, limits, point, ShortCut(store.inverse, sigma, wants_rest)
                )
            if verdict.certified and job.warm:
                changes = _changes_of_side(limits, answers.x[p], scale, x)
                verdict = Verdict(verdict.distance, verdict.residual, True, changes)
            if not verdict.certified:
                load_start(answers.x[p], job.warm, scale, x)
                verdict = solve(job, rule, store.work, limits, whole, point, stop)
            store_coefficients(terms, p, scale, limits, x, answers.x[p])
        elif not job.warm:
            for j in range(len(x)):
                answers.x[p, j] = 0.0
        answers.distance[p], answers.residual[p], answers.certified[p], answers.pivots[p] = verdict
        if own.rows < len(rest):
            answers.distance[p] = length(rest[: own.rows])


@compiled
def solve_points(
    job: PointJob, rule: FaceRule, terms: PointTerms, own: PointMatrices, z: Array, answers: PointAnswers, stop: Array
) -> None:
    store = _new_store(job, terms, own, z.shape[1], answers.x.shape[1])
    _solve_each(job, rule, terms, own, store, z, answers, stop)
