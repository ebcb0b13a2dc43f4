"""Projects any number of points, a chunk at a time, and brings the answers back to the user's scale and device."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from .._results import Iterate, Projection
from ..backends import CPU, home_of
from ..backends.base import Array, Backend, Fields
from ..backends.state import PointAnswers
from ..inputs.options import Options
from ..methods.active_set import ActiveSet, point_job
from ..operators.base import FactoredOperator, Operator
from ..problem import judge
from ..problem.batch import EVERY, Batch
from ..problem.rounding import round_jointly
from ..problem.units import Side, Units
from . import plan as auto
from .deferred import DeferredProjection
from .driver import Driver, Watcher


@dataclass(slots=True)
class Job:
    """One call's points, in rows, and how to project them."""

    z: Array
    x0: Array | None
    batch_shape: tuple[int, ...]
    options: Options
    single: bool
    side: Side
    name: str = "z"
    borrow: bool = False
    """The result will not outlive z unread, so it need not copy z."""


def _empty_fields(backend: Backend, k: int, m: int, n: int, dtype: str) -> Fields:
    empty = backend.xp.empty
    vectors = [empty((k, length), dtype) for length in (m, m, n)]
    return Fields(*vectors, empty(k, dtype), empty(k, dtype), empty(k, "bool"), empty(k, "int64"))  # type: ignore[call-arg]


