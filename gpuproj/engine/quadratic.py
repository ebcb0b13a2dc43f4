"""What a QP needs around the stages: its idle variables, its own measurement, and a search for a ray."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..backends.base import EPS, SINGLE_EPS, Backend
from ..backends.fusion import fused
from ..backends.state import Box
from ..backends.types import Array
from ..operators.gram import GramOperator
from ..operators.scaling import reciprocal
from ..operators.semidefinite import Curvature
from ..problem import quadratic_judge as judge
from ..problem.answers import Answers, Found, QuadraticAnswers
from ..problem.description import Chunk, Problem
from ..problem.judge import lengths_of, tolerance
from ..problem.quadratic import precision_of
from ..problem.region import Region, box_region
from ..problem.terms import Terms

Stages = Callable[[Chunk], Found]


def without_variables(backend: Backend, points: int) -> QuadraticAnswers:
    xp = backend.xp
    x, gradient, objective, residual = (xp.zeros(shape) for shape in ((points, 0), (points, 0), points, points))
    counts, is_unbounded = xp.zeros(points, "int64"), xp.zeros(points, "bool")
    return QuadraticAnswers(x, ~is_unbounded, counts, objective, residual, gradient, is_unbounded)


class _Measured(NamedTuple):
    gradient: Array
    """Qx + b, at the caller's scale."""
    residual: Array
    is_swamped: Array
    may_fall: Array


@fused
def _verdicts(
    backend: Backend,
    box: Box | None,
    curvature: Curvature,
    x: Array,
    product: Array,
    linear: Array,
    gradient: Array,
    total_share: Array | None,
    slope_noise: float,
    tol: float,
) -> tuple[Array, Array, Array]:
    """Return the last three fields of a `_Measured`, at unit scale. The sum forces x to be `total_share` long."""
    xp, region = backend.xp, box_region(backend, box)
    is_free, has_slope = region.is_free(x, gradient), (linear != 0).any(axis=1)
    free_linear = xp.where(is_free, linear, 0.0)
    tame = reciprocal(backend, xp.maximum(abs(x), abs(free_linear)).max(axis=1))  # so that squares stay in range
    is_held, x = ~region.inside(x), x * tame[:, None]
    residual = lengths_of(backend, xp.where(is_free, gradient, 0.0) * tame[:, None])
    slopes, length = lengths_of(backend, free_linear * tame[:, None]), lengths_of(backend, x)
    terms = curvature.norm * length + slopes
    forced_square = backend.squares(xp.where(is_held, x, 0.0), 1)
    if total_share is not None:
        forced_square = forced_square + (total_share * tame) ** 2
    unseen = (residual + EPS * terms) * reciprocal(backend, length)
    objective_terms = (abs(backend.dots(x, product)) + backend.dots(abs(x), abs(linear))) * tame
    is_swamped = judge.qp_is_swamped(unseen, forced_square, length**2, objective_terms, tol) & has_slope
    may_fall = judge.qp_may_fall(residual, slopes, slope_noise)
    return residual * reciprocal(backend, terms), is_swamped & ~curvature.definite, may_fall & ~curvature.definite


