"""What a QP needs around the stages: its idle variables, its own measurement, and a search for a ray."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..backends.types import Array
from ..operators.gram import GramOperator
from ..operators.scaling import reciprocal
from ..problem import judge
from ..problem.answers import Answers
from ..problem.description import Chunk, Problem
from ..problem.quadratic import precision_of
from ..problem.region import Region
from ..problem.terms import Terms

Stages = Callable[[Chunk], Answers]


class Quadratic:
    """Solves chunks of a QP. `stages` gives the coefficients, and says which of them the judge has passed."""

    def __init__(self, problem: Problem, operator: GramOperator) -> None:
        self._operator, self._backend, self._xp = operator, operator.backend, operator.backend.xp
        self._tol, self._single = problem.tol, problem.terms is not None and problem.terms.single
        precision = max(precision_of(problem.z), precision_of(problem.generators.matrix))
        self._noise = judge.qp_slope_noise(precision, problem.tol)

    def answer(self, chunk: Chunk, stages: Stages, seeks_rays: bool = True) -> tuple[Answers, Array]:
        """Return the answers, and which of them need less padding in the scale.

        Without `seeks_rays`, a point that may be unbounded is left without a certificate.
        """
        xp, (region, b) = self._xp, chunk.terms
        assert b is not None
        is_idle = ~self._operator.nonzero & (not region.has_total)
        if has_idle := bool(is_idle.any()):  # Q does not involve them, so b alone sends each to a bound
            lower, upper = (xp.where(is_idle, 0.0, bound) for bound in region.bounds(b.shape[1]))
            chunk = chunk._replace(terms=Terms(Region(self._backend, lower, upper), b * ~is_idle))
        found = stages(chunk)
        if not found.converged.all():  # the opening stage may have stopped on its way to the sum
            found.coefficients = chunk.terms.region.feasible(found.coefficients)
        is_doubtful = self._measure(chunk.terms, found)
        is_unbounded, is_too_coarse = xp.zeros(len(b), "bool"), self._is_too_coarse(chunk.terms, found.coefficients)
        is_doubtful &= ~is_too_coarse
        found.converged &= ~is_too_coarse
        if not seeks_rays:
            found.converged &= ~is_doubtful
        elif is_doubtful.any():
            rows = xp.flatnonzero(is_doubtful)
            assert found.point is not None
            is_unbounded[rows] = self._has_ray(chunk.of(rows), found.coefficients[rows], found.point[rows], stages)
        if has_idle:
            best = region.clip(xp.where(b == 0, 0.0, -b * math.inf))
            is_unbounded |= (is_idle & xp.isinf(best)).any(axis=1)
            found.coefficients, found.point = xp.where(is_idle, best, found.coefficients), found.point + b * is_idle
        objective = self._backend.dots(found.coefficients, found.point + b) / 2
        found.distance = xp.where(is_unbounded, math.nan, xp.where(xp.isnan(objective), -math.inf, objective))
        return found, is_too_coarse

    def _is_too_coarse(self, terms: Terms, coefficients: Array) -> Array:
        xp, operator, lengths = self._xp, self._operator, self._operator.lengths
        if not terms.region.has_total:
            return xp.zeros(len(coefficients), "bool")
        sizes = abs(coefficients / operator.scale)
        tame = reciprocal(self._backend, sizes.max(axis=1, keepdims=True))
        sizes, slopes = sizes * tame, abs(terms.linear * operator.scale) * tame
        return judge.qp_is_too_coarse(sizes, lengths, slopes)

    def _measure(self, terms: Terms, found: Answers) -> Array:
        """Fill in Qx + b and the residual, for x as it will be returned. Return which problems may be unbounded."""
        backend, xp, operator, scale = self._backend, self._xp, self._operator, self._operator.scale
        assert terms.linear is not None
        if self._single:
            found.coefficients = found.coefficients.astype("float32").astype("float64")
        region, x = terms.region.scaled(lambda x: x / scale, scale), found.coefficients / scale
        product, linear = operator.image_and_gradient(x, x[:, :0])[1], terms.linear * scale
        found.point = product / scale + terms.linear
        gradient = region.balanced(x, product + linear)
        is_free = region.is_free(x, gradient)
        gradient, linear = xp.where(is_free, gradient, 0.0), xp.where(is_free, linear, 0.0)
        tame = reciprocal(backend, xp.maximum(abs(x), abs(linear)).max(axis=1, keepdims=True))
        residual, slopes = (backend.squares(rows * tame, 1) ** 0.5 for rows in (gradient, linear))
        found.residual = residual * reciprocal(backend, operator.gradient_terms(x * tame, linear * tame))
        found.converged = judge.qp_is_certified(found.converged, found.residual, self._tol)
        is_open = xp.isinf(region.lower + 0 * x) | xp.isinf(region.upper + 0 * x)
        may_run_off = is_open.any(axis=1) & ~operator.curvature.definite
        return may_run_off & judge.qp_may_be_unbounded(residual, slopes, self._noise)

    def _has_ray(self, chunk: Chunk, x: Array, gradient: Array, stages: Stages) -> Array:
        """A proximal step from x is the slope that is left over the floor, so it runs far along any ray."""
        backend, xp, operator, (region, b) = self._backend, self._xp, self._operator, chunk.terms
        assert b is not None
        step = stages(Chunk(chunk.z, None, Terms(region.directions(x.shape[1]), gradient))).coefficients
        linear, ray, unit_x = b * operator.scale, step / operator.scale, x / operator.scale
        ray *= reciprocal(backend, abs(ray).max(axis=1, keepdims=True))
        ray *= reciprocal(backend, backend.squares(ray, 1) ** 0.5)[:, None]
        curvature = backend.dots(ray, operator.image_and_gradient(ray, ray[:, :0])[1])
        slopes = abs(linear * (region.inside(x) | (ray != 0))).max(axis=1)
        across = abs(unit_x - backend.dots(unit_x, ray)[:, None] * ray).max(axis=1)
        fall = -xp.maximum(backend.dots(ray, linear), backend.dots(ray, gradient * operator.scale))
        return judge.qp_is_ray(fall, self._noise * slopes, across, curvature, operator.curvature.floor)
