"""Shares the points of a per-point solver among the cores."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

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
from . import threads

Record = TypeVar("Record", PointTerms, PointMatrices, QuadraticJob, QRJob)

_CONVERTED_AT_ONCE = 1 << 17  # entries, which then stay in cache until the kernel has read them
_POINT_OVERHEAD, _QR_POINT_OVERHEAD = 1e4, 1e3  # multiply-adds for a point, however small the cone


def _is_ready(array: Array) -> bool:
    """Kernels are compiled for one type and layout, and never a read-only one."""
    return array.dtype == np.float64 and array.flags.carray


def _ready(array: Array) -> Array:
    return array if _is_ready(array) else array.astype(np.float64, order="C")


def _part(record: Record, rows: slice) -> Record:
    names = per_point_fields(cast(type, type(record)))
    arrays: dict[str, Any] = {name: _ready(rows_of(getattr(record, name), rows)) for name in names}
    return record._replace(**arrays)


def _share(solve: Callable[[slice, Array], None], cost: float, *inputs: Array) -> None:
    """The first input has a row for each point. Those that need converting are taken a few points at a time."""
    points = len(inputs[0])
    converted = sum(array[0].size for array in inputs if len(array) == points and not _is_ready(array))
    height = max(1, _CONVERTED_AT_ONCE // converted) if converted else points

    def solve_part(part: slice, stop: Array) -> None:
        for start in range(part.start, part.stop, height):
            solve(slice(start, min(start + height, part.stop)), stop)

    threads.share(solve_part, points, cost)


def _pivoting_cost(m: int, n: int) -> float:
    return _POINT_OVERHEAD + 4 * m * n + n * min(m, n) ** 2


def active_set(job: PointJob, rule: FaceRule, z: Array, answers: PointAnswers) -> None:
    def solve(rows: slice, stop: Array) -> None:
        plain.solve_points(job, rule, _ready(z[rows]), PointAnswers(*(array[rows] for array in answers)), stop)

    _share(solve, _pivoting_cost(z.shape[1], answers.x.shape[1]), z)


def active_set_with_terms(
    job: PointJob, rule: FaceRule, terms: PointTerms, own: PointMatrices, z: Array, answers: PointAnswers
) -> None:
    def solve(rows: slice, stop: Array) -> None:
        found = PointAnswers(*(array[rows] for array in answers))
        with_terms.solve_points(job, rule, _part(terms, rows), _part(own, rows), _ready(z[rows]), found, stop)

    m, n = z.shape[1], answers.x.shape[1]
    _share(solve, _pivoting_cost(m, n) + (0 if len(job.gram) else m * n * min(m, n)), z, own.matrix)


def quadratic_active_set(job: QuadraticJob, terms: PointTerms, answers: Coefficients) -> None:
    def solve(rows: slice, stop: Array) -> None:
        found = Coefficients(*(array[rows] for array in answers))
        quadratic.solve_points(_part(job, rows), _part(terms, rows), found, stop)

    n = answers.x.shape[1]
    _share(solve, _pivoting_cost(n, n), answers.x)


def qr_active_set(job: QRJob, rule: QRRule, terms: PointTerms, z: Array, answers: Coefficients) -> None:
    def solve(rows: slice, stop: Array) -> None:
        found = Coefficients(*(array[rows] for array in answers))
        by_qr.solve_points(_part(job, rows), rule, _part(terms, rows), z[rows], found, stop)

    n, m = job.columns.shape[1:]
    _share(solve, _QR_POINT_OVERHEAD + 3 * m * n * min(m, n), z)
