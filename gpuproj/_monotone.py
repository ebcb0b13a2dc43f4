"""The monotone nonnegative cone. It is held as the dual of the paper's bidiagonal cone, and forms no matrix."""

from __future__ import annotations

from . import backends
from ._cones import Cone
from .backends.base import Array, Backend, Fields
from .engine.route import Job, Solver
from .inputs.options import check_count
from .operators.base import Operator
from .operators.bidiagonal import BidiagonalOperator
from .operators.scaling import reciprocal, tame
from .problem import judge
from .problem.generators import Generators
from .problem.units import Side


def _drops(sequence: Array) -> Array:
    """Return the coefficients of a monotone sequence: how far it falls after each entry."""
    drops = sequence.copy()
    drops[:, :-1] -= sequence[:, 1:]
    return drops


class _MonotoneSolver(Solver):
    """Pools adjacent violators for "auto", and runs the other methods on the bidiagonal cone."""

    def _prepare(self) -> int:
        self._pooling = self.job.options.method == "auto" and self.operator.shape[0] > 0
        if self._pooling:
            return max(self.backend.tuning.chunk_bytes // (8 * self.operator.shape[0]), 1)
        if self.job.side.swapped:
            self.tol = judge.summed_polar_tolerance(self.tol)
        return super()._prepare()

    def solve_chunk(self, z: Array, x0: Array | None, out: Fields, first: int) -> None:
        side = self.job.side
        if self._pooling:
            self._pool(self.backend.xp.ascontiguousarray(z, "float64"), out)
            return
        super().solve_chunk(z, x0, out, first)
        if side.swapped:  # Moreau's part is only near the cone; the sum of its coefficients is in it
            sums = self.backend.xp.cumsum(out.coefficients[:, ::-1], axis=1)[:, ::-1]
            out.point[...] = sums if side.negated else -sums
            out.polar[...] = z - out.point
            _, lengths, exponents = tame(self.backend, out.polar, 1, "z")
            out.distance[...] = lengths if exponents is None else self.backend.xp.ldexp(lengths, exponents)

    def _pool(self, z: Array, out: Fields) -> None:
        backend, xp, side = self.backend, self.backend.xp, self.job.side
        z, lengths, exponents = tame(backend, z, 1, self.job.name)
        w = z if side.negated else -z  # Moreau splits w into a monotone part and a part in the polar of that cone
        fit = backend.pool_violators(w, None, False)[0]
        xp.maximum(fit, 0, out=fit)
        drops, excess = _drops(fit), fit - w
        sums = xp.cumsum(excess, axis=1)
        if side.swapped:
            near, coefficients, far = fit, drops, excess
            sums /= xp.sqrt(xp.arange(1, z.shape[1] + 1, dtype="float64"))
            residual = backend.kkt_residual(drops, sums)
        else:
            near, coefficients, far = excess, xp.where(drops > 0, 0.0, xp.maximum(sums, 0)), fit
            gradient = self.operator.adjoint(self.operator.apply(coefficients / self.operator.scale) + w)
            residual = backend.kkt_residual(coefficients, gradient)
        xp.multiply(near, 1.0 if side.negated == side.swapped else -1.0, out=out.point)
        xp.subtract(z, out.point, out=out.polar)
        out.coefficients[...] = coefficients
        out.distance[...] = xp.sqrt(backend.squares(far, 1))
        out.residual[...] = residual * reciprocal(backend, lengths)
        out.converged[...] = judge.Judge(self.operator, self.tol).pooling_is_exact(out.residual)
        out.iterations[...] = 1
        if exponents is not None:
            for field in (out.point, out.polar, out.coefficients, out.distance[:, None]):
                field[...] = xp.ldexp(field, exponents[:, None])
            out.converged[...] &= xp.isfinite(out.coefficients).all(axis=1) & xp.isfinite(out.polar).all(axis=1)
        self.names = ["pava"]


class _MonotoneGenerators(Generators):
    def single(self) -> bool:
        return True  # the entries are exact in any precision, so z decides

    def work(self) -> float:
        return 0  # a linear-time solve costs no more than moving its data

    def _build(self, backend: Backend) -> Operator:
        return BidiagonalOperator(backend, self.shape[0])

    def solver(self, operator: Operator, job: Job) -> Solver:
        return _MonotoneSolver(operator, job)


class MonotoneCone(Cone):
    """The cone x[0] >= x[1] >= ... >= x[m - 1] >= 0, in O(m) memory.

    Generator j is one up to entry j and zero after it, so the coefficients of a point are its drops. `dual()` is the
    paper's cone, whose generators have 1 on the diagonal and -1 below it. `method="auto"` pools adjacent violators
    in linear time; "picard2" is the paper's method, at O(m) a step.

    Parameters
    ----------
    m : int
        The dimension.
    device : str, optional
        As for `Cone`.
    """

    _generators_type = _MonotoneGenerators

    def __init__(self, m: int, device: str | None = None) -> None:
        backends.check_device_name(device)
        m = check_count(m, "m")
        self._adopt(_MonotoneGenerators(None, (m, m)), device, Side(negated=True, swapped=True))
        self._generators.place(device)

    def __repr__(self) -> str:
        turns = {Side(): ".dual()", Side(True, False): ".polar()", Side(False, True): ".dual().polar()"}
        return f"MonotoneCone({self.shape[0]}){turns.get(self._side, '')}"
