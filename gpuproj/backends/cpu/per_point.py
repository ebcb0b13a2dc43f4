"""Shares the points of a per-point solver among the cores."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from ..state import (
    Coefficients,
    FitRule,
    PointAnswers,
    PointJob,
    PointMatrices,
    PointTerms,
    QRJob,
    QRRule,
    QuadraticJob,
    per_point_fields,
)
from ..types import EVERY, Array
from .compiled import kernels
from .points import ready, share_points

Record = TypeVar("Record", PointTerms, PointMatrices, QuadraticJob, QRJob)
Answers = TypeVar("Answers", PointAnswers, Coefficients)

_POINT_OVERHEAD, _LANE_OVERHEAD, _QR_POINT_OVERHEAD = 1e4, 1e3, 1e3  # multiply-adds, however small the cone


def _parts(record: Record, points: int) -> Callable[[slice], Record]:
    """Return a function that gives the record of some points. What they all share is converted only once."""

    def with_arrays(whole: Record, names: list[str], rows: slice) -> Record:
        arrays: dict[str, Any] = {name: ready(getattr(whole, name)[rows]) for name in names}
        return whole._replace(**arrays) if names else whole

    names = per_point_fields(cast(type, type(record)))
    own = [name for name in names if 1 < len(getattr(record, name)) == points]
    return functools.partial(with_arrays, with_arrays(record, [name for name in names if name not in own], EVERY), own)


def _part(answers: Answers, rows: slice) -> Answers:
    return type(answers)(*(array[rows] for array in answers))


def _pivoting_cost(m: int, n: int) -> float:
    return _POINT_OVERHEAD + 4 * m * n + n * min(m, n) ** 2


def active_set(
    job: PointJob, rule: FitRule, terms: PointTerms, own: PointMatrices, z: Array, answers: PointAnswers
) -> None:
    terms_of, matrices_of = _parts(terms, len(z)), _parts(own, len(z))

    def solve(rows: slice, stop: Array) -> None:
        kernels.active_set(job, rule, terms_of(rows), matrices_of(rows), ready(z[rows]), _part(answers, rows), stop)

    m, n = z.shape[1] - len(job.damping), answers.x.shape[1]
    if job.in_lanes:
        cost = _LANE_OVERHEAD + 2 * m * n + n**3
    else:
        cost = _pivoting_cost(m, n) + (0 if len(job.gram) else m * n * min(m, n))
    share_points(solve, cost, z, own.matrix)


def quadratic_active_set(job: QuadraticJob, terms: PointTerms, answers: Coefficients) -> None:
    points, n = answers.x.shape
    job_of, terms_of = _parts(job, points), _parts(terms, points)

    def solve(rows: slice, stop: Array) -> None:
        kernels.quadratic_active_set(job_of(rows), terms_of(rows), _part(answers, rows), stop)

    share_points(solve, _pivoting_cost(n, n), answers.x)


def qr_active_set(job: QRJob, rule: QRRule, terms: PointTerms, z: Array, answers: Coefficients) -> None:
    job_of, terms_of = _parts(job, len(z)), _parts(terms, len(z))

    def solve(rows: slice, stop: Array) -> None:
        kernels.qr_active_set(job_of(rows), rule, terms_of(rows), ready(z[rows]), _part(answers, rows), stop)

    n, m = job.columns.shape[1:]
    share_points(solve, _QR_POINT_OVERHEAD + 3 * m * n * min(m, n), z)
