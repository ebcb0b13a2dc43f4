"""Solves least squares for one point: pivots on G, and refines against A. kernels/active_set.cuh is its twin."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..base import EPS
from ..state import FaceRule, PointAnswers, PointJob
from ..types import Array
from .from_inverse import ShortCut, guess, measure_by_gram
from .jit import compiled, helper
from .limits import Limits, feasible_pull, held_value, starting_size
from .pivoting import (
    Entry,
    Work,
    enter_start,
    grow,
    hold_all,
    kkt_residual,
    new_work,
    refine,
    restore_sum,
    settle,
)
from .products import dots
from .vectors import add_row, dot, length
from .whole_face import enter_all

_ROUNDS = 4  # of pivoting and then refining; each gains three digits or more, if the factor is believable
_LONGEST_RUN = 16  # of generators that enter between two solves on the face
_COLD_NOISE = 2  # until A has been consulted, `pull` has the rounding of its updates too
_CLEAR_DISTANCE = 1e-3  # of |z| + |x|; from here on, a distance that comes from G and b has about ten digits


class Point(NamedTuple):
    """A point, and where its answer goes."""

    z: Array
    x: Array
    image: Array
    """Ax."""
    rest: Array
    """z - Ax."""
    lightness: float
    """This takes the place of the rule's, since a point may have its own A."""


class Verdict(NamedTuple):
    distance: float
    residual: float
    certified: bool
    pivots: int


@helper
def _measure(columns: Array, work: Work, limits: Limits | None, size: int, point: Point) -> tuple[float, float]:
    """Recompute `image`, `rest` and `pull` from A. Return the distance and the KKT residual."""
    z, x, image, rest = point.z, point.x, point.image, point.rest
    m, used, count = len(z), work.face, size
    if limits is not None:  # a held coefficient need not be zero
        used, count = work.used, 0
        for j in range(len(x)):
            used[count] = j
            count += x[j] != 0
    for i in range(m):
        image[i] = 0.0
    for k in range(0, count, 2):
        first, second = used[k], used[min(k + 1, count - 1)]
        a, b = x[first], x[second] if k + 1 < count else 0.0
        for i in range(m):
            image[i] += a * columns[first, i] + b * columns[second, i]
    distance = 0.0
    for i in range(m):
        rest[i] = z[i] - image[i]
        distance += rest[i] * rest[i]
    dots(columns, rest, work.pull)
    return math.sqrt(distance), kkt_residual(work, limits, x, size)


@helper
def _pull_at_start(columns: Array, work: Work, limits: Limits | None, point: Point) -> None:
    """The held coefficients are mostly zero, which saves a product."""
    if limits is not None:  # noqa: SIM102 - Numba drops the branch only if this test stands alone
        if length(point.x) != 0:
            _measure(columns, work, limits, 0, point)
            return
    dots(columns, point.z, work.pull)
    if limits is not None:
        add_row(work.pull, -1.0, limits.linear)


@helper
def _round_to_single(x: Array, scale: Array, rule: FaceRule, norm: float) -> bool:
    """Round x so that x * scale fits float32. Return whether that leaves the point near enough."""
    drift = 0.0
    for j in range(len(x)):
        rounded = float(np.float32(x[j] * scale[j])) / scale[j]
        drift += abs(rounded - x[j])
        x[j] = rounded
    return drift <= rule.max_drift * norm and 1 / rule.max_single_length < norm < rule.max_single_length


@helper
def _decline(point: Point, limits: Limits | None, warm: bool, zero: bool) -> Verdict:
    """Answer a problem that is zero. Leave to the caller one that is not finite or needs rescaling."""
    z, x, image, rest = point.z, point.x, point.image, point.rest
    for i in range(len(z)):
        zero &= z[i] == 0
        image[i], rest[i] = 0.0, z[i]
    for j in range(len(x)):
        x[j] = x[j] if warm and not zero else held_value(limits, j, 0.0)
    return Verdict(0.0, 0.0, zero, 0)


@helper
def _may_gain(work: Work, limits: Limits | None, x: Array, j: int, noise: Entry) -> bool:
    gains_nothing = work.pull[j] ** 2 <= noise.gain**2 * (work.room[j] - noise.room)
    return not ((feasible_pull(limits, x, j, work.pull[j]) <= noise.pull) | gains_nothing)


@helper
def _nothing_pulls(work: Work, limits: Limits | None, x: Array, size: int, noise: Entry) -> bool:
    count = 0
    for j in range(len(x)):
        count += _may_gain(work, limits, x, j, noise)
    for k in range(size if count else 0):  # those on the face do not count
        count -= _may_gain(work, limits, x, work.face[k], noise)
    return count == 0


@helper
def _is_thin(work: Work, size: int, min_room: float) -> bool:
    is_thin = False
    for k in range(size):
        is_thin |= min_room * work.inverse_pivots[k] ** 2 > 1
    return is_thin


