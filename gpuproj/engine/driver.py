"""The one loop that runs every method: stopping, retiring finished points, handing over, and the callback."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence

from ..backends.base import Array
from ..methods.base import Method, Stage
from ..operators.base import CannotFactor
from ..problem.batch import EVERY, Batch

Watcher = Callable[[str, int, Array, Array], None]
"""Told after each step of the method's name, the steps so far, the batch's live rows and their coefficients."""


class _Progress:
    """Notices when the gap of the live points stops falling."""

    def __init__(self, patience: int) -> None:
        self._patience = patience
        self._level, self._since = math.inf, 0
        self.at_floor = False

    def stalled(self, level: float, floor: float, steps: int) -> bool:
        if level < self._level - 1:
            self._level, self._since = level, steps
        self.at_floor = floor > 0 and level < math.log10(floor)
        return steps - self._since >= (min(self._patience, 30 + steps // 4) if self.at_floor else self._patience)

    def restart(self) -> None:
        """The points that remain are the slower ones, so their level cannot be compared with the last."""
        self._level = math.inf


class Driver:
    """Takes a batch through the stages of a plan."""

    def __init__(self, batch: Batch, max_iter: int | None, watcher: Watcher | None, tick: Callable[[], None]) -> None:
        self._batch, self._xp, self._watcher, self._tick = batch, batch.backend.xp, watcher, tick
        self._max_iter = max_iter
        self._settled = self._xp.zeros(len(batch.z), "bool")
        self._steps = 0
        self._unjudged = False
        self.names: list[str] = []
        self.stopped = False

    def run(self, stages: Sequence[Stage]) -> None:
        batch, xp = self._batch, self._xp
        none_settled = False
        for stage in stages:
            if stage.follow_up and none_settled:
                continue
            wanted = ~batch.converged
            if self._max_iter is not None:
                wanted &= batch.iterations < self._max_iter
            if self.stopped or not wanted.any():
                break
            rows = xp.flatnonzero(wanted & self._settled if stage.follow_up else wanted)
            none_settled = not len(rows)
            group = stage.group or max(len(rows), 1)
            for start in range(0, len(rows), group):
                if not self.stopped:
                    self._run_stage(stage, rows[start : start + group])
        if self._unjudged and len(rows := xp.flatnonzero(~batch.converged)):
            batch.submit(rows, xp.maximum(batch.guess(rows), 0))

    def _run_stage(self, stage: Stage, rows: Array) -> None:
        batch, xp = self._batch, self._xp
        allowed = sys.maxsize if self._max_iter is None else self._max_iter - int(batch.iterations[rows].max())
        self._settled[rows] = False
        try:
            method = stage.start(batch, rows)
        except CannotFactor:
            return
        limit, patience, steps = min(stage.limit, allowed), stage.patience, 0
        if stage.persistent and self._max_iter is not None:
            limit = patience = allowed
        interval = batch.backend.tuning.check_interval if method.cheap_steps and not self._watcher else 1
        progress = _Progress(patience)
        while True:
            for _ in range(min(interval, limit - steps)):
                method.step(allowed - steps)
                steps += 1
                self._steps += 1
            self._report(method, rows)
            done, finished, level = batch.backend.tally(method.gap, method.aim)
            stalled = finished < len(rows) and progress.stalled(level, method.floor, steps)
            if finished == len(rows) or stalled or steps == limit or self.stopped:
                self._retire(stage, method, rows, EVERY, done | (stalled and progress.at_floor), steps)
                return
            # Taking points out costs a few passes over all of them, so cheap steps wait until it pays.
            if finished and (3 * finished >= len(rows) or not method.cheap_steps):
                self._retire(stage, method, rows, xp.flatnonzero(done), done, steps)
                going = xp.flatnonzero(~done)
                method.keep(going)
                rows = rows[going]
                progress.restart()

    def _report(self, method: Method, rows: Array) -> None:
        self._tick()
        if self._watcher:
            try:
                self._watcher(method.name, self._steps, rows, method.coefficients(EVERY))
            except StopIteration:
                self.stopped = True

    def _retire(self, stage: Stage, method: Method, live: Array, chosen: Array, done: Array, steps: int) -> None:
        batch, rows = self._batch, live[chosen]
        batch.iterations[rows] += steps if method.pivots is None else method.pivots[chosen]
        self._settled[rows] = (done if method.settled is None else done & method.settled)[chosen]
        if method.name not in self.names and (method.pivots is None or not self.names or method.pivots.any()):
            self.names.append(method.name)
        if stage.scout:
            self._unjudged = True
        else:
            batch.submit(rows, method.coefficients(chosen), None if method.exact is None else method.exact[chosen])
            if batch.converged[rows].all():
                return
        batch.suggest(rows, method.iterate()[chosen])
