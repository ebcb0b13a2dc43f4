"""Which methods run, in which order. Each stage gets the points that those before it could not get certified."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..methods.active_set import ActiveSet, QRActiveSet
from ..methods.base import Stage
from ..methods.interior_point import InteriorPoint
from ..methods.newton import Newton
from ..methods.newton_cg import NewtonCG
from ..methods.picard import Picard
from ..methods.picard2 import Picard2
from ..operators.base import FactoredOperator, Operator
from ..problem.batch import SPECTRUM_UP_TO

METHODS = ("auto", "picard", "picard2", "newton")

# The thresholds were measured on a CPU; docs/methods.md lists them.
_SCOUT_FROM = 100  # generators
_SCOUTABLE = 0.06  # the geometric mean of G's eigenvalues above which a few steps of Picard 2 find the face
_INTERIOR_POINT_FROM = 800
_WELL_CONDITIONED = 30  # a condition number of G at which Picard 2 gains a digit in about six steps


class Plan(NamedTuple):
    stages: list[Stage]
    direct: bool = False
    """The per-point solver goes first and writes straight into the result."""


def _repeated(stage: Stage, times: int) -> list[Stage]:
    """A rerun starts from a gradient recomputed from A, which makes it a refinement."""
    return [stage, *[replace(stage, follow_up=True)] * times]


def _exact() -> list[Stage]:
    return [Stage(ActiveSet), Stage(QRActiveSet)]


def _safeguarded_newton(n: int) -> list[Stage]:
    if n < _INTERIOR_POINT_FROM:
        return [*_repeated(Stage(Newton, limit=50), 1), *_exact()]
    newton = _repeated(Stage(Newton, limit=50, group=1), 2)
    return [
        *newton,
        Stage(partial(InteriorPoint, tolerated=n // 1000), limit=60, scout=True, group=1),
        *newton,
        *_exact(),
    ]


def _matrix_free_newton() -> list[Stage]:
    """The interior-point steps run only where the operator finds a sparse factorisation."""
    finish = [Stage(Newton, limit=20, follow_up=True)] * 2
    iterative = _repeated(Stage(NewtonCG, limit=5000, patience=100), 2)
    return [Stage(InteriorPoint, limit=60, scout=True, group=1), *finish, *iterative, *finish]


def _named(method: str, operator: Operator) -> list[Stage]:
    n = operator.shape[1]
    explicit = operator.explicit() if method != "picard" or n <= SPECTRUM_UP_TO else None
    if explicit and method != "picard" and not explicit.has_gram():
        advice = 'Try method="picard" or "auto", which can do without it.'
        operator.backend.require_memory(24 * n * n, f'method="{method}" factors a {n} x {n} matrix and', advice)
    if method == "newton":
        if not explicit:
            return [*_repeated(Stage(Newton, limit=50), 2), *_matrix_free_newton()]
        return _safeguarded_newton(n)
    stages = _repeated(Stage(Picard, persistent=True), 3) if method == "picard" else [Stage(Picard2, persistent=True)]
    if explicit and n <= SPECTRUM_UP_TO:
        explicit.spectrum()
        return [*stages, *(replace(stage, follow_up=True) for stage in _exact())]
    return [*stages, *[Stage(Newton, limit=10, follow_up=True)] * 2]


def _per_point(operator: Operator) -> Plan:
    return Plan(_exact(), direct=isinstance(operator, FactoredOperator))


def _many_points(operator: Operator, explicit: FactoredOperator, points: int, single: bool) -> Plan:
    """G is worth forming, and a step of Picard 2 is one matrix product."""
    n = operator.shape[1]
    if n <= SPECTRUM_UP_TO or (n <= 2048 and points >= n // 2):
        least, most, typical = explicit.spectrum()
        if most < _WELL_CONDITIONED * least:
            picard2 = partial(Picard2, dtype="float32" if single else "float64")
            return Plan([Stage(picard2, patience=30), *_safeguarded_newton(n)])
        if n <= operator.backend.per_point_up_to and (typical < _SCOUTABLE or n < _SCOUT_FROM):
            return _per_point(operator)
    elif explicit.starting_shift() > 0.8:  # nearly orthogonal generators
        return Plan([*_repeated(Stage(Picard, patience=20), 2), *_safeguarded_newton(n)])
    scout = Stage(partial(Picard2, dtype="float32", first_review=8), limit=20, scout=True)
    return Plan([scout, *_safeguarded_newton(n)])


def _dense(operator: FactoredOperator, points: int, single: bool) -> Plan:
    backend, (m, n) = operator.backend, operator.shape
    many = points >= 32 and n >= 48 and points * n * n >= 3e6
    per_point = (n <= backend.per_point_up_to and not many) or (n > 1.5 * m and m <= 2 * backend.per_point_up_to)
    needed = 16 * m * n if per_point else 8 * n * (n + 2 * max(m, n))  # two copies of A, and perhaps G
    if needed > 1 << 26 and not operator.has_gram() and needed > backend.free_bytes():
        return Plan(_repeated(Stage(Picard), 3))
    if per_point:
        return _per_point(operator)
    if 16 * points >= n:
        return _many_points(operator, operator, points, single)
    if n <= SPECTRUM_UP_TO:
        return Plan([Stage(Picard, limit=12, scout=True), *_safeguarded_newton(n)])
    # Products are bound by memory, so a float32 copy of A halves their cost. It pays only if many are needed.
    narrow = _repeated(Stage(partial(Picard, narrow=True), patience=max(20, n // 60)), 4)
    return Plan([Stage(Picard, patience=4), *narrow, *_safeguarded_newton(n)])


def _automatic(operator: Operator, points: int, single: bool) -> Plan:
    if isinstance(operator, FactoredOperator):
        return _dense(operator, points, single)
    n = operator.shape[1]
    if n <= SPECTRUM_UP_TO and (explicit := operator.explicit()):
        return _many_points(operator, explicit, points, single) if points >= 32 else _per_point(operator)
    stronger = _safeguarded_newton(n) if operator.fits_explicitly else _matrix_free_newton()
    return Plan([*_repeated(Stage(Picard, patience=300), 2), *stronger])


def choose(method: str, operator: Operator, points: int, single: bool, scipy_pivots: bool) -> Plan:
    """Plan the projection of this many points; `single` says that the answer is wanted in float32."""
    if scipy_pivots:
        return Plan([Stage(partial(QRActiveSet, scipy_pivots=True))])
    return _automatic(operator, points, single) if method == "auto" else Plan(_named(method, operator))
