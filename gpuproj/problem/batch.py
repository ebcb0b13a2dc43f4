"""A chunk of points on its way through the methods, and the judge of their answers."""

from __future__ import annotations

import functools
from typing import Any

from ..backends.base import EPS, Array
from ..operators.base import FaceSolver, Operator

RESIDUAL_FLOOR = 2e-15
"""About what rounding leaves of the KKT residual."""
TOL_FLOOR = 1e-15
"""No method's own certificate is good for a smaller tolerance."""
SPECTRUM_UP_TO = 512
"""With so few generators, nothing is taken on trust: the least singular value or the exact face is found."""

_MAX_COSINE = 1e-8  # between z - point and the generators, where the least singular value is taken on trust

EVERY = slice(None)


class Batch:
    """Unit points z, with the best coefficients x found for each and what A says of them.

    `hint` is the last signed iterate. It may be a poor point, yet its signs tell the next method which face to try.
    """

    def __init__(self, operator: Operator, z: Array, tol: float) -> None:
        self.operator, self.backend, self.z, self.tol = operator, operator.backend, z, tol
        xp, k = self.backend.xp, len(z)
        self.x = xp.zeros((k, operator.shape[1]))
        self.image = xp.zeros(z.shape)
        self.gradient = operator.adjoint(z)
        xp.negative(self.gradient, out=self.gradient)
        self.distance = xp.sqrt(self.backend.squares(z, 1))
        self.residual = self.backend.kkt_residual(self.x, self.gradient)
        self.converged = self.residual == 0
        self.iterations = xp.zeros(k, "int64")
        self.hint: Array | None = None

    @functools.cached_property
    def solve_faces(self) -> FaceSolver:
        return (self.operator.explicit() or self.operator).face_solver()

    def _sigma(self) -> tuple[float, bool]:
        """Return a lower bound on the least singular value, and whether it is proved."""
        small = self.operator.explicit() if self.operator.shape[1] <= SPECTRUM_UP_TO else None
        if extremes := (small or self.operator).extremes():
            return extremes[0] ** 0.5, True
        return (0.0, True) if small else (self.operator.assumed_sigma, False)

    def aim(self, rows: Array) -> Array:
        """Return the residuals at which a first-order method should come back for judgement."""
        xp, (sigma, proved) = self.backend.xp, self._sigma()
        if proved:
            return xp.full(len(rows), max(self.tol * sigma / 10, RESIDUAL_FLOOR))
        # The distance will fall further, by an amount that is not yet known.
        return xp.maximum(xp.minimum(self.distance[rows] * (_MAX_COSINE / 30), self.tol * sigma / 3), RESIDUAL_FLOOR)

    def measure(self, rows: Any, x: Array) -> tuple[Array, Array, Array, Array]:
        """Return the image, gradient, distance and KKT residual of coefficients, all computed from A."""
        z = self.z[rows]
        image, gradient = self.operator.image_and_gradient(x, z)
        distance = self.backend.xp.sqrt(self.backend.squares(image - z, 1))
        return image, gradient, distance, self.backend.kkt_residual(x, gradient)

    def _certify(self, x: Array, distance: Array, residual: Array, exact: Array | None) -> Array:
        """The error is at most the distance, and at most the residual over the least singular value."""
        xp = self.backend.xp
        rounding = EPS * (1 + xp.sqrt(self.backend.squares(x, 1)))
        sigma, proved = self._sigma()
        if proved:
            certified = residual + EPS * distance <= self.tol * sigma
        else:
            certified = (residual <= self.tol * sigma) & (residual <= _MAX_COSINE * distance)
        certified |= distance + rounding <= self.tol / 2
        if exact is not None and self.tol >= TOL_FLOOR:
            plausible = 1000 * x.shape[1] * rounding + self.tol * x.shape[1] ** 0.5
            certified |= exact & (residual <= plausible)
        return certified

    def submit(self, rows: Array, x: Array, exact: Array | None = None) -> None:
        """Judge new coefficients for some points and keep those that are certified or no worse.

        `exact` marks the points that a method solved on their exact face, by a test of its own.
        """
        xp = self.backend.xp
        where = EVERY if len(rows) == len(self.z) else rows
        image, gradient, distance, residual = self.measure(where, x)
        certified = self._certify(x, distance, residual, exact)
        keep = certified | (distance <= self.distance[where] + 1e-14)
        found = {"x": x, "image": image, "gradient": gradient, "distance": distance, "residual": residual}
        found["converged"] = certified
        if not keep.all():
            chosen = xp.flatnonzero(keep)
            where, found = rows[chosen], {name: values[chosen] for name, values in found.items()}
        for name, values in found.items():
            if where is EVERY:
                setattr(self, name, values)
            else:
                getattr(self, name)[where] = values

    def guess(self, rows: Array) -> Array:
        """Return the signed iterate from which a method should start."""
        return -self.gradient[rows] if self.hint is None else self.hint[rows]

    def suggest(self, rows: Array, iterate: Array) -> None:
        if len(rows) == len(self.z):
            self.hint = iterate.astype("float64", copy=False)
            return
        if self.hint is None:
            self.hint = -self.gradient
        self.hint[rows] = iterate
