"""Which methods run, in which order. Each stage gets the points that those before it could not get certified."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from .._batch import SPECTRUM_UP_TO
from ..operators.base import FactoredOperator, Operator
from .active_set import ActiveSet, QRActiveSet
from .base import Stage
from .interior_point import InteriorPoint
from .newton import Newton
from .newton_cg import NewtonCG
from .picard import Picard
from .picard2 import Picard2

METHODS = ("auto", "picard", "picard2", "newton")

FEW_GENERATORS = 160
"""Up to here the per-point solver wins, except on a large batch in a well-conditioned cone."""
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


def _factoring_bytes(operator: Operator) -> int:
    """G and two matrices like it; or G, the unit generators and one working copy of them."""
    m, n = operator.shape
    return 8 * n * (n + 2 * max(m, n))


def _named(method: str, operator: Operator) -> list[Stage]:
    n, explicit = operator.shape[1], operator.explicit()
    if explicit and method != "picard" and not explicit.has_gram():
        advice = 'Try method="picard" or "auto", which can do without it.'
        operator.backend.require_memory(24 * n * n, f'method="{method}" factors a {n} x {n} matrix and', advice)
    if method == "newton":
        if not explicit:
            return [*_repeated(Stage(Newton, limit=50), 2), *_matrix_free_newton()]
        explicit.gram()
        return _safeguarded_newton(n)
    stages = _repeated(Stage(Picard), 3) if method == "picard" else [Stage(Picard2)]
    if explicit and n <= SPECTRUM_UP_TO:
        explicit.spectrum()
        return [*stages, *(replace(stage, follow_up=True) for stage in _exact())]
    return [*stages, *[Stage(Newton, limit=10, follow_up=True)] * 2]


def _batch(operator: FactoredOperator, points: int, single: bool) -> Plan:
    n = operator.shape[1]
    if n <= SPECTRUM_UP_TO or (n <= 2048 and points >= n // 2):
        least, most, _ = operator.spectrum()
        if most < _WELL_CONDITIONED * least:
            picard2 = partial(Picard2, dtype="float32" if single else "float64")
            return Plan([Stage(picard2, patience=30), *_safeguarded_newton(n)])
    elif operator.starting_shift() > 0.8:
        return Plan([*_repeated(Stage(Picard, patience=20), 2), *_safeguarded_newton(n)])
    if n <= FEW_GENERATORS:
        return Plan(_exact(), direct=True)
    scout = Stage(partial(Picard2, dtype="float32", first_review=8), limit=26, scout=True)
    return Plan([scout, *_safeguarded_newton(n)])


def _automatic(operator: Operator, points: int, single: bool) -> Plan:
    m, n = operator.shape
    dense = operator if isinstance(operator, FactoredOperator) else None
    if dense and (n <= FEW_GENERATORS or (m <= FEW_GENERATORS and n > 2 * m)):
        if 48 <= n <= m and points >= 4 * n:
            return _batch(dense, points, single)
        operator.backend.require_memory(24 * m * n, "The working copies of A")
        return Plan(_exact(), direct=True)

    explicit = operator.explicit() if dense or n <= SPECTRUM_UP_TO else None
    needed = _factoring_bytes(operator)
    if dense and needed > 1 << 26 and not dense.has_gram() and needed > operator.backend.free_bytes():
        return Plan([*_repeated(Stage(Picard, patience=300), 3), *_matrix_free_newton()], False)
    if explicit and 16 * points >= n:
        return _batch(explicit, points, single)
    if explicit and n <= SPECTRUM_UP_TO:
        return Plan([Stage(Picard, limit=10, scout=True), *_safeguarded_newton(n)])
    if dense:
        # Products are bound by memory, so a float32 copy of A halves their cost. It pays only if many are needed.
        narrow = _repeated(Stage(partial(Picard, narrow=True), patience=max(20, n // 60)), 4)
        return Plan([Stage(Picard, patience=4), *narrow, *_safeguarded_newton(n)])
    stronger = _safeguarded_newton(n) if operator.explicit() else _matrix_free_newton()
    return Plan([*_repeated(Stage(Picard, patience=300), 2), *stronger])


def choose(method: str, operator: Operator, points: int, single: bool, scipy_pivots: bool) -> Plan:
    """Plan the projection of this many points; `single` says that the answer is wanted in float32."""
    if scipy_pivots:
        return Plan([Stage(partial(QRActiveSet, scipy_pivots=True))])
    return _automatic(operator, points, single) if method == "auto" else Plan(_named(method, operator))