class Solver:
    """Runs one job on one operator."""

    def __init__(self, operator: Operator, job: Job) -> None:
        self.operator, self.job, self.backend = operator, job, operator.backend
        self.tol = job.options.tolerance(job.single)
        self.names: list[str] = []
        self._stopped = False
        self._tick: Callable[[], None] = lambda: None
        self._plan = auto.Plan([])

    def run(self) -> Projection:
        """Return the result, on the device that z is on."""
        job, (m, n), home, k = self.job, self.operator.shape, home_of(self.job.z), len(self.job.z)
        with home.active():
            size = k * (2 * m + n) * (4 if job.single else 8)
            home.require_memory(size, "The result", "Project fewer points at once.")
            result = _empty_fields(home, k, m, n, "float32" if job.single else "float64")
        with self.backend.active():
            chunk = self._prepare()
        deferred = (
            self._plan.direct
            and home is self.backend is CPU
            and not job.single
            and m >= 4 * n
            and size > 1 << 23
            and k > 1
        )
        if deferred:
            result = result._replace(point=None, polar=None if job.borrow else home.xp.empty(job.z.shape, job.z.dtype))
        self._fill(result, chunk)

        shape, method = job.batch_shape, "+".join(self.names) or job.options.method.replace("auto", "none")
        arrays = [field.reshape(shape + field.shape[1:]) if shape else field[0] for field in result[2 * deferred :]]
        if isinstance(self.operator, FactoredOperator) and deferred:
            z = job.z if job.borrow else result.polar
            return DeferredProjection.of(z, self.operator.columns(), self.operator.scale, *arrays, method)
        return Projection(*arrays, method)  # type: ignore[call-arg]

    def _fill(self, result: Fields, size: int) -> None:
        job, home, k, start = self.job, home_of(self.job.z), len(self.job.z), 0
        with self.backend.active(), self._progress_bar(k) as advance:
            while start < k:
                part = slice(start, min(start + size, k))
                try:
                    self._chunk_into(result, part, in_place=home is self.backend and not job.single)
                except MemoryError:
                    if part.stop - start == 1:
                        raise
                    size = (part.stop - start) // 2
                else:
                    advance(part.stop - start)
                    start = part.stop

    def _prepare(self) -> int:
        """Make the plan and return the number of points in a chunk."""
        job, (m, n), options = self.job, self.operator.shape, self.job.options
        if m and n and len(job.z):
            self._plan = auto.choose(options.method, self.operator, len(job.z), job.single, options.scipy_pivots)
        watched = options.callback is not None or job.side != Side() or self.operator.exponents is not None
        self._plan = self._plan._replace(direct=self._plan.direct and not watched)
        size = self.backend.tuning.chunk_bytes // (8 * (m + n) or 1)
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
        views = Fields(*(None if field is None else field[part] for field in result))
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
        if out.converged.all():
            return
        rest = self.backend.xp.flatnonzero(~out.converged)
        size = max(self.backend.tuning.chunk_bytes // (8 * sum(self.operator.shape)), 1)
        for start in range(0, len(rest), size):
            rows = rest[start : start + size]
            again = _empty_fields(self.backend, len(rows), *self.operator.shape, "float64")
            self._through_stages(z[rows], None if x0 is None else x0[rows], again, first)
            kept = slice(2 if out.point is None else 0, None)
            for field, values in zip(out[kept], again[kept], strict=True):
                field[rows] = values

    def _direct(self, z: Array, x0: Array | None, out: Fields) -> None:
        job, operator = self.job, self.operator
        assert isinstance(operator, FactoredOperator)
        allowed = 1 << 62 if job.options.max_iter is None else int(job.options.max_iter)
        if x0 is not None:
            out.coefficients[...] = x0 / operator.scale
        task = point_job(operator, len(job.z), allowed, warm=x0 is not None)
        task = task._replace(single_scale=operator.scale) if job.single else task
        image = self.backend.xp.empty((0, 0)) if out.point is None else out.point
        answers = PointAnswers(out.coefficients, image, out.distance, out.residual, out.converged, out.iterations)
        self.backend.active_set(task, judge.face_rule(self.tol, job.single), z, answers)
        out.coefficients[...] *= operator.scale
        if out.polar is not None:
            out.polar[...] = z if out.point is None else z - out.point
        self.names = self.names or [ActiveSet.name]

    def _through_stages(self, z: Array, x0: Array | None, out: Fields, first: int) -> None:
        job, xp = self.job, self.backend.xp
        z = xp.ascontiguousarray(z, "float64")
        units = Units(self.operator, z, job.side, job.name)
        batch = Batch(self.operator, units.z, judge.Judge(self.operator, self.tol, job.single))
        if x0 is not None:
            self._warm_start(batch, units, x0)
        if not self._stopped:
            driver = Driver(batch, job.options.max_iter, self._watcher(batch, units, first), self._tick)
            driver.run(self._plan.stages)
            self._stopped = driver.stopped
            self.names += [name for name in driver.names if name not in self.names]
        self._export(batch, units, z, out)

    def _warm_start(self, batch: Batch, units: Units, x0: Array) -> None:
        xp = self.backend.xp
        rows = xp.flatnonzero(~batch.converged)
        if self.job.side.swapped:  # these are multipliers, which tell the face but not the coefficients on it
            batch.suggest(rows, xp.where(x0[rows] > 0, -1e-300, 1e-300))
        elif len(rows):
            x = units.unit_coefficients(x0)[rows]
            x = xp.where((x > 0) & (x < 1e100), x, 0.0)
            batch.submit(rows, x.copy())
            batch.suggest(rows, x)

    def _watcher(self, batch: Batch, units: Units, first: int) -> Watcher | None:
        job, callback = self.job, self.job.options.callback
        if callback is None:
            return None

        def watch(name: str, steps: int, rows: Array, x: Array) -> None:
            _, gradient, _, residual = batch.measure(rows, x)
            shown = units.multipliers(x, gradient, rows) if job.side.swapped else units.coefficients(x, rows)
            arrays = [home_of(job.z).asarray(array) for array in (rows + first, shown, residual)]
            callback(Iterate(name, steps, *(array if job.batch_shape else array[0] for array in arrays)))

        return watch

    def _representable(self, batch: Batch, units: Units) -> Array:
        """Return the user's coefficients. If their type cannot hold ours, judge the ones that it can hold."""
        xp, single, coefficients = self.backend.xp, self.job.single, units.coefficients(batch.x)
        if not (single or units.extreme):
            return coefficients
        if single:
            coefficients = coefficients.astype("float32").astype("float64")

        def remeasure() -> tuple[Array, Array]:
            coefficients[...] = xp.where(xp.isfinite(coefficients), coefficients, 0.0)
            image, _, batch.distance, batch.residual = batch.measure(EVERY, units.unit_coefficients(coefficients))
            return image, batch.judge.survives_rounding(self.backend.squares(image - batch.image, 1), batch.x)

        image, held = remeasure()
        spoilt = batch.converged & ~held
        if single and spoilt.any() and (explicit := self.operator.explicit()):
            factors = units.coefficients(xp.ones_like(batch.x))
            for row in range(len(spoilt)):
                if spoilt[row]:
                    coefficients[row] = round_jointly(explicit, batch.x[row], factors[row])
            image, held = remeasure()
        batch.converged &= held
        batch.image = image
        return coefficients

    def _export(self, batch: Batch, units: Units, z: Array, out: Fields) -> None:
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
            for field in (near, far, out.coefficients):
                out.converged[...] &= batch.judge.fits_type(field)
