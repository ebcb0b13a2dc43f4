"""What a QP needs around the stages: its idle variables, its own measurement, and a search for a ray."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..backends.base import Backend
from ..backends.types import Array
from ..operators.gram import GramOperator
from ..operators.scaling import reciprocal
from ..problem import judge
from ..problem.answers import Found, QuadraticAnswers
from ..problem.description import Chunk, Problem
from ..problem.quadratic import precision_of
from ..problem.region import Region
from ..problem.terms import Terms

Stages = Callable[[Chunk], Found]


def without_variables(backend: Backend, points: int) -> QuadraticAnswers:
    xp = backend.xp
    x, gradient, objective, residual = (xp.zeros(shape) for shape in ((points, 0), (points, 0), points, points))
    counts, is_unbounded = xp.zeros(points, "int64"), xp.zeros(points, "bool")
    return QuadraticAnswers(x, ~is_unbounded, counts, objective, residual, gradient, is_unbounded)


class Quadratic:
    """Solves chunks of a QP. `stages` gives the coefficients, and says which of them the judge has passed."""

    def __init__(self, problem: Problem, operator: GramOperator) -> None:
        self._operator, self._backend, self._xp = operator, operator.backend, operator.backend.xp
        self._tol, self._single = problem.tol, problem.terms is not None and problem.terms.single
        precision = max(precision_of(problem.z), precision_of(problem.generators.matrix))
        self._noise = judge.qp_slope_noise(precision, problem.tol)

    def answer(self, chunk: Chunk, stages: Stages, seeks_rays: bool = True) -> tuple[QuadraticAnswers, Array]:
        """Return the answers, and which of them need less padding in the scale.

        Without `seeks_rays`, a point that may be unbounded is left without a certificate.
        """
        xp, b, region = self._xp, chunk.z, chunk.terms.region
        is_idle = ~self._operator.nonzero & (not region.has_total)
        if has_idle := bool(is_idle.any()):  # Q does not involve them, so b alone sends each to a bound
            lower, upper = (xp.where(is_idle, 0.0, bound) for bound in region.bounds(b.shape[1]))
            chunk = chunk._replace(z=b * ~is_idle, terms=Terms(Region(self._backend, lower, upper), None))
        found = stages(chunk)
        x = found.coefficients
        if not found.converged.all():  # the opening stage may have stopped on its way to the sum
            x = chunk.terms.region.feasible(x)
        if self._single:
            x = x.astype("float32").astype("float64")
        gradient, residual, is_doubtful = self._measure(chunk, x)
        is_unbounded, is_too_coarse = xp.zeros(len(b), "bool"), self._is_too_coarse(chunk, x)
        is_doubtful &= ~is_too_coarse
        converged = judge.qp_is_certified(found.converged, residual, self._tol) & ~is_too_coarse
        if not seeks_rays:
            converged &= ~is_doubtful
        elif is_doubtful.any():
            rows = xp.flatnonzero(is_doubtful)
            is_unbounded[rows] = self._has_ray(chunk.of(rows), x[rows], gradient[rows], stages)
        if has_idle:
            best = region.clip(xp.where(b == 0, 0.0, -b * math.inf))
            is_unbounded |= (is_idle & xp.isinf(best)).any(axis=1)
            x, gradient = xp.where(is_idle, best, x), gradient + b * is_idle
        objective = self._backend.dots(x, gradient + b) / 2
        objective = xp.where(xp.isnan(objective), -math.inf, objective)  # its terms have overflowed
        answers = QuadraticAnswers(x, converged, found.iterations, objective, residual, gradient, is_unbounded)
        return answers, is_too_coarse

    def _is_too_coarse(self, chunk: Chunk, coefficients: Array) -> Array:
        xp, operator, lengths = self._xp, self._operator, self._operator.lengths
        if not chunk.terms.region.has_total:
            return xp.zeros(len(coefficients), "bool")
        sizes = abs(coefficients / operator.scale)
        tame = reciprocal(self._backend, sizes.max(axis=1, keepdims=True))
        sizes, slopes = sizes * tame, abs(chunk.z * operator.scale) * tame
        return judge.qp_is_too_coarse(sizes, lengths, slopes)

    def _measure(self, chunk: Chunk, coefficients: Array) -> tuple[Array, Array, Array]:
        """Return Qx + b, the residual, and which problems may be unbounded."""
        backend, xp, operator, scale = self._backend, self._xp, self._operator, self._operator.scale
        region, x = chunk.terms.region.scaled(lambda x: x / scale, scale), coefficients / scale
        product, linear = operator.product(x), chunk.z * scale
        gradient = region.balanced(x, product + linear)
        is_free = region.is_free(x, gradient)
        gradient, linear = xp.where(is_free, gradient, 0.0), xp.where(is_free, linear, 0.0)
        tame = reciprocal(backend, xp.maximum(abs(x), abs(linear)).max(axis=1, keepdims=True))
        residual, slopes = (backend.squares(rows * tame, 1) ** 0.5 for rows in (gradient, linear))
        relative = residual * reciprocal(backend, operator.gradient_terms(x * tame, linear * tame))
        is_open = xp.isinf(region.lower + 0 * x) | xp.isinf(region.upper + 0 * x)
        may_run_off = is_open.any(axis=1) & ~operator.curvature.definite
        return (
            product / scale + chunk.z,
            relative,
            may_run_off & judge.qp_may_be_unbounded(residual, slopes, self._noise),
        )

    def _has_ray(self, chunk: Chunk, x: Array, gradient: Array, stages: Stages) -> Array:
        """A proximal step from x is the slope that is left over the floor, so it runs far along any ray."""
        backend, xp, operator, region, b = self._backend, self._xp, self._operator, chunk.terms.region, chunk.z
        step = stages(Chunk(gradient, None, Terms(region.directions(x.shape[1]), None))).coefficients
        linear, ray, unit_x = b * operator.scale, step / operator.scale, x / operator.scale
        ray *= reciprocal(backend, abs(ray).max(axis=1, keepdims=True))
        ray *= reciprocal(backend, backend.squares(ray, 1) ** 0.5)[:, None]
        curvature = backend.dots(ray, operator.product(ray))
        slopes = abs(linear * (region.inside(x) | (ray != 0))).max(axis=1)
        across = abs(unit_x - backend.dots(unit_x, ray)[:, None] * ray).max(axis=1)
        fall = -xp.maximum(backend.dots(ray, linear), backend.dots(ray, gradient * operator.scale))
        return judge.qp_is_ray(fall, self._noise * slopes, across, curvature, operator.curvature.floor)
