"""A chunk of points on its way through the methods."""

from __future__ import annotations

import functools
from typing import Any

from ..backends.base import Array
from ..operators.base import FaceSolver, Operator
from .judge import Judge

EVERY = slice(None)


class Batch:
    """Unit points z, with the best coefficients x found for each and what A says of them.

    `hint` is the last signed iterate. It may be a poor point, yet its signs tell the next method which face to try.
    """

    def __init__(self, operator: Operator, z: Array, judge: Judge) -> None:
        self.operator, self.backend, self.z, self.judge = operator, operator.backend, z, judge
        xp, k = self.backend.xp, len(z)
        self.x = xp.zeros((k, operator.shape[1]))
        self.image = xp.zeros(z.shape)
        self.gradient = operator.adjoint(z)
        xp.negative(self.gradient, out=self.gradient)
        self.distance = xp.sqrt(self.backend.squares(z, 1))
        self.residual = self.backend.kkt_residual(self.x, self.gradient)
        self.converged = judge.is_trivial(self.residual)
        self.iterations = xp.zeros(k, "int64")
        self.hint: Array | None = None

    @functools.cached_property
    def solve_faces(self) -> FaceSolver:
        return (self.operator.explicit() or self.operator).face_solver()

    def aim(self, rows: Array) -> Array:
        """Return the residuals at which a first-order method should come back for judgement."""
        return self.judge.aim(self.distance[rows])

    def measure(self, rows: Any, x: Array) -> tuple[Array, Array, Array, Array]:
        """Return the image, gradient, distance and KKT residual of coefficients, all computed from A."""
        z = self.z[rows]
        image, gradient = self.operator.image_and_gradient(x, z)
        distance = self.backend.xp.sqrt(self.backend.squares(image - z, 1))
        return image, gradient, distance, self.backend.kkt_residual(x, gradient)

    def submit(self, rows: Array, x: Array, exact: Array | None = None) -> None:
        """Judge new coefficients for some points and keep those that are certified or no worse.

        `exact` marks the points that a method solved on their exact face, by a test of its own.
        """
        xp = self.backend.xp
        where = EVERY if len(rows) == len(self.z) else rows
        image, gradient, distance, residual = self.measure(where, x)
        certified = self.judge.certify(x, distance, residual, exact)
        keep = certified | self.judge.is_no_worse(distance, self.distance[where])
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
