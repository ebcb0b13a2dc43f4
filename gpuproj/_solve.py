"""Projects any number of points, a chunk at a time, and brings the answers back to the user's scale and device."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from ._batch import EVERY, Batch
from ._driver import Driver, Watcher
from ._options import Options
from ._results import Iterate
from ._scaling import reciprocal, tame
from .backends import home_of
from .backends.base import Array, Backend, Fields, format_bytes
from .methods import auto
from .methods.active_set import ActiveSet, point_job
from .operators.base import FactoredOperator, Operator

_WORKING_ARRAYS = 16  # about how many arrays the size of a point and its coefficients are alive at once


class Side(NamedTuple):
    """Which of K = {Ax : x >= 0}, its polar, its dual and -K is meant. Moreau's theorem gives all four from K."""

    negated: bool = False
    swapped: bool = False


@dataclass(slots=True)
class Job:
    """One call's points, in rows, and how to project them."""

    z: Array
    x0: Array | None
    options: Options
    single: bool
    side: Side
    name: str = "z"
    one_point: bool = False


def _empty_fields(backend: Backend, k: int, m: int, n: int, dtype: str) -> Fields:
    empty = backend.xp.empty
    vectors = [empty((k, length), dtype) for length in (m, m, n)]
    return Fields(*vectors, empty(k, dtype), empty(k, dtype), empty(k, "bool"), empty(k, "int64"))  # type: ignore[call-arg]


class _Units:
    """Converts between the user's points and coefficients and those of unit length."""

    def __init__(self, operator: Operator, z: Array, job: Job) -> None:
        self._operator, self._xp, self._side = operator, operator.backend.xp, job.side
        tamed, lengths, self._exponents = tame(operator.backend, z, 1, job.name)
        self._lengths = lengths[:, None]
        self.z = tamed * (reciprocal(operator.backend, self._lengths) * (-1 if job.side.negated else 1))

    def _shift(self, values: Array, rows: Any, by_points: int, by_columns: int = 0) -> Array:
        """Multiply by the powers of two that were taken out of the points and the generators, each to a sign."""
        powers = [] if self._exponents is None else [by_points * self._exponents[rows, None]]
        if by_columns and self._operator.exponents is not None:
            powers.append(by_columns * self._operator.exponents)
        return self._xp.ldexp(values, sum(powers)) if powers else values

    @property
    def extreme(self) -> bool:
        return self._exponents is not None or self._operator.exponents is not None

    def lengths(self, values: Array) -> Array:
        """Return unit points or distances, as rows, at the user's scale."""
        return self._shift(values * self._lengths, EVERY, 1)

    def coefficients(self, x: Array, rows: Any = EVERY) -> Array:
        scaled = x * self._operator.scale
        scaled *= self._lengths[rows]
        return self._shift(scaled, rows, 1, -1)

    def unit_coefficients(self, coefficients: Array) -> Array:
        x = self._shift(coefficients, EVERY, -1, 1) / self._operator.scale
        return x * reciprocal(self._operator.backend, self._lengths)

    def multipliers(self, x: Array, gradient: Array, rows: Any = EVERY) -> Array:
        """Return the coefficients of the polar part, whose generators are the columns of -inv(A')."""
        y = self._xp.where(x > 0, 0.0, self._xp.maximum(gradient, 0)) / self._operator.scale
        return self._shift(y * self._lengths[rows], rows, 1, 1)


