"""Turns a symmetric semidefinite Q into generators: with Q = R'R and b = -R'z, the QP projects z onto the cone of R.

All that is decided here is decided for Q scaled to a unit diagonal, so the units of the variables do not matter.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

from ..backends.base import EPS, Backend
from ..backends.types import Array
from ..operators.scaling import reciprocal

_ASYMMETRY_NOISE = 1000  # roundings, which the products that built Q may leave
_MOST_ASYMMETRY = 1e-3  # more is taken for a mistake, however ill-conditioned Q is
_ZERO_EIGENVALUE = 4  # roundings of the greatest; a smaller eigenvalue counts as zero
_NEGATIVE_EIGENVALUE = 10  # roundings for each row; an eigenvalue is negative only beyond that
_ESTIMATE_MARGIN = 1000  # by which a few inverse iterations may overestimate the least eigenvalue
_INVERSE_ITERATIONS = 2
_FLOOR_OVER_ZERO = 4  # so that along a flat direction the floor is at least three quarters of the curvature


class Root(ABC):
    """`generators` is R for the unit Q, with a column for each variable."""

    generators: Array
    floor = 0.0
    """The curvature that was given to the flat directions of Q, if R'R is not Q itself."""

    @abstractmethod
    def points(self, b: Array) -> Array: ...

    def without_flat_directions(self, b: Array, negligible: float) -> Root | None:
        """Return a root that leaves them out, if there are any and no b slopes along them by a share that matters."""
        return None

    def surplus(self, x: Array) -> Array:
        """Return (R'R - Q) x for each row."""
        raise NotImplementedError


class CholeskyRoot(Root):
    def __init__(self, backend: Backend, factor: Array) -> None:
        self._backend, self._factor, self.generators = backend, factor, factor.T

    def points(self, b: Array) -> Array:
        return self._backend.triangular_solve(self._factor, -b)


class SpectralRoot(Root):
    """For a singular Q. Its flat directions get a curvature of a few roundings, so that every b has a point z."""

    def __init__(self, backend: Backend, values: Array, vectors: Array, flat: int, floor: float) -> None:
        """The eigenvectors are rows, and the first `flat` eigenvalues count as zero."""
        self._backend, self._values, self._vectors, self._flat, self.floor = backend, values, vectors, flat, floor
        self._lengths = backend.xp.sqrt(backend.xp.concatenate([backend.xp.full(flat, floor), values[flat:]]))
        self.generators = vectors * self._lengths[:, None]

    def points(self, b: Array) -> Array:
        return self._backend.matmul(b, self._vectors.T) / -self._lengths

    def without_flat_directions(self, b: Array, negligible: float) -> Root | None:
        """If Q = A'A and b = -A'z, no b does. Without the floor, G keeps its digits and the solve is quicker."""
        backend, flat = self._backend, self._flat
        b = b * reciprocal(backend, abs(b).max(axis=1, keepdims=True))
        slopes = backend.matmul(b, self._vectors[:flat].T)
        if (backend.squares(slopes, 1) > negligible**2 * backend.squares(b, 1)).any():
            return None
        return SpectralRoot(backend, self._values[flat:], self._vectors[flat:], flat=0, floor=0.0)

    def surplus(self, x: Array) -> Array:
        flat, matmul = self._vectors[: self._flat], self._backend.matmul
        return matmul(matmul(x, flat.T) * (self.floor - self._values[: self._flat]), flat)


class Quadratic:
    """A checked Q. `precision` is the rounding of the type in which it was given."""

    def __init__(self, backend: Backend, Q: Array, precision: float) -> None:
        self.backend, self._precision, xp = backend, precision, backend.xp
        self.matrix = xp.where(Q == Q.T, Q, Q / 2 + Q.T / 2)  # halving would round the very smallest numbers
        self.lengths = xp.sqrt(abs(Q.diagonal()))
        """The root of the diagonal."""
        self.scale = xp.where(self.lengths > 0, 1 / self.lengths, 0.0)
        """Its inverse, and zero for a variable that Q does not involve."""
        skew = abs(Q - self.matrix) * reciprocal(backend, self.lengths)
        skew *= reciprocal(backend, self.lengths)[:, None]
        self._asymmetry = 2 * float(skew.max())

        unit = xp.ascontiguousarray(self.matrix * self.scale * self.scale[:, None])
        unit.reshape(-1)[:: len(Q) + 1] += self.lengths == 0
        factor = backend.cholesky(unit.copy())
        factor = None if factor is None else xp.tril(factor)
        condition = None if factor is None else self._estimated_condition(unit, factor)
        if self._asymmetry > self._explained_asymmetry(condition):
            i, j = divmod(int(skew.argmax()), len(Q))
            raise ValueError(
                f"Q is not symmetric: Q[{i}, {j}] is {float(Q[i, j])} but Q[{j}, {i}] is {float(Q[j, i])}. For a QP, "
                "pass (Q + Q.T) / 2, which has the same objective, or fill in the other triangle if Q holds only one. "
                "An LCP with an asymmetric matrix is a different problem, which gpuproj does not solve."
            )
        if not xp.isfinite(unit).all() or ((self.lengths == 0) & (self.matrix != 0).any(axis=1)).any():
            raise _indefinite()
        if factor is not None and condition and condition * _ESTIMATE_MARGIN * _ZERO_EIGENVALUE * precision < 1:
            self.root: Root = CholeskyRoot(backend, factor)
        else:
            self.root = self._root_by_spectrum(unit, factor)

    def _estimated_condition(self, unit: Array, factor: Array) -> float:
        """A singular Q may have a Cholesky factor by luck, and its pivots need not show that."""
        backend, xp = self.backend, self.backend.xp
        vector = xp.sin(xp.arange(1.0, len(unit) + 1) ** 2)[None]  # which has no pattern that Q is likely to share
        for _ in range(_INVERSE_ITERATIONS):
            vector = backend.cholesky_solve(factor, vector / xp.sqrt(backend.squares(vector, 1)))
        return float(xp.sqrt(backend.squares(vector, 1))[0] * abs(unit).sum(axis=1).max())

    def _explained_asymmetry(self, condition: float | None) -> float:
        """An inverse is off by its condition number times the rounding. One that was a part of Q may not show in Q."""
        in_any_case = max(EPS**0.5, _ASYMMETRY_NOISE * self._precision)
        return max(in_any_case, min((condition or 0) * self._precision, _MOST_ASYMMETRY))

    def _root_by_spectrum(self, unit: Array, factor: Array | None) -> Root:
        values, vectors = self.backend.eigenvectors(unit)
        least, most = float(values[0]), float(values[-1])
        if least < -len(unit) * max(_NEGATIVE_EIGENVALUE * self._precision, self._asymmetry):
            raise _indefinite()
        zero = max(_ZERO_EIGENVALUE * self._precision * most, -2 * least)
        flat = int(self.backend.xp.count_nonzero(values <= zero))
        if factor is not None and not flat:
            return CholeskyRoot(self.backend, factor)
        return SpectralRoot(self.backend, values, vectors, flat, _FLOOR_OVER_ZERO * zero)


def _indefinite() -> ValueError:
    return ValueError("Q is indefinite: it has a negative eigenvalue, but must be positive semidefinite")
