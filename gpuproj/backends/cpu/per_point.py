"""Shares the points of a per-point solver among the cores."""

from __future__ import annotations

from typing import Any, TypeVar, cast

from ..state import (
    Coefficients,
    FaceRule,
    PointAnswers,
    PointJob,
    PointMatrices,
    PointTerms,
    QRJob,
    QRRule,
    QuadraticJob,
    per_point_fields,
)
from ..types import Array, rows_of
from . import active_set as plain
from . import active_set_with_terms as with_terms
from . import qr_active_set as by_qr
from . import quadratic_active_set as quadratic
from .points import ready, share_points

Record = TypeVar("Record", PointTerms, PointMatrices, QuadraticJob, QRJob)

_POINT_OVERHEAD, _QR_POINT_OVERHEAD = 1e4, 1e3  # multiply-adds for a point, however small the cone


def _part(record: Record, rows: slice) -> Record:
    names = per_point_fields(cast(type, type(record)))
    arrays: dict[str, Any] = {name: ready(rows_of(getattr(record, name), rows)) for name in names}
    return record._replace(**arrays)


def _pivoting_cost(m: int, n: int) -> float:
    return _POINT_OVERHEAD + 4 * m * n + n * min(m, n) ** 2


def active_set(job: PointJob, rule: FaceRule, z: Array, answers: PointAnswers) -> None:
    def solve(rows: slice, stop: Array) -> None:
        plain.solve_points(job, rule, ready(z[rows]), PointAnswers(*(array[rows] for array in answers)), stop)

    share_points(solve, _pivoting_cost(z.shape[1], answers.x.shape[1]), z)


def active_set_with_terms(
    job: PointJob, rule: FaceRule, terms: PointTerms, own: PointMatrices, z: Array, answers: PointAnswers
) -> None:
    def solve(rows: slice, stop: Array) -> None:
        found = PointAnswers(*(array[rows] for array in answers))
        with_terms.solve_points(job, rule, _part(terms, rows), _part(own, rows), ready(z[rows]), found, stop)

    m, n = z.shape[1], answers.x.shape[1]
    share_points(solve, _pivoting_cost(m, n) + (0 if len(job.gram) else m * n * min(m, n)), z, own.matrix)


def quadratic_active_set(job: QuadraticJob, terms: PointTerms, answers: Coefficients) -> None:
    def solve(rows: slice, stop: Array) -> None:
        found = Coefficients(*(array[rows] for array in answers))
        quadratic.solve_points(_part(job, rows), _part(terms, rows), found, stop)

    n = answers.x.shape[1]
    share_points(solve, _pivoting_cost(n, n), answers.x)


def qr_active_set(job: QRJob, rule: QRRule, terms: PointTerms, z: Array, answers: Coefficients) -> None:
    def solve(rows: slice, stop: Array) -> None:
        found = Coefficients(*(array[rows] for array in answers))
        by_qr.solve_points(_part(job, rows), rule, _part(terms, rows), z[rows], found, stop)

    n, m = job.columns.shape[1:]
    share_points(solve, _QR_POINT_OVERHEAD + 3 * m * n * min(m, n), z)
