"""A chunk of a QP on its way through the stages. Its points are b, and the image of x is Qx."""

from __future__ import annotations

from typing import cast

from ..backends.types import Array, Rows
from ..operators.base import Operator
from ..operators.gram import GramOperator
from .answers import Found
from .batch import Batch, Measurement
from .description import Chunk, Problem
from .judge import Judge
from .quadratic_judge import GramJudge
from .units import Units, forced_part


class QuadraticBatch(Batch):
    operator: GramOperator

    def __init__(self, problem: Problem, operator: Operator, chunk: Chunk) -> None:
        super().__init__(problem, operator, chunk._replace(terms=chunk.terms._replace(linear=chunk.z)))

    def _new_judge(self) -> Judge:
        return GramJudge(self.operator, self.problem.tol)

    def _to_unit_scale(self) -> None:
        sizes = forced_part(self.operator, self.given_terms, len(self.given))
        self.units = Units(self.operator, sizes, self.problem.side, self.problem.name)
        self.terms = self.units.terms(self.given_terms)

    def _slopes(self, rows: Rows) -> Array:
        """Return b at unit scale, which follows the form of Q."""
        return cast(Array, self.terms.linear)[rows]

    def measure(self, rows: Rows, x: Array) -> Measurement:
        backend, b, region, operator = (
            self.backend,
            self._slopes(rows),
            self.terms.region.of(rows),
            self.operator.of(rows),
        )
        product = operator.product(x)
        merit, gradient = backend.dots(x, product) / 2 + backend.dots(x, b), region.balanced(x, product + b)
        terms = operator.gradient_terms(x, b * region.is_free(x, gradient))
        return Measurement(product, gradient, terms, region.residual(x, gradient), merit)

    def right_side(self, rows: Array) -> Array:
        return -self._slopes(rows)


def export_coefficients(batch: Batch) -> Found:
    """They are measured afterwards, so one that has overflowed loses its certificate then."""
    xp, coefficients = batch.backend.xp, batch.coefficients(batch.x)
    if batch.units.extreme:
        coefficients = xp.where(xp.isfinite(coefficients), coefficients, 0.0)
    return Found(coefficients, batch.converged, batch.iterations)
