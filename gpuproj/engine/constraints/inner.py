"""A problem with bounds alone that a round has made. It takes the plan that any such problem would."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from ...backends.base import Backend
from ...backends.types import Array
from ...problem.answers import Found
from ...problem.blocks import Block
from ...problem.constrained_judge import ConstrainedJudge
from ...problem.description import Chunk, Problem, Round
from ...problem.judge import tolerance
from ...problem.region import Region
from ..observers import Observer
from ..run import Run
from ..varying import VaryingRun

_FAINT = 1e-150  # as a start it puts a coefficient on the face, and has no other effect


class Setting(NamedTuple):
    """What all the rounds of one call share."""

    problem: Problem
    backend: Backend
    judge: ConstrainedJudge
    observer: Observer

    def has_iterations_left(self, iterations: Array) -> Array:
        return iterations >= 0 if self.problem.max_iter is None else iterations < self.problem.max_iter


def on_face(is_free: Array) -> Array:
    """Return a start for a correction, in which these coefficients are expected to move."""
    return is_free * _FAINT


def moves_within(region: Region, x: Array) -> Region:
    return Region(region.backend, region.lower - x, region.upper - x)


class Inner:
    def __init__(self, setting: Setting, matrix: Block, points: int, is_quadratic: bool, round: Round) -> None:
        outer, self._backend, self._observer = setting.problem, setting.backend, setting.observer
        problem = replace(
            outer,
            generators=matrix.generators(is_quadratic),
            z=self._backend.xp.broadcast_to(self._backend.xp.zeros(()), (points, matrix.shape[0])),
            batch_shape=(points,),
            x0=None,
            single=False,
            tol=min(outer.tol, tolerance(None, single=False)),
            terms=None,
            weighting=None,
            is_quadratic=is_quadratic,
            constraints=None,
            round=round,
        )
        self._run = (VaryingRun if problem.varies else Run)(problem, self._backend)

    def takes_kinks(self) -> bool:
        return isinstance(self._run, Run) and self._run.takes_kinks()

    def solve(self, chunk: Chunk) -> Found:
        """The judge of the constraints measures the answers, so those of a QP need no measuring here."""
        xp, run, count = self._backend.xp, self._run, len(chunk.z)

        def solve(rows: slice) -> Found:
            if isinstance(run, Run):
                return run.by_stages(chunk.of(rows), self._observer)
            return run.answer(rows, run.load(rows)._replace(chunk=chunk.of(rows)), self._observer)

        parts = [solve(slice(i, min(i + run.chunk_points, count))) for i in range(0, count, run.chunk_points)]
        if len(parts) == 1:
            return parts[0]
        fields = ((part.coefficients, part.converged, part.iterations) for part in parts)
        return Found(*map(xp.concatenate, zip(*fields, strict=True)))
