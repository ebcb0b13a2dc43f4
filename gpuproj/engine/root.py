"""Solves a QP as least squares, by the QR method on a square root of Q. It is the last resort for a QP.

The root has no row for a direction in which Q is zero to within rounding. So x can go any way along it, and the slope
of b there is never lost in the rounding of Qx.
"""

from __future__ import annotations

from dataclasses import replace

from ..backends.base import Backend
from ..backends.types import Array
from ..methods.base import Stage
from ..methods.qr import QRActiveSet
from ..operators.dense import DenseOperator
from ..problem.answers import Answers
from ..problem.description import Chunk, Problem
from ..problem.quadratic import QuadraticGenerators
from .observers import Observer
from .stages import FIT, through_stages

_COPIES = 8  # of Q, that finding its eigenvectors and then pivoting on them take


def root_fits(backend: Backend, n: int) -> bool:
    return backend.has_room(8 * _COPIES * n * n)


class Root:
    def __init__(self, problem: Problem, generators: QuadraticGenerators, backend: Backend, slope_noise: float) -> None:
        xp, unit = backend.xp, generators.unpadded(backend)
        values, vectors = backend.eigenvectors(unit.matrices[0])
        values -= unit.floor
        is_curved = values > unit.floor / 2
        rows = slice(len(values) - max(int(is_curved.sum()), 1), None)
        root = xp.sqrt(values * is_curved)[rows, None] * vectors[rows] * (unit.lengths / unit.scale)
        self._operator = DenseOperator(backend, root)
        self._operator.row_squares = None  # its rows say nothing of any weights
        if generators.zeros_count:
            self._operator.count_zeros()
        self._problem, self._slope_noise = problem, slope_noise

    def solve(self, chunk: Chunk, observer: Observer) -> Answers:
        """The square of each answer's `distance` is x'Qx."""
        z: Array = self._operator.backend.xp.zeros((len(chunk.z), self._operator.shape[0]))
        fit = replace(self._problem, z=z, is_quadratic=False, wants_parts=False)
        stage = Stage(lambda batch, rows: QRActiveSet(batch, rows, slope_noise=self._slope_noise))
        as_fit = Chunk(z, None, chunk.terms._replace(linear=chunk.z), chunk.spent)
        return through_stages(FIT, fit, self._operator, as_fit, [stage], observer)