class Solver:
    """Runs one job on one operator."""

    def __init__(self, operator: Operator, job: Job) -> None:
        self.operator, self.job, self.backend = operator, job, operator.backend
        self.tol = job.options.tolerance(job.single)
        self.names: list[str] = []
        self._stopped = False
        self._tick: Callable[[], None] = lambda: None
        self._plan = auto.Plan([])

    def run(self) -> tuple[Fields, str]:
        """Return the result's arrays, on the device that z is on, and the methods that ran."""
        job, (m, n), home = self.job, self.operator.shape, home_of(self.job.z)
        k, dtype = len(job.z), "float32" if job.single else "float64"
        with home.active():
            home.require_memory(
                k * (2 * m + n) * (4 if job.single else 8), "The result", "Project fewer points at once."
            )
            result = _empty_fields(home, k, m, n, dtype)
        with self.backend.active(), self._progress_bar(k) as advance:
            size, start = self._prepare(), 0
            while start < k:
                part = slice(start, min(start + size, k))
                try:
                    self._chunk_into(result, part, in_place=home is self.backend and not job.single)
                except MemoryError as error:
                    if part.stop - start == 1:
                        raise self._out_of_memory(error) from None
                    size = (part.stop - start) // 2
                else:
                    advance(part.stop - start)
                    start = part.stop
        return result, "+".join(self.names) or self._idle_name()

    def _idle_name(self) -> str:
        """Name the method of a job that needed no step."""
        return self.job.options.method if self.job.options.method != "auto" else ActiveSet.name

    def _out_of_memory(self, error: MemoryError) -> MemoryError:
        needed = format_bytes(_WORKING_ARRAYS * 8 * sum(self.operator.shape))
        return MemoryError(
            f"Out of memory on {self.backend.name}: beside A and its factors, one point needs about {needed}. "
            f'{error} Try method="picard", float32 or another device.'
        )

    def _prepare(self) -> int:
        """Make the plan and return the number of points in a chunk."""
        job, (m, n), options = self.job, self.operator.shape, self.job.options
        if m and n and len(job.z):
            self._plan = auto.choose(options.method, self.operator, len(job.z), job.single, options.scipy_pivots)
        watched = options.callback is not None or job.side != Side() or self.operator.exponents is not None
        self._plan = self._plan._replace(direct=self._plan.direct and not watched)
        size = self.backend.chunk_bytes // (8 * (m + n) or 1)
        if self._plan.direct:  # it works inside the result, so a chunk needs little memory of its own
            return max(size, 1) * (64 if self.backend is home_of(job.z) and not job.single else 2)
        return max(size, min(n // 16, 256) if isinstance(self.operator, FactoredOperator) else 1, 1)

    @contextlib.contextmanager
    def _progress_bar(self, points: int) -> Iterator[Callable[[int], Any]]:
        if not self.job.options.progress:
            yield lambda count: None
            return
        from tqdm.auto import tqdm

        with tqdm(total=points, unit="point", miniters=0) as bar:
            self._tick = lambda: bar.update(0)  # keeps the clock running inside a long solve
            yield bar.update

    def _chunk_into(self, result: Fields, part: slice, in_place: bool) -> None:
        job, backend, home = self.job, self.backend, home_of(self.job.z)
        views = Fields(*(field[part] for field in result))
        out = views if in_place else _empty_fields(backend, part.stop - part.start, *self.operator.shape, "float64")
        x0 = None if job.x0 is None else backend.asarray(job.x0[part], "float64")
        self.solve_chunk(backend.asarray(job.z[part]), x0, out, part.start)
        if in_place:
            return
        arrays = [field.astype(view.dtype, copy=False) for field, view in zip(out, views, strict=True)]
        if home is not backend:
            backend.synchronize()
        with home.active():
            for view, array in zip(views, arrays, strict=True):
                view[...] = home.asarray(array)

    def solve_chunk(self, z: Array, x0: Array | None, out: Fields, first: int) -> None:
        """Fill `out` for the points z, of which the first is the job's row `first`."""
        if not self._plan.direct:
            self._through_stages(z, x0, out, first)
            return
        self._direct(z, x0, out)
        rest = self.backend.xp.flatnonzero(~out.converged)
        size = max(self.backend.chunk_bytes // (8 * sum(self.operator.shape)), 1)
        for start in range(0, len(rest), size):
            rows = rest[start : start + size]
            again = _empty_fields(self.backend, len(rows), *self.operator.shape, "float64")
            self._through_stages(z[rows], None if x0 is None else x0[rows], again, first)
            for field, values in zip(out, again, strict=True):
                field[rows] = values

    def _direct(self, z: Array, x0: Array | None, out: Fields) -> None:
        job, operator = self.job, self.operator
        assert isinstance(operator, FactoredOperator)
        allowed = 1 << 62 if job.options.max_iter is None else int(job.options.max_iter)
        if x0 is not None:
            out.coefficients[...] = x0 / operator.scale
        task = point_job(operator, len(job.z), self.tol, allowed, warm=x0 is not None)
        self.backend.active_set(task._replace(scale=operator.scale, single=job.single), z, out)
        self.names = self.names or [ActiveSet.name]

    def _through_stages(self, z: Array, x0: Array | None, out: Fields, first: int) -> None:
        job, xp = self.job, self.backend.xp
        z = xp.ascontiguousarray(z, "float64")
        units = _Units(self.operator, z, job)
        # Rounding the coefficients to float32 may take the other half of the tolerance.
        batch = Batch(self.operator, units.z, self.tol / 2 if job.single else self.tol)
        if x0 is not None:
            self._warm_start(batch, units, x0)
        if not self._stopped:
            driver = Driver(batch, job.options.max_iter, self._watcher(batch, units, first), self._tick)
            driver.run(self._plan.stages)
            self._stopped = driver.stopped
            self.names += [name for name in driver.names if name not in self.names]
        self._export(batch, units, z, out)

    def _warm_start(self, batch: Batch, units: _Units, x0: Array) -> None:
        xp = self.backend.xp
        rows = xp.flatnonzero(~batch.converged)
        if self.job.side.swapped:  # these are multipliers, which tell the face but not the coefficients on it
            batch.suggest(rows, xp.where(x0[rows] > 0, -1e-300, 1e-300))
        elif len(rows):
            x = units.unit_coefficients(x0)[rows]
            x = xp.where((x > 0) & (x < 1e100), x, 0.0)
            batch.submit(rows, x.copy())
            batch.suggest(rows, x)

    def _watcher(self, batch: Batch, units: _Units, first: int) -> Watcher | None:
        job, callback = self.job, self.job.options.callback
        if callback is None:
            return None

        def watch(name: str, steps: int, rows: Array, x: Array) -> None:
            _, gradient, _, residual = batch.measure(rows, x)
            shown = units.multipliers(x, gradient, rows) if job.side.swapped else units.coefficients(x, rows)
            arrays = [home_of(job.z).asarray(array) for array in (rows + first, shown, residual)]
            callback(Iterate(name, steps, *(array[0] if job.one_point else array for array in arrays)))

        return watch

    def _representable(self, batch: Batch, units: _Units) -> Array:
        """Return the user's coefficients. If their type cannot hold ours, judge the ones that it can hold."""
        xp, coefficients = self.backend.xp, units.coefficients(batch.x)
        if not (self.job.single or units.extreme):
            return coefficients
        if self.job.single:
            coefficients = coefficients.astype("float32").astype("float64")
        coefficients = xp.where(xp.isfinite(coefficients), coefficients, 0.0)
        x = units.unit_coefficients(coefficients)
        image, _, batch.distance, batch.residual = batch.measure(EVERY, x)
        drift = xp.sqrt(self.backend.squares(image - batch.image, 1))
        batch.converged &= drift <= self.tol / 2 + 1e-14 * xp.sqrt(self.backend.squares(batch.x, 1))
        batch.image = image
        return coefficients

    def _export(self, batch: Batch, units: _Units, z: Array, out: Fields) -> None:
        xp, side = self.backend.xp, self.job.side
        if side.swapped:
            out.coefficients[...] = units.multipliers(batch.x, batch.gradient)
            near, far, distance = out.polar, out.point, xp.sqrt(self.backend.squares(batch.image, 1))
        else:
            out.coefficients[...] = self._representable(batch, units)
            near, far, distance = out.point, out.polar, batch.distance
        near[...] = units.lengths(-batch.image if side.negated else batch.image)
        xp.subtract(z, near, out=far)
        out.distance[...] = units.lengths(distance[:, None])[:, 0]
        out.residual[...] = batch.residual
        out.converged[...] = batch.converged
        out.iterations[...] = batch.iterations
        if units.extreme or self.job.single:
            largest = float(xp.finfo("float32" if self.job.single else "float64").max)
            for field in (near, far, out.coefficients):
                out.converged[...] &= (abs(field) <= largest).all(axis=1)
