"""Launches the solvers that take each point to the end. Those that may run long stop now and then, and go on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import cupy
import numpy as np

from ..base import Backend
from ..state import (
    Coefficients,
    FitRule,
    PointAnswers,
    PointJob,
    PointMatrices,
    PointTerms,
    QRJob,
    QRRule,
    QuadraticJob,
)
from ..types import Array
from .launch import MAX_SHARED, MAX_THREADS, block_size, prepared

_WORKSPACE_BYTES, _SHARE_FOR_WORKSPACE = 1 << 28, 1 / 2
_ROWS_PER_THREAD = 16  # so that a tall cone with few generators still gets more than one warp
# A cone this small would leave most of a warp idle, so each thread takes a point.
_SOLO_GENERATORS, _SOLO_DIMENSION, _SOLO_THREADS = 8, 32, 128
_PLAIN_VECTORS, _VECTORS_WITH_TERMS = 7, 13  # of length n, that kernels/solvers/pivoting.h lays out beside the factor

_PROGRESS_BYTES = 128  # for the struct in which a block keeps its place
_PIECE_OVERHEAD = 1 << 16  # the barriers in a piece of work take as long as this many multiply-adds
_HELPER_COLUMNS = 8  # as in kernels/cuda/qr_passes.cuh
_SHARED_PASSES_BETWEEN_LOOKS = 32


class _Teams(NamedTuple):
    """How a solver on the Gram matrix is laid out. A team is a thread or a block."""

    blocks: int
    threads: int
    sizes: tuple[int, int, np.int32, int]
    define: str = "REAL=double"
    shared: int = 0
    spill: Array | None = None
    """Where the teams work, if that is in global memory."""

    def prepare(self, kernel: str, *arguments: object) -> Callable[[], None]:
        arguments = *arguments, *self.sizes, self.spill
        return prepared(kernel, kernel, self.blocks, self.threads, *arguments, define=self.define, shared=self.shared)


class _Pauses(NamedTuple):
    """The arguments with which a kernel stops after some pieces of work, and goes on in the next launch."""

    progress: Array | None
    is_busy: Array | None
    pieces: int

    def run(self, launches: Sequence[Callable[[], None]]) -> None:
        while True:
            for launch in launches:
                launch()
            if self.is_busy is None or not self.is_busy.any():
                return


_NO_PAUSES = _Pauses(None, None, 1)


class PerPointSolvers:
    def __init__(self, backend: Backend, resident_blocks: int) -> None:
        self._backend, self.resident_blocks = backend, resident_blocks

    def _workspace(self, points: int, doubles: int) -> Array:
        """Return a row of global memory for each of as many blocks as it pays to run at once."""
        wanted = min(8 * doubles * min(points, self.resident_blocks), _WORKSPACE_BYTES)
        blocks = max(1, self._backend.affordable(wanted, _SHARE_FOR_WORKSPACE) // (8 * doubles))
        return self._backend.large((blocks, doubles), "float64")

    def _teams(self, points: int, m: int, n: int, doubles: int) -> _Teams:
        """Each team needs `doubles` of memory."""
        sizes, threads = (points, m, np.int32(n), doubles), block_size(max(n, m // _ROWS_PER_THREAD))
        if n <= _SOLO_GENERATORS and m <= _SOLO_DIMENSION:
            return _Teams(-(-points // _SOLO_THREADS), _SOLO_THREADS, sizes, define="SOLO")
        if 8 * doubles <= MAX_SHARED:
            return _Teams(points, threads, sizes, shared=8 * doubles)
        spill = self._workspace(points, doubles)
        return _Teams(len(spill), threads, sizes, spill=spill)

    def _pauses(self, blocks: int, piece_work: int) -> _Pauses:
        tuning = self._backend.tuning
        pieces = tuning.launch_work // (max(blocks, tuning.filling_points) * (piece_work + _PIECE_OVERHEAD))
        return _Pauses(cupy.zeros((blocks, _PROGRESS_BYTES), "uint8"), cupy.empty(blocks, "bool"), max(int(pieces), 1))

    def active_set(
        self, job: PointJob, rule: FitRule, terms: PointTerms, own: PointMatrices, z: Array, answers: PointAnswers
    ) -> None:
        (k, m), n, z = z.shape, answers.x.shape[1], cupy.ascontiguousarray(z, "float64")
        if job.in_lanes:
            arguments = job, rule, terms, z, answers, k, m, np.int32(n)
            prepared("lanes", "lanes", -(-k // _SOLO_THREADS), _SOLO_THREADS, *arguments, shared=24 * n * (n + 1))()
        image = 0 if answers.image.size else m
        if any(array.size for array in (*terms, job.damping, own.matrix)):
            own = own._replace(matrix=cupy.ascontiguousarray(own.matrix, "float64"))
            teams = self._teams(k, m, n, (min(m + 1, job.most_members) + _VECTORS_WITH_TERMS + 2) * n + image)
            teams.prepare("active_set_with_terms", job, rule, terms, own, z, answers)()
        else:
            self._teams(k, m, n, (min(m, job.most_members) + _PLAIN_VECTORS) * n + image).prepare(
                "active_set", job, rule, z, answers
            )()

    def quadratic_active_set(self, job: QuadraticJob, terms: PointTerms, answers: Coefficients) -> None:
        """A QP that is small enough to be solved outside global memory is also solved quickly."""
        k, n = answers.x.shape
        teams = self._teams(k, 0, n, (n + _VECTORS_WITH_TERMS) * n)
        pauses = _NO_PAUSES if teams.spill is None else self._pauses(teams.blocks, n * n)
        pauses.run([teams.prepare("quadratic_active_set", job, terms, answers, *pauses)])

    def qr_active_set(self, job: QRJob, rule: QRRule, terms: PointTerms, z: Array, answers: Coefficients) -> None:
        (k, m), n, tuning = z.shape, answers.x.shape[1], self._backend.tuning
        workspace = self._workspace(k, (m + 10) * (n + 2) + m + 1)  # kernels/cuda/qr_passes.cuh gives the layout
        blocks, matrices = len(workspace), (job, terms, z, np.int32(m), np.int32(n), workspace)
        pauses = self._pauses(blocks, m * n)
        shares = blocks < tuning.filling_points and m * n >= tuning.shared_pass_entries
        steering = *matrices, rule, answers, k, *pauses, shares
        launches = [prepared("qr_active_set", "qr_active_set", blocks, block_size(n + 1), *steering)]
        if shares:
            helpers = n // _HELPER_COLUMNS + 1
            helping = *matrices, answers.x, pauses.progress, np.int32(helpers)
            launches.append(prepared("qr_active_set", "qr_pass", blocks * helpers, MAX_THREADS, *helping))
            launches *= _SHARED_PASSES_BETWEEN_LOOKS
        pauses.run(launches)
