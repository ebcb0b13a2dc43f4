"""Solves for a tall A in the span of its generators, so that A and the points are read as seldom as can be.

With G = R'R, a point z is replaced by inv(R') A'z and its distance from the span, and A by R over a row of zeros. That
keeps every length and angle that matters, and so the coefficients and the distance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ..backends.types import Array
from ..operators.base import Operator
from ..operators.dense import DenseOperator
from ..problem.answers import Answers
from ..problem.description import Chunk, Problem
from ..problem.judge import ReductionJudge
from ..problem.lightness import lightness

Solve = Callable[[Problem, Operator, Chunk], Answers]

_MOST_LEFT = 1 / 2  # of a chunk's points; if more must be solved against A itself, reducing them is a waste


class Reduction:
    def __init__(self, problem: Problem, operator: DenseOperator) -> None:
        self._problem, self._operator, self._backend = problem, operator, operator.backend
        self._pays = True

    def answer(self, chunk: Chunk, solve: Solve) -> Answers | None:
        """Return answers, of which only the certified ones are of use; or None if few would be."""
        problem, operator, backend = self._problem, self._operator, self._backend
        if not self._pays:
            return None
        judge = ReductionJudge(operator, lightness(operator, chunk.z), problem.tol, problem.single)
        if not judge.may_hold():
            return None
        z, lengths = operator.reduce(chunk.z)
        # On a plain cone, a point in the span is mostly in the cone. Bounds or a sum often keep it at a distance.
        is_hopeless = ~judge.holds(lengths, z[:, -1] if chunk.terms.is_plain else lengths, lengths)
        hopeless = int(is_hopeless.sum())
        if hopeless > _MOST_LEFT * len(z):
            self._pays = False
            return None
        if hopeless:  # they may not be finite
            z[backend.xp.flatnonzero(is_hopeless)] = 0
        reduced = replace(problem, z=z, weighting=None, wants_parts=False, tol=judge.tolerance)
        found = solve(reduced, operator.reduced(), chunk._replace(z=z))
        x = found.coefficients / operator.scale
        found.converged &= ~is_hopeless & judge.holds(lengths, found.distance, backend.xp.sqrt(backend.squares(x, 1)))
        if len(z) < len(problem.z):  # there are more chunks
            self._pays = int((~found.converged).sum()) <= _MOST_LEFT * len(z)
        if problem.wants_parts or problem.fitted_rows < chunk.z.shape[1]:
            self._measure(chunk.z, x, found)
        return found

    def _measure(self, z: Array, x: Array, found: Answers) -> None:
        backend, image = self._backend, self._operator.apply(x)
        rest = backend.xp.ascontiguousarray(z - image)
        if (rows := self._problem.fitted_rows) < z.shape[1]:
            found.distance = backend.xp.sqrt(backend.squares(rest[:, :rows], 1))
        if self._problem.wants_parts:
            found.point, found.polar = image, rest