@helper
def solve(
    job: PointJob, rule: FaceRule, work: Work, limits: Limits | None, whole: Array, point: Point, stop: Array
) -> Verdict:
    """`work.room` must hold the diagonal of G. `whole` is the factor of all of G, or empty."""
    z, x, lightness = point.z, point.x, point.lightness
    norm, unforced, has_slope, has_box = length(z), True, False, False
    if limits is not None:
        forced, unforced = starting_size(limits)
        has_box = not len(limits.total) and length(limits.lower) != 0
        norm, has_slope = math.sqrt(norm**2 + forced**2), length(limits.linear) != 0
    if not 1 / rule.max_length < norm < rule.max_length:
        return _decline(point, limits, job.warm, unforced)
    for j in range(0 if job.warm else len(x)):
        x[j] = 0.0
    hold_all(work, limits, x)
    _pull_at_start(job.columns, work, limits, point)
    size, steps = enter_start(job, work, limits, x, rule.min_room, stop), 0
    if limits is not None:  # noqa: SIM102 - Numba drops the branch only if this test stands alone
        if 0 < len(whole) <= job.max_steps and not size:
            size = steps = enter_all(whole, work, limits, x)

    least = Entry(rule.min_room, _COLD_NOISE * rule.pull_noise * norm, rule.gain_noise * norm)
    hush = min(1.0, lightness / rule.drowning_lightness)
    certified, feasible, distance, residual, run = False, True, norm, 0.0, 1
    for attempt in range(_ROUNDS):
        while not stop[0]:
            smaller = settle(work, limits, x, size)
            # With bounds on both sides most generators may have to enter, so more do at once while none is turned back.
            run = min(4 * run, _LONGEST_RUN) if smaller == size and has_box else 1
            size, steps = smaller, min(steps + size - smaller, job.max_steps)
            while size < smaller + run and steps < job.max_steps and grow(job, work, limits, x, size, least):
                size, steps = size + 1, steps + 1
            if size == smaller:
                break
        if limits is not None:
            feasible = restore_sum(work, limits, x, size)
        distance, residual = _measure(job.columns, work, limits, size, point)
        move, change = refine(work, limits, x, size)

        # The judge's face_rule gives the argument for this test.
        magnitude, allowed = norm + length(x), rule.max_move * norm
        least = Entry(rule.min_passing_room, lightness * rule.pull_noise * distance, hush * rule.gain_noise * magnitude)
        only_rounding = move <= rule.gain_noise * magnitude and change <= rule.max_move * magnitude
        share = lightness if attempt or steps >= job.max_steps else lightness**2
        negligible = move <= (allowed if only_rounding and attempt else share * allowed)
        doubt = (1 - hush) * rule.pull_noise * change  # the refinement's own rounding, which may hide a light pull
        believable = change**2 <= rule.max_inverse * move**2 and not _is_thin(work, size, rule.min_room)
        optimal = believable and _nothing_pulls(
            work, limits, x, size, Entry(rule.min_room, least.pull - doubt, least.gain)
        )
        is_near = distance + EPS * magnitude <= lightness * allowed and not has_slope
        certified = feasible and ((optimal and negligible) or is_near)
        if certified or not believable or steps >= job.max_steps:
            break

    if len(job.single_scale):
        certified &= _round_to_single(x, job.single_scale, rule, norm)
        distance, residual = _measure(job.columns, work, limits, size, point)
    return Verdict(distance, residual / norm, certified, steps)


@helper
def solve_by_inverse(
    job: PointJob, rule: FaceRule, work: Work, limits: Limits, point: Point, short_cut: ShortCut
) -> Verdict:
    """Try the short cut. The error is at most the residual over sigma, and must be as small as a refinement's."""
    z, x, b = point.z, point.x, work.solution
    z_squared = dot(z, z)
    norm = math.sqrt(z_squared + starting_size(limits)[0] ** 2)
    dots(job.columns, z, b)
    size = guess(job.gram, short_cut.inverse, b, work, limits, x)
    if size < 0 or not 1 / rule.max_length < norm < rule.max_length:
        return Verdict(0.0, 0.0, False, 0)

    allowed, magnitude = point.lightness * rule.max_move * norm * short_cut.sigma, norm + length(x)
    distance, residual = measure_by_gram(job.gram, b, z_squared, work, limits, size, x)
    certified = residual + EPS * math.sqrt(job.columns.size) * magnitude <= allowed  # with the rounding in G and b
    if short_cut.wants_rest or not certified or distance < _CLEAR_DISTANCE * magnitude:
        distance, residual = _measure(job.columns, work, limits, size, point)
        certified = residual + EPS * (distance + length(x)) <= allowed
    if certified and len(job.single_scale):
        certified = _round_to_single(x, job.single_scale, rule, norm)
        distance, residual = _measure(job.columns, work, limits, size, point)
    return Verdict(distance, residual / norm, certified, len(x) - size)


@helper
def _solve_each(job: PointJob, rule: FaceRule, work: Work, z: Array, answers: PointAnswers, stop: Array) -> None:
    """If `image` and `rest` have only one row, every point uses that."""
    for i in range(len(z)):
        row = min(i, len(answers.image) - 1)
        point = Point(
            z[i],
            answers.x[i],
            answers.image[row],
            answers.rest[row],
            rule.lightness,
        )
        for j in range(len(work.room)):
            work.room[j] = 1.0
        verdict = solve(job, rule, work, None, job.gram[:0], point, stop)
        answers.distance[i], answers.residual[i], answers.certified[i], answers.pivots[i] = verdict


@compiled
def solve_points(job: PointJob, rule: FaceRule, z: Array, answers: PointAnswers, stop: Array) -> None:
    n, m = job.columns.shape
    x, image, rest, distance, residual, certified, pivots = answers
    if not len(image):
        image, rest = np.empty((1, m)), np.empty((1, m))
    answers = PointAnswers(x, image, rest, distance, residual, certified, pivots)
    _solve_each(job, rule, new_work(m, n), z, answers, stop)
