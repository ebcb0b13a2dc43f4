"""The one loop that runs every method: stopping, retiring finished points, and handing over."""

from __future__ import annotations

import contextlib
import math
import sys
from collections.abc import Sequence

from ..backends.types import EVERY, Array, Rows
from ..methods.base import Method, Stage, Unsuitable
from ..operators.base import CannotFactor
from ..problem.batch import Batch
from .observers import Observer

# At the level of rounding a further digit is unlikely, so it gets only these steps and this share of those so far.
_FLOOR_STEPS, _FLOOR_SHARE = 30, 1 / 4
_WORTH_RETIRING = 1 / 3  # of the live points; taking some out costs a few passes over all of them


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
        patience_at_floor = min(self._patience, _FLOOR_STEPS + int(_FLOOR_SHARE * steps))
        return steps - self._since >= (patience_at_floor if self.at_floor else self._patience)

    def restart(self) -> None:
        """The points that remain are the slower ones, so their level cannot be compared with the last."""
        self._level = math.inf


class Driver:
    """Takes a batch through the stages of a plan."""

    def __init__(self, batch: Batch, observer: Observer) -> None:
        self._batch, self._xp, self._observer = batch, batch.backend.xp, observer
        self._max_iter = batch.problem.max_iter
        self._steps = 0
        self._unjudged = False
        self.names: list[str] = []
        """The methods that have run."""

    def run(self, stages: Sequence[Stage]) -> None:
        batch, xp = self._batch, self._xp
        none_settled = False
        for stage in stages:
            if stage.opens:
                self._run_stage(stage, xp.arange(len(batch.z)))
                continue
            if stage.follow_up and none_settled:
                continue
            wanted = self._unfinished()
            if wanted is None:
                break
            rows = xp.flatnonzero(wanted & batch.settled if stage.follow_up else wanted)
            none_settled = not len(rows)
            group = stage.group or max(len(rows), 1)
            for start in range(0, len(rows), group):
                if not self._observer.stopped:
                    with contextlib.suppress(Unsuitable):
                        self._run_stage(stage, rows[start : start + group])
        if self._unjudged and len(rows := xp.flatnonzero(~batch.converged)):
            batch.submit(rows, batch.terms.region.of(rows).feasible(batch.guess(rows)))
        self._unjudged = False

    def has_work(self, follow_up: bool) -> bool:
        """Return whether a further stage of this kind would have any points to take."""
        wanted = self._unfinished()
        return wanted is not None and (not follow_up or bool((wanted & self._batch.settled).any()))

    def _unfinished(self) -> Array | None:
        """Return which points lack a certificate and have iterations left, or None if there are none."""
        batch = self._batch
        if not batch.normalise() or self._observer.stopped:
            return None
        wanted = ~batch.converged
        if self._max_iter is not None:
            wanted &= batch.iterations < self._max_iter
        return wanted if wanted.any() else None

    def _run_stage(self, stage: Stage, rows: Array) -> None:
        batch, xp, observer = self._batch, self._xp, self._observer
        allowed = sys.maxsize if self._max_iter is None else self._max_iter - int(batch.iterations[rows].max())
        batch.settled[batch.index(rows)] = False
        try:
            method = stage.start(batch, rows)
        except CannotFactor:
            return
        limit, patience, steps = min(stage.limit, method.most_steps, allowed), stage.patience, 0
        if stage.persistent and self._max_iter is not None:
            limit = patience = allowed
        interval = batch.backend.tuning.check_interval if method.cheap_steps and not observer.sees_every_step else 1
        progress = _Progress(patience)
        while True:
            # An opening stage takes its step even with no iterations allowed, since it can still judge a start.
            for _ in range(max(min(interval, limit - steps), 1)):
                method.step(allowed - steps)
                steps += 1
                self._steps += 1
            observer.step_taken(batch, method, rows, self._steps)
            done, finished, level = method.tally()
            stalled = finished < len(rows) and progress.stalled(level, method.floor, steps)
            if finished == len(rows) or stalled or steps == limit or observer.stopped:
                self._retire(stage, method, rows, EVERY, done | (stalled and progress.at_floor), steps)
                return
            if finished and (finished >= _WORTH_RETIRING * len(rows) or not method.cheap_steps):
                self._retire(stage, method, rows, xp.flatnonzero(done), done, steps)
                going = xp.flatnonzero(~done)
                method.keep(going)
                rows = rows[going]
                progress.restart()

    def _retire(self, stage: Stage, method: Method, live: Array, chosen: Rows, done: Array, steps: int) -> None:
        batch, rows = self._batch, live[chosen]
        if method.name not in self.names and (method.pivots is None or not self.names or method.pivots.any()):
            self.names.append(method.name)
        if stage.opens:
            batch.adopt(method.answers())
            return
        where = batch.index(rows)
        batch.iterations[where] += steps if method.pivots is None else method.pivots[chosen]
        batch.settled[where] = (done if method.settled is None else done & method.settled)[chosen]
        if stage.scout:
            self._unjudged = True
        else:
            batch.submit(rows, method.coefficients(chosen), None if method.exact is None else method.exact[chosen])
            if batch.converged[where].all():
                return
        batch.suggest(rows, method.iterate()[chosen])
