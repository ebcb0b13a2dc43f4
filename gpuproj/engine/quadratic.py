"""Solves a QP by projections onto the cone of a square root of Q."""

from __future__ import annotations

from dataclasses import replace

from ..backends.types import Array
from ..operators.scaling import reciprocal
from ..problem import judge
from ..problem.description import Problem
from ..problem.generators import DenseGenerators
from ..problem.quadratic import Quadratic, Root
from . import route
from .solution import Solution

_SWAMPED = 100  # the distance over the point's largest entry, from which x has lost digits to the multipliers
_MULTIPLIER_LEFT = 1e-6  # of the largest: enough to hold a coefficient at zero when the rest is taken out
_MOST_TAKINGS = 100  # enough to span the range of float64
_RETRIES = 2  # of a taking that proves invalid, because the answer before it had the wrong face
_PROXIMAL_STEPS = 50  # one or two do, unless some curvature is within a few times the floor


def _is_swamped(found: Solution) -> Array:
    assert found.point is not None
    return found.converged & (found.distance > _SWAMPED * abs(found.point).max(axis=1))


class _Projector:
    """Solves for the unit Q and b, in the caller's variables."""

    def __init__(self, Q: Quadratic, root: Root, problem: Problem) -> None:
        self._backend, self._root, self._lengths = Q.backend, root, Q.lengths
        self._problem = replace(problem, generators=DenseGenerators(root.generators * Q.lengths, root.generators.shape))

    def _project(self, b: Array, x0: Array | None) -> Solution:
        problem, self._problem = self._problem, replace(self._problem, progress=False)  # one bar is enough
        return route.solve(replace(problem, z=self._root.points(b), batch_shape=(len(b),), x0=x0))

    def solve(self, b: Array, x0: Array | None) -> Solution:
        """Solve as a projection, and again for the problems whose multipliers swamp their solution.

        A projection is accurate relative to z, which may be far longer than Rx. Taking most of the multipliers out of
        b shortens it, and leaves the solution alone provided that their coefficients stay at zero.
        """
        xp, matmul, R, found = self._backend.xp, self._backend.matmul, self._root.generators, self._project(b, x0)
        rows = xp.flatnonzero(_is_swamped(found) & (b < 0).any(axis=1))
        x, left = found.coefficients[rows], _MULTIPLIER_LEFT * abs(b[rows]).max(axis=1, keepdims=True)
        for taking in range(_MOST_TAKINGS):
            if not len(rows):
                break
            ceiling = left - matmul(matmul(x * self._lengths, R.T), R)  # the b at which a multiplier is `left`
            is_taken = (x == 0) & (b[rows] > ceiling)
            again = self._project(xp.where(is_taken, ceiling, b[rows]), x)
            valid = judge.qp_shift_is_valid(again.converged, again.coefficients, is_taken)
            found.coefficients[rows] = xp.where(valid[:, None], again.coefficients, found.coefficients[rows])
            left = xp.where(valid[:, None], _MULTIPLIER_LEFT * left, left)
            going = xp.flatnonzero(xp.where(valid, _is_swamped(again), again.converged & (taking < _RETRIES)))
            rows, x, left = rows[going], again.coefficients[going], left[going]
        return found

    def lift_floor(self, b: Array, found: Solution, noise: float) -> Array:
        """Take out of the solutions the floor's pull towards zero, by proximal steps. Return which have no end."""
        xp, root = self._backend.xp, self._root
        rows, falls = xp.flatnonzero(found.converged), xp.zeros(len(b), "bool")
        for _ in range(_PROXIMAL_STEPS):
            if not len(rows):
                break
            x = found.coefficients[rows]
            moved = self.solve(b[rows] - root.surplus(x * self._lengths), x)
            found.coefficients[rows], found.converged[rows] = moved.coefficients, moved.converged
            found.iterations[rows] += moved.iterations
            reached = moved.coefficients * self._lengths
            step = reached - x * self._lengths
            # Along a ray x soon outgrows the rest of the solution. If the slope is slight, only the step shows it.
            is_ray = self._is_ray(b[rows], reached, noise) | self._is_ray(b[rows], xp.maximum(step, 0), noise)
            slopes = moved.converged & judge.qp_still_slopes(b[rows], step, root.floor, noise)
            falls[rows] = slopes & is_ray
            rows = rows[xp.flatnonzero(slopes & ~falls[rows])]
        found.converged[rows] = False
        return falls

    def _is_ray(self, b: Array, direction: Array, noise: float) -> Array:
        backend, root = self._backend, self._root
        direction = direction * reciprocal(backend, direction.max(axis=1, keepdims=True))
        direction *= reciprocal(backend, backend.squares(direction, 1) ** 0.5)[:, None]
        return judge.qp_is_ray(b, direction, backend.matmul(direction, root.generators.T), root.floor, noise)


def solve(Q: Quadratic, problem: Problem, noise: float) -> tuple[Solution, Array]:
    """Return the solutions for the rows b of `problem.z`, and which are unbounded.

    `noise` is the share of b that may be rounding. The problem's own generators are not used.
    """
    b, found = problem.z * Q.scale, None
    is_unbounded = ((problem.z < 0) & (Q.lengths == 0)).any(axis=1)
    if curved := Q.root.without_flat_directions(b, noise):
        found = _Projector(Q, curved, problem).solve(b, problem.x0)
        assert found.point is not None
        if not judge.qp_needs_no_floor(found.coefficients * Q.lengths, found.point).all():
            found = None
    if found is None:
        projector = _Projector(Q, Q.root, problem)
        found = projector.solve(b, problem.x0)
        if Q.root.floor:
            is_unbounded |= projector.lift_floor(b, found, noise)
    found.coefficients *= (b < 0).any(axis=1, keepdims=True)  # otherwise x = 0 is a solution, and the rest is rounding
    return found, is_unbounded
