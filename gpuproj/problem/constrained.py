"""A chunk of a problem with linear constraints, at the caller's scale. A total is one more row of them."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from ..backends.types import EVERY, Array, Rows, rows_of
from ..operators.scaling import reciprocal
from . import lightness
from .blocks import Block, StoredBlock
from .region import Region

FAR = 1e15  # such a limit stands for infinity
_MEAN_PASSES, _BALANCING_PASSES = 20, 4  # each about halves the digits by which the columns of C differ


class Matrices:
    """Each array has a row for each point, or one for all."""

    def __init__(self, objective: Block, C: StoredBlock, lengths: Array, floor: Array | None) -> None:
        self.objective, self.C, self.backend = objective, C, C.backend
        """The objective's is A, or Q."""
        self.lengths = lengths
        """Those of the generators. One that is zero has a *flat* coefficient."""
        self.floor = floor
        """For a QP: the share of its diagonal that Q must gain to have a factor, as a column."""
        self.is_quadratic = floor is not None
        self.has_flats = not lengths.all()
        self.are_shared = len(lengths) == 1 and C.of(slice(0, 1)) is C

    def of(self, rows: Rows) -> Matrices:
        if self.are_shared or rows is EVERY:
            return self
        floor = None if self.floor is None else rows_of(self.floor, rows)
        return Matrices(self.objective.of(rows), cast(StoredBlock, self.C.of(rows)), rows_of(self.lengths, rows), floor)

    @functools.cached_property
    def C_sizes(self) -> StoredBlock:
        return self.C.mapped(abs)

    @functools.cached_property
    def C_squares(self) -> StoredBlock:
        return self.C.mapped(lambda entries: entries * entries)

    @functools.cached_property
    def objective_sizes(self) -> StoredBlock | None:
        return self.objective.mapped(abs) if isinstance(self.objective, StoredBlock) else None

    @functools.cached_property
    def row_squares(self) -> Array:
        """Those of A. A matrix-free one is probed."""
        if isinstance(self.objective, StoredBlock):
            return cast(StoredBlock, self.objective.T).column_squares()
        return cast(Array, self.objective.generators().on(self.backend).row_squares)

    def _row_factors(self, units: Array) -> Array:
        return reciprocal(self.backend, self.C_squares.times(units * units) ** 0.5)

    @functools.cached_property
    def units(self) -> Array:
        """The coefficients that give the generators unit length. Flat ones get those that balance the columns of C."""
        backend, xp, is_flat = self.backend, self.backend.xp, self.lengths == 0
        units = reciprocal(backend, self.lengths)
        if not self.has_flats:
            return units
        units = self._by_geometric_means(xp.log(units), is_flat)
        for _ in range(_BALANCING_PASSES):
            columns = units * self.C_squares.T.times(self._row_factors(units) ** 2) ** 0.5
            units = xp.where(is_flat, units * reciprocal(backend, columns) ** 0.5, units)
        return units

    def _by_geometric_means(self, logs: Array, is_flat: Array) -> Array:
        """Bring the nonzero entries of C near one. Unlike their norms, that undoes any units that the caller chose."""
        xp, curved = self.backend.xp, ~is_flat
        typical = logs.sum(axis=1, keepdims=True) / xp.maximum(curved.sum(axis=1, keepdims=True), 1)
        logs, pattern = xp.where(is_flat, typical, logs), self.C.mapped(lambda entries: 1.0 * (entries != 0))
        entry_logs = self.C_sizes.mapped(lambda sizes: np.log(sizes + (sizes == 0)))
        ones = xp.ones((1, self.C.shape[1])), xp.ones((1, self.C.shape[0]))
        row_sums, row_counts = entry_logs.times(ones[0]), xp.maximum(pattern.times(ones[0]), 1)
        column_sums, column_counts = entry_logs.T.times(ones[1]), pattern.T.times(ones[1])
        for _ in range(_MEAN_PASSES):
            of_rows = (row_sums + pattern.times(logs)) / row_counts
            logs = xp.where(
                is_flat & (column_counts > 0), (pattern.T.times(of_rows) - column_sums) / column_counts, logs
            )
        return xp.exp(logs)

    @functools.cached_property
    def row_factors(self) -> Array:
        """These give the rows of C unit length, for unit coefficients."""
        return self._row_factors(self.units)


class Posed(NamedTuple):
    """Some points, with all that states their problems."""

    matrices: Matrices
    z: Array
    """For a QP this is b."""
    linear: Array | None
    bounds: Region
    limits: Region
    """Those on Cx."""

    def of(self, rows: Rows) -> Posed:
        linear = None if self.linear is None else rows_of(self.linear, rows)
        return Posed(self.matrices.of(rows), self.z[rows], linear, self.bounds.of(rows), self.limits.of(rows))

    def directions(self) -> Posed:
        """Return the problem over the directions in which x can go on for ever."""
        k, n = self.matrices.C.shape
        return self._replace(bounds=self.bounds.directions(n), limits=self.limits.directions(k))

    def lightness(self) -> float:
        matrices = self.matrices
        if not (self.z.size and matrices.lengths.any()):
            return 1.0
        return lightness.of_lengths(
            matrices.backend, matrices.row_squares, matrices.lengths[matrices.lengths > 0], self.z
        )

    def limit_sizes(self, least: float) -> list[Array]:
        """Return those of the bounds and the limits, for unit generators. One that tells no scale counts as zero."""
        boxes = (self.bounds, 1 / self.matrices.units), (self.limits, self.matrices.row_factors)
        ends = [(abs(end), scale) for box, scale in boxes for end in (box.lower, box.upper)]
        return [self.bounds.xp.where((least < end) & (end < FAR), end, 0.0) * scale for end, scale in ends]

    def shortest(self) -> Array:
        """Return the shortest coefficients within the bounds."""
        return self.bounds.clip(self.bounds.xp.zeros((len(self.z), self.matrices.C.shape[1])))

    def gradient_at_zero(self) -> Array:
        if self.matrices.is_quadratic:
            return self.z
        gradient = self.matrices.objective.T.times(self.z)
        return self.bounds.xp.subtract(0.0 if self.linear is None else self.linear, gradient, out=gradient)

    def image_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """Return Ax - z, or for a QP Qx, and the gradient of the objective."""
        image = self.matrices.objective.times(x)
        if self.matrices.is_quadratic:
            return image, image + self.z
        image -= self.z
        gradient = self.matrices.objective.T.times(image)
        return image, gradient if self.linear is None else gradient + self.linear


@dataclass(slots=True)
class Standing:
    """The best that has been found for some points."""

    x: Array
    y: Array
    """The multipliers, or the proof that a point is infeasible."""
    image: Array
    residual: Array
    iterations: Array
    converged: Array
    infeasible: Array
    is_feasible: Array
    """If neither this nor the last is true, it is not known which holds."""
    may_fall: Array
    has_ray: Array

    @staticmethod
    def at_start(posed: Posed) -> Standing:
        xp, count = posed.bounds.xp, len(posed.z)
        y, residual = xp.zeros((count, posed.matrices.C.shape[0])), xp.full(count, float("inf"))
        flags = (xp.zeros(count, "bool") for _ in range(5))
        return Standing(
            xp.zeros((count, posed.matrices.C.shape[1])),
            y,
            xp.empty(posed.z.shape),
            residual,
            xp.zeros(count, "int64"),
            *flags,
        )
