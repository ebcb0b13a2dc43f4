"""What the caller sees during a solve: the progress bar and the callback."""

from __future__ import annotations

from typing import Self

from .. import backends
from .._results import Iterate
from ..backends.types import Array
from ..methods.base import Method
from ..problem.batch import Batch
from ..problem.description import Problem


class Observer:
    """A context in which the driver reports each step, and the route each chunk."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.first_row = problem, 0
        self.methods: dict[str, None] = {}
        """Those that have run, in order."""
        self.sees_every_step = problem.callback is not None
        self.stopped = False
        """The callback has asked to stop."""
        self._bar = None
        if problem.progress:
            from tqdm.auto import tqdm

            # A smoothed rate would divide a chunk's points by the time since the bar was last drawn.
            self._bar = tqdm(total=len(problem.z), unit="point", miniters=0, smoothing=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def chunk_done(self, rows: slice) -> None:
        self.first_row = rows.stop
        if self._bar is not None:
            self._bar.update(rows.stop - rows.start)

    def method_done(self, method: Method) -> None:
        """One that only confirmed the answers of another is not named."""
        if method.name not in self.methods and (method.pivots is None or not self.methods or method.pivots.any()):
            self.methods[method.name] = None

    def step_taken(self, batch: Batch, method: Method, rows: Array, steps: int) -> None:
        """`steps` counts those on this chunk. An opening stage has no iterate at unit scale to show."""
        if self._bar is not None:
            self._bar.update(0)  # keeps the clock running inside a long solve
        if self._problem.callback is not None and batch.normalised:
            try:
                self._problem.callback(self._iterate(batch, method, rows, steps))
            except StopIteration:
                self.stopped = True

    def _iterate(self, batch: Batch, method: Method, rows: Array, steps: int) -> Iterate:
        problem, x = self._problem, method.coefficients()
        measured = batch.measure(rows, x)
        if problem.side.swapped:
            coefficients = batch.units.multipliers(x, measured.gradient, rows)
        else:
            coefficients = batch.coefficients(x, rows)
        home = backends.home_of(problem.z)
        arrays = [home.asarray(array) for array in (rows + self.first_row, coefficients, measured.residual)]
        return Iterate(method.name, steps, *(array if problem.batch_shape else array[0] for array in arrays))
