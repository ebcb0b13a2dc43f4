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
from .posing import Poser

_SMALL_MATRICES = 1 << 17  # entries


class ConstrainedRun:
    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._problem, self._backend, self._poser = problem, backend, Poser(problem, backend)
        self._judge = ConstrainedJudge(backend, problem.tol, problem.dtype == "float32")
        self.chunk_points = self._poser.chunk_points
        self._dual: dual.Dual | None = None
        self._chosen_for: tuple[Matrices, bytes] | None = None

    def load(self, rows: slice) -> tuple[Posed, Array | None]:
        return self._poser.pose(rows)

    def answer(self, rows: slice, loaded: tuple[Posed, Array | None], observer: Observer) -> Found:
        """In a small problem, the products are too short to share among threads, and the kernels want the cores."""
        (m, n), k = loaded[0].matrices.objective.shape, loaded[0].matrices.C.shape[0]
        with self._backend.setting_up(len(loaded[0].z) * (m + k) * n * ((m + k) * n <= _SMALL_MATRICES)):
            return self._answer(rows, *loaded, observer)

    def _answer(self, rows: slice, posed: Posed, x0: Array | None, observer: Observer) -> Found:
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
        return self._export(rows, posed, standing)

    def _seek_rays(self, setting: Setting, posed: Posed, standing: Standing) -> None:
        """A step towards a far bound can hide a ray. Over the directions alone, there is no such bound."""
        is_open = standing.is_feasible & ~(standing.converged | standing.has_ray)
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

    def _export(self, rows: slice, posed: Posed, standing: Standing) -> Found:
        problem, backend, x, image = self._problem, self._backend, standing.x, standing.image
        assert problem.terms is not None and problem.constraints is not None
        if problem.terms.single or not standing.converged.all():  # a point may never have been measured
            region = problem.terms.take(rows, backend).region
            x = region.clip(x.astype(problem.dtype).astype("float64"))
            image = posed.image_and_gradient(x)[0]
            standing.converged &= backend.xp.isfinite(x).all(axis=1)
        common = x, standing.converged, standing.iterations
        y = backend.xp.ascontiguousarray(standing.y[:, : problem.constraints.C.shape[0]])
        marks = {"multipliers": y, "infeasible": standing.infeasible}
        if problem.is_quadratic:
            objective = backend.dots(x, image / 2 + posed.z)
            is_unbounded = standing.has_ray & standing.is_feasible & ~standing.infeasible
            return QuadraticAnswers(*common, objective, standing.residual, image + posed.z, is_unbounded, **marks)
        distance = lengths_of(backend, image[:, : problem.fitted_rows])
        return Answers(*common, distance, standing.residual, **marks)
