"""The one loop that runs every method: stopping, retiring finished points, and handing over."""

from __future__ import annotations

import contextlib
import math
import sys
from collections.abc import Sequence
from typing import NamedTuple

from ..backends.types import EVERY, Array, Rows
from ..methods.base import Method, Stage, Unsuitable
from ..operators.base import CannotFactor
from ..problem.answers import Found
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


class _Outcome(NamedTuple):
    """Where a stage has left its points. A scout has no coefficients."""

    iterate: Array
    coefficients: Array | None
    exact: Array | None
    iterations: Array
    settled: Array

    def arrays(self) -> list[Array]:
        return [array for array in self if array is not None]


class Driver:
    """Takes a batch through the stages of a plan."""

    def __init__(self, batch: Batch, observer: Observer) -> None:
        self.batch, self._backend, self._observer = batch, batch.backend, observer
        self._max_iter = batch.problem.max_iter
        self._steps = 0
        self._unjudged = self._has_scouted_last = False

    def open(self, stage: Stage) -> Found:
        """Run an opening stage, which applies the judge's rule itself."""
        batch, rows = self.batch, self._backend.xp.arange(len(self.batch.z))
        method = stage.start(batch, rows)
        self._step(method, rows, 1, self._allowed(rows))  # even with none allowed, since it can still judge a start
        self._observer.method_done(method)
        found = method.answers()
        if batch.is_handed_on:
            found.iterations += batch.iterations
        return found

    def run(self, stages: Sequence[Stage]) -> None:
        batch = self.batch
        batch.normalise()
        none_settled = False
        for stage in stages:
            if stage.follow_up and none_settled:
                continue
            if not stage.follow_up:
                self._end_run()
            if (rows := self._unfinished()) is None:
                break
            rows = self._those(rows, batch.settled) if stage.follow_up else rows
            none_settled = not len(rows)
            if 0 < stage.trial < len(rows):
                self._run_in_groups(stage, rows[: stage.trial])
                if not batch.settled[rows[: stage.trial]].any():
                    continue
                rows = rows[stage.trial :]
            self._run_in_groups(stage, rows)
        self._end_run()
        if self._unjudged and len(left := batch.uncertified()):
            batch.submit(left, batch.terms.region.of(left).feasible(batch.guess(left)))
        self._unjudged = False

    def _end_run(self) -> None:
        """A stage and its follow-ups are over."""
        if (round := self.batch.problem.round) and not (round.needs_certificate or self._has_scouted_last):
            self.batch.accept_settled()

    def _run_in_groups(self, stage: Stage, rows: Array) -> None:
        group = stage.group or max(len(rows), 1)
        for start in range(0, len(rows), group):
            if not self._observer.stopped:
                with contextlib.suppress(Unsuitable):
                    self._run_stage(stage, rows[start : start + group])

    def has_work(self, follow_up: bool) -> bool:
        """Return whether a further stage of this kind would have any points to take."""
        rows = self._unfinished()
        return rows is not None and (not follow_up or len(self._those(rows, self.batch.settled)) > 0)

    def _unfinished(self) -> Array | None:
        """Return the rows that lack a certificate and have iterations left, or None if there are none."""
        batch = self.batch
        if self._observer.stopped:
            return None
        rows = batch.uncertified()
        if len(rows) and self._max_iter is not None:
            rows = self._those(rows, batch.iterations < self._max_iter)
        return rows if len(rows) else None

    def _those(self, rows: Array, is_wanted: Array) -> Array:
        if self.batch.index(rows) is EVERY:
            return self._backend.true_rows(is_wanted)
        return rows[self._backend.true_rows(is_wanted[rows])]

    def _allowed(self, rows: Array) -> int:
        return sys.maxsize if self._max_iter is None else self._max_iter - int(self.batch.iterations[rows].max())

    def _run_stage(self, stage: Stage, rows: Array) -> None:
        batch, allowed = self.batch, self._allowed(rows)
        batch.settled[batch.index(rows)] = False
        try:
            method = stage.start(batch, rows)
        except CannotFactor:
            return
        self._hand_in(rows, self._iterate(stage, method, rows, allowed))
        self._observer.method_done(method)

    def _step(self, method: Method, rows: Array, count: int, allowed: int) -> None:
        for taken in range(count):
            method.step(allowed - taken)
        self._steps += count
        self._observer.step_taken(self.batch, method, rows, self._steps)

    def _iterate(self, stage: Stage, method: Method, rows: Array, allowed: int) -> _Outcome:
        """Step until every point has stopped. Those that stop early are set aside, to be judged with the rest."""
        backend, observer = self._backend, self._observer
        limit, patience, steps = min(stage.limit, allowed), stage.patience, 0
        if stage.persistent and self._max_iter is not None:
            limit = patience = allowed
        is_watched = observer.sees_every_step or not method.cheap_steps
        interval = 1 if is_watched else backend.steps_between_looks(method.step_seconds)
        progress, spent = _Progress(patience), self.batch.iterations[self.batch.index(rows)]
        whole: _Outcome | None = None
        places: Rows = EVERY  # of the live points in `whole`
        while True:
            count = interval if limit - steps >= 2 * interval else limit - steps  # a look so near the end saves little
            self._step(method, rows, count, allowed - steps)
            steps += count
            done, finished, level = method.tally()
            stalled = finished < len(rows) and progress.stalled(level, method.floor, steps)
            is_over = finished == len(rows) or stalled or steps >= limit or observer.stopped
            if not (is_over or (finished and (finished >= _WORTH_RETIRING * len(rows) or not method.cheap_steps))):
                continue
            if stalled and progress.at_floor:
                done[...] = True
            live = _Outcome(
                method.iterate(),
                None if stage.scout else method.coefficients(),
                method.exact,
                spent + (steps if method.pivots is None else method.pivots),
                done if method.settled is None else method.settled,
            )
            if whole is not None:
                backend.put_rows(places, whole.arrays(), live.arrays())
            if is_over:
                return whole or live
            going = backend.false_rows(done, len(rows) - finished)
            method.keep(going)
            rows, spent = backend.take_rows(going, rows, spent)
            whole = whole or live
            places = going if isinstance(places, slice) else backend.take_rows(going, places)[0]
            progress.restart()

    def _hand_in(self, rows: Array, outcome: _Outcome) -> None:
        batch = self.batch
        self._backend.put_rows(
            batch.index(rows), (batch.iterations, batch.settled), (outcome.iterations, outcome.settled)
        )
        self._has_scouted_last = outcome.coefficients is None
        if outcome.coefficients is None:
            self._unjudged = True
        else:
            others = len(batch.uncertified()) - len(rows)
            batch.submit(rows, outcome.coefficients, outcome.exact)
            if len(batch.uncertified()) == others:
                return
        batch.suggest(rows, outcome.iterate)
