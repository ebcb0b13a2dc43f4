"""Pooling adjacent violators, which projects onto the monotone cone and its three relatives in linear time."""

from __future__ import annotations

from ..backends.types import Array
from ..operators.scaling import reciprocal, tame
from ..problem.answers import Answers
from ..problem.batch import Batch
from .base import OneStepMethod


def _drops(sequence: Array) -> Array:
    """Return the coefficients of a monotone sequence: how far it falls after each entry."""
    drops = sequence.copy()
    drops[:, :-1] -= sequence[:, 1:]
    return drops


class Pooling(OneStepMethod):
    """It opens a plan and rescales only by powers of two, so an entry that is not pooled comes back exactly."""

    name = "pava"

    def __init__(self, batch: Batch, rows: Array) -> None:
        super().__init__(batch, rows)
        self._batch, self._side = batch, batch.problem.side
        z = self.xp.ascontiguousarray(batch.z, "float64")
        self._z, self._lengths, self._exponents = tame(self.backend, z, 1, batch.problem.name)

    def step(self, allowed: int) -> None:
        """Moreau's theorem splits w into a monotone `fit`, and minus an `excess` that is in the bidiagonal cone."""
        self._w = self._z if self._side.negated else -self._z
        self._fit = self.backend.pool_violators(self._w, None, False)[0]
        self.xp.maximum(self._fit, 0, out=self._fit)
        self._excess = self._fit - self._w
        self.pivots = self.xp.ones(len(self._z), "int64")

    def _on_monotone_cone(self) -> tuple[Array, Array]:
        """Return the coefficients of the fit, and their KKT residual. Generator j has length sqrt(j + 1)."""
        xp = self.xp
        drops, gradient = _drops(self._fit), xp.cumsum(self._excess, axis=1)
        lengths = xp.arange(1, drops.shape[1] + 1, dtype="float64")
        gradient /= xp.sqrt(lengths, out=lengths)
        return drops, self.backend.kkt_residual(drops, gradient)

    def _on_bidiagonal_cone(self) -> tuple[Array, Array]:
        """Return the coefficients of the excess, and their KKT residual."""
        xp, operator = self.xp, self._batch.operator
        sums = xp.where(_drops(self._fit) > 0, 0.0, xp.maximum(xp.cumsum(self._excess, axis=1), 0))
        gradient = operator.adjoint(operator.apply(sums / operator.scale) + self._w)
        return sums, self.backend.kkt_residual(sums, gradient)

    def answers(self) -> Answers:
        xp, side, problem, judge = self.xp, self._side, self._batch.problem, self._batch.judge
        coefficients, residual = self._on_monotone_cone() if side.swapped else self._on_bidiagonal_cone()
        residual *= reciprocal(self.backend, self._lengths)
        near, far = (self._fit, self._excess) if side.swapped else (self._excess, self._fit)
        distance = xp.sqrt(self.backend.squares(far, 1))
        answers = Answers(coefficients, judge.pooling_is_exact(residual), self.pivots, distance, residual)
        if problem.wants_parts:
            answers.point = near if side.negated == side.swapped else xp.negative(near, out=near)
            answers.polar = xp.subtract(self._z, answers.point, out=far)
        if self._exponents is not None:
            for rows in (*answers.vectors(), distance[:, None]):
                rows[...] = xp.ldexp(rows, self._exponents[:, None])
        if self._exponents is not None or problem.single:
            answers.converged &= judge.fits_type(answers)
        return answers
