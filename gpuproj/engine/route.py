"""The route that every problem takes: device, plan, chunks, stages, result."""

from __future__ import annotations

from .. import backends
from .._errors import NotFinite, warn
from ..backends import tuning
from ..backends.base import Backend
from ..backends.finite import not_finite
from ..backends.types import Array
from ..problem.answers import Answers
from ..problem.batch import Batch
from ..problem.description import Problem
from ..problem.export import export
from ..problem.generators import Generators
from . import plan
from .chunks import in_chunks
from .driver import Driver
from .observers import Observer
from .solution import Collector, Solution


def place(generators: Generators, device: str | None, z: Array | None = None) -> Backend:
    """Return where to compute. Without a device: on A's GPU, or else on z's, or else on the CPU."""
    backend = backends.choose(device, generators.matrix, z)
    work = 0 if z is None else generators.movable_work() * len(z)
    if device == "auto" and backend is backends.CPU and work >= tuning.GPU_TUNING.worth_moving:
        return backends.working_gpu() or backend
    return backend


def solve(problem: Problem) -> Solution:
    """Return the solution, on the device that z is on."""
    generators = problem.generators
    backend = place(generators, problem.device, problem.z)
    try:
        with generators.explaining_memory(backend):
            return _solve_on(backend, problem)
    except MemoryError as error:
        if problem.device != "auto" or backend is backends.CPU:
            raise
        warn(f"{error} Falling back to the CPU.", RuntimeWarning)
    generators.release(backend)
    return _solve_on(backends.CPU, problem)


def _among_all_points(error: NotFinite, problem: Problem) -> NotFinite:
    """A batch knows only where in its own points the entry is."""
    if error.name != problem.name:
        return error
    with backends.home_of(problem.z).active():
        return not_finite(problem.name, problem.z.reshape(*problem.batch_shape, -1))


def _solve_on(backend: Backend, problem: Problem) -> Solution:
    with backend.active():
        operator = plan.first_operator(problem, backend)
    collector = Collector(problem, backend)
    names: list[str] = []
    with backend.active(), Observer(problem) as observer:
        chosen = plan.choose(problem, operator)

        def answer(rows: slice) -> Answers:
            x0 = None if problem.x0 is None else backend.asarray(problem.x0[rows], "float64")
            batch = Batch(problem, operator, backend.asarray(problem.z[rows]), x0)
            driver = Driver(batch, observer)
            driver.run(chosen.stages)
            if (fallback := chosen.fallback) and driver.has_work(fallback.follow_up) and fallback.storage.copy_fits():
                batch.move_to(fallback.storage.dense_copy())
                driver.run(plan.resume(problem, batch.operator, fallback))
            names.extend(name for name in driver.names if name not in names)
            return export(batch)

        def solve_chunk(rows: slice) -> None:
            collector.store(rows, answer(rows))
            observer.chunk_done(rows)

        try:
            in_chunks(solve_chunk, len(problem.z), chosen.chunk_points)
        except NotFinite as error:
            raise _among_all_points(error, problem) from None
    return collector.solution("+".join(names) or problem.method.replace("auto", "none"))