class Quadratic:
    """Solves chunks of a QP. `stages` gives the coefficients, and says which pass the first half of the certificate."""

    def __init__(self, problem: Problem, operator: GramOperator) -> None:
        self._operator, self._backend, self._xp = operator, operator.backend, operator.backend.xp
        self._tol, self._single = problem.tol, problem.terms is not None and problem.terms.single
        precision = max(precision_of(problem.z), precision_of(problem.generators.matrix))
        self.slope_noise = judge.qp_slope_noise(precision, problem.tol)
        # A float32 Q shows its flat directions no better than that, whatever the type of b.
        is_coarse = precision_of(problem.generators.matrix) == SINGLE_EPS
        self._flat_tol = max(problem.tol, tolerance(None, single=True)) if is_coarse else problem.tol

    def answer(self, chunk: Chunk, stages: Stages, seeks_rays: bool = True) -> tuple[QuadraticAnswers, Array, Array]:
        """Return the answers, which of them need less padding in the scale, and which the stages settled.

        Without `seeks_rays`, a point from which b may fall along a flat direction is left without a certificate.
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
        x = self._representable(x)
        gradient, residual, is_swamped, may_fall = self._measure(chunk, x)
        is_unbounded, is_too_coarse = xp.zeros(len(b), "bool"), self._is_too_coarse(chunk, x)
        converged = judge.qp_is_certified(found.converged, residual, self._tol) & ~(is_too_coarse | is_swamped)
        if not seeks_rays:
            converged &= ~may_fall
        elif (may_fall | ~converged).any():
            if len(rows := xp.flatnonzero(may_fall & converged)):
                part = chunk.of(rows)
                directions = part.terms.region.directions_from(x[rows])
                converged[rows] = ~self._has_ray(part, directions, x[rows], gradient[rows], stages)
            if len(rows := xp.flatnonzero(~(converged | is_too_coarse | self._operator.curvature.definite))):
                is_unbounded[rows] = self._is_unbounded(chunk.of(rows), stages)
        if has_idle:
            best = region.clip(xp.where(b == 0, 0.0, -b * math.inf))
            is_unbounded |= (is_idle & xp.isinf(best)).any(axis=1)
            x, gradient = xp.where(is_idle, best, x), gradient + b * is_idle
        objective = self._backend.dots(x, gradient + b) / 2
        objective = xp.where(xp.isnan(objective), -math.inf, objective)  # its terms have overflowed
        answers = QuadraticAnswers(x, converged, found.iterations, objective, residual, gradient, is_unbounded)
        return answers, is_too_coarse, found.converged

    def from_root(self, chunk: Chunk, fit: Answers) -> QuadraticAnswers:
        """Take a fit by a square root of Q, which also gives the objective of a long x more digits than Q could."""
        backend, operator, x = self._backend, self._operator, self._representable(fit.coefficients)
        gradient, residual, *_ = self._measure(chunk, x)
        length = lengths_of(backend, x * operator.lengths / operator.scale)
        slope = lengths_of(backend, chunk.z * operator.scale)
        converged = judge.qp_is_certified(fit.converged, residual, self._tol)
        converged &= judge.qp_can_be_held(length, SINGLE_EPS if self._single else EPS, fit.distance, slope, self._tol)
        objective = fit.distance**2 / 2 + backend.dots(x, chunk.z)
        is_unbounded = self._xp.zeros(len(x), "bool")
        return QuadraticAnswers(x, converged, fit.iterations, objective, residual, gradient, is_unbounded)

    def _representable(self, x: Array) -> Array:
        return x.astype("float32").astype("float64") if self._single else x

    def _is_too_coarse(self, chunk: Chunk, coefficients: Array) -> Array:
        xp, operator, lengths = self._xp, self._operator, self._operator.lengths
        if not chunk.terms.region.has_total:
            return xp.zeros(len(coefficients), "bool")
        sizes = abs(coefficients / operator.scale)
        tame = reciprocal(self._backend, sizes.max(axis=1, keepdims=True))
        sizes, slopes = sizes * tame, abs(chunk.z * operator.scale) * tame
        return judge.qp_is_too_coarse(sizes, lengths, slopes)

    def _measure(self, chunk: Chunk, coefficients: Array) -> _Measured:
        backend, operator, scale = self._backend, self._operator, self._operator.scale
        region, x = chunk.terms.region.scaled(lambda x: x / scale, scale), coefficients / scale
        product, linear = operator.product(x), chunk.z * scale
        gradient = region.balanced(x, product + linear)
        by_sum = region.total / lengths_of(backend, region.summands) if region.has_total else None
        curvature = operator.curvature
        verdicts = _verdicts(
            backend, region.box, curvature, x, product, linear, gradient, by_sum, self.slope_noise, self._flat_tol
        )
        return _Measured(product / scale + chunk.z, *verdicts)

    def _is_unbounded(self, chunk: Chunk, stages: Stages) -> Array:
        """That depends only on the directions that are open for ever, so neither bounds nor a start can hide it."""
        directions = chunk.terms.region.directions(chunk.z.shape[1])
        if not (self._xp.isinf(directions.lower) | self._xp.isinf(directions.upper)).any():
            return self._xp.zeros(len(chunk.z), "bool")
        cone = Chunk(chunk.z, None, Terms(directions, None))
        x = stages(cone).coefficients
        return self._has_ray(cone, directions, x, self._measure(cone, x).gradient, stages)

    def _has_ray(self, chunk: Chunk, directions: Region, x: Array, gradient: Array, stages: Stages) -> Array:
        """A proximal step from x is the slope that is left over the floor, so it runs far along any ray."""
        backend, operator, region, b = self._backend, self._operator, chunk.terms.region, chunk.z
        xp, step = self._xp, stages(Chunk(gradient, None, Terms(directions, None))).coefficients
        linear, ray, unit_x = b * operator.scale, step / operator.scale, x / operator.scale
        ray *= reciprocal(backend, abs(ray).max(axis=1, keepdims=True))
        ray *= reciprocal(backend, backend.squares(ray, 1) ** 0.5)[:, None]
        curvature = backend.dots(ray, operator.product(ray))
        slopes = abs(linear * (region.inside(x) | (ray != 0))).max(axis=1)
        across = abs(unit_x - backend.dots(unit_x, ray)[:, None] * ray).max(axis=1)
        fall = -xp.maximum(backend.dots(ray, linear), backend.dots(ray, gradient * operator.scale))
        return judge.qp_is_ray(fall, self.slope_noise * slopes, across, curvature, operator.curvature.floor)
