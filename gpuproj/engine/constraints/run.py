"""Takes chunks of points through the dual form, where that suits, and those that are left through the lifted one."""

from __future__ import annotations

from ...backends.base import Backend
from ...backends.types import Array
from ...problem.answers import Answers, Found, QuadraticAnswers
from ...problem.constrained import Matrices, Posed, Standing
from ...problem.constrained_judge import ConstrainedJudge
from ...problem.description import Problem
from ...problem.judge import lengths_of
from ..observers import Observer
from . import dual
from .feasibility import settle_feasibility
from .inner import Setting
from .lifted import Lifted
from .posing import Loaded, Poser
from .powers import Powers

_SMALL_MATRICES = 1 << 17  # entries


class ConstrainedRun:
    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._problem, self._backend, self._poser = problem, backend, Poser(problem, backend)
        self._judge = ConstrainedJudge(backend, problem.tol, problem.dtype == "float32")
        self.chunk_points = self._poser.chunk_points
        self._dual: dual.Dual | None = None
        self._chosen_for: tuple[Matrices, bytes] | None = None

    def load(self, rows: slice) -> Loaded:
        return self._poser.pose(rows)

    def answer(self, rows: slice, loaded: Loaded, observer: Observer) -> Found:
        """In a small problem, the products are too short to share among threads, and the kernels want the cores."""
        posed, x0, powers = loaded
        (m, n), k = posed.matrices.objective.shape, posed.matrices.C.shape[0]
        with self._backend.setting_up(len(posed.z) * (m + k) * n if (m + k) * n <= _SMALL_MATRICES else 0):
            return self._export(rows, posed, powers, self._solve(posed, x0, observer))

    def _solve(self, posed: Posed, x0: Array | None, observer: Observer) -> Standing:
        backend = self._backend
        setting, standing = Setting(self._problem, backend, self._judge, observer), Standing.at_start(posed)
        form = self._dual_form(setting, posed)
        if form is not None:
            form.solve(posed, standing)
            if len(left := backend.false_rows(standing.converged)):
                settle_feasibility(setting, posed.of(left), standing, left)
        if len(left := backend.false_rows(standing.converged | standing.infeasible)):
            start = None if x0 is None else x0[left]
            Lifted(setting, posed.of(left), standing, left, start).solve(are_cleared=form is not None)
            if self._problem.is_quadratic and form is None:
                self._seek_rays(setting, posed, standing)
            elif not self._problem.is_quadratic and len(done := left[backend.true_rows(standing.converged[left])]):
                Lifted(setting, posed.of(done), standing, done, None).check()
        return standing

    def _seek_rays(self, setting: Setting, posed: Posed, standing: Standing) -> None:
        """A step towards a far bound can hide a ray. Over the directions alone, there is no such bound."""
        standing.is_feasible |= standing.converged
        is_open = standing.is_feasible & (standing.may_fall | ~standing.converged) & ~standing.has_ray
        if len(rows := self._backend.true_rows(is_open & setting.has_iterations_left(standing.iterations))):
            cone = posed.of(rows).directions()
            found = Standing.at_start(cone)
            Lifted(setting, cone, found, self._backend.xp.arange(len(rows)), None).solve(are_cleared=True)
            standing.has_ray[rows] = found.has_ray

    def _dual_form(self, setting: Setting, posed: Posed) -> dual.Dual | None:
        """The choice holds for the next chunk too, unless that has other matrices or bounds on other coefficients."""
        matrices, bounded = posed.matrices, dual.bounded_coefficients(posed)
        if self._chosen_for != (key := (matrices, bounded.tobytes())):
            inverse = dual.inverse_root(matrices)
            form = None if inverse is None else dual.Dual(setting, matrices, inverse, bounded)
            self._chosen_for, self._dual = key, form if form and form.suits(posed) else None
        return self._dual

    def _export(self, rows: slice, posed: Posed, powers: Powers, standing: Standing) -> Found:
        problem, backend, xp, x, image = self._problem, self._backend, self._backend.xp, standing.x, standing.image
        assert problem.terms is not None and problem.constraints is not None

        def times(values: Array, power: Array | int) -> Array:
            return values if powers.are_zero else xp.ldexp(values, power)

        if problem.terms.single or not (
            powers.are_zero and standing.converged.all()
        ):  # x may not be as it was measured
            x = times(x, powers.points - powers.columns).astype(problem.dtype).astype("float64")
            x = problem.terms.take(rows, backend).region.clip(x)
            standing.x = times(x, powers.columns - powers.points)
            image = posed.image_and_gradient(standing.x)[0]
            standing.converged &= xp.isfinite(x).all(axis=1)
        y = times(standing.y, powers.points - powers.rows)
        common = x, standing.converged, standing.iterations
        marks = {
            "multipliers": xp.ascontiguousarray(y[:, : problem.constraints.C.shape[0]]),
            "infeasible": standing.infeasible,
        }
        if not problem.is_quadratic:
            distance = times(lengths_of(backend, image[:, : problem.fitted_rows])[:, None], powers.points)[:, 0]
            return Answers(*common, distance, standing.residual, **marks)
        objective = times(backend.dots(standing.x, image / 2 + posed.z)[:, None], 2 * powers.points)[:, 0]
        gradient = times(image + posed.z, powers.columns + powers.points)
        is_unbounded = standing.has_ray & standing.is_feasible & ~standing.infeasible
        return QuadraticAnswers(*common, objective, standing.residual, gradient, is_unbounded, **marks)
