"""The route that every problem takes: device, plan, chunks, stages, result."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from .. import backends
from .._errors import NotFinite, NotSemidefinite, warn
from ..backends import tuning
from ..backends.base import Backend
from ..backends.finite import in_batch, not_finite
from ..backends.lanes import Lane
from ..backends.types import Array
from ..problem.answers import Found
from ..problem.description import Problem
from ..problem.generators import DenseGenerators, Generators, StackedGenerators
from ..problem.quadratic import StackedQuadratic
from .chunks import Delivery, Loaded, in_chunks
from .groups import Groups
from .observers import Observer
from .run import Run
from .solution import Collector, QuadraticSolution, Solution
from .varying import VaryingRun


class Runner(Protocol[Loaded]):
    """Takes the chunks of one problem."""

    chunk_points: int

    def load(self, rows: slice) -> Loaded: ...
    def answer(self, rows: slice, loaded: Loaded, observer: Observer) -> Found: ...


def _repays_moving(generators: Generators, points: int, wants_parts: bool) -> bool:
    gpu, entries, (m, n) = tuning.GPU_TUNING, generators.movable_work(), generators.shape
    moved = 8 * (entries + points * (n + (3 * m if wants_parts else m)))
    is_large = entries * points >= gpu.worth_moving
    return is_large and entries * generators.products_worth(points) >= gpu.work_per_byte * moved


def place(generators: Generators, device: str | None, z: Array | None = None, wants_parts: bool = True) -> Backend:
    """Return where to compute. Without a device: on A's GPU, or else on z's, or else on the CPU."""
    backend = backends.choose(device, generators.matrix, z)
    may_move = device == "auto" and backend is backends.CPU
    if may_move and z is not None and _repays_moving(generators, len(z), wants_parts):
        return backends.working_gpu() or backend
    return backend


def solve(problem: Problem) -> Solution | QuadraticSolution:
    """Return the solution, on the device that z is on."""
    generators = problem.generators
    backend = place(generators, problem.device, problem.z, problem.wants_parts)
    try:
        with generators.explaining_memory(backend):
            return _solve_on(backend, problem)
    except MemoryError as error:
        if problem.device != "auto" or backend is backends.CPU:
            raise
        warn(f"{error} Falling back to the CPU.", RuntimeWarning)
    generators.release(backend)
    return _solve_on(backends.CPU, problem)


def _among_all_points(error: NotFinite, problem: Problem) -> ValueError:
    """A batch knows only where in its own points, or its own matrices, the entry is."""
    if error.name == problem.name:
        found = in_batch(not_finite(problem.name, problem.z), problem.batch_shape)
    elif problem.varies and isinstance(problem.generators, DenseGenerators | StackedGenerators):
        found = not_finite(error.name, problem.generators.matrix)
    elif problem.weighting is not None and problem.weighting.weights is not None:
        return ValueError(f"{error}, or overflows there when it is weighted")
    else:
        return error
    if problem.weighting is None or (found.index and not (problem.weighting.has_gaps and error.name == problem.name)):
        return found
    return ValueError(f"weights are too large: {error.name} times their square roots overflows")


def _runner(problem: Problem) -> Callable[[Problem, Backend], Runner[Any]]:
    if problem.constraints is None:
        return VaryingRun if problem.varies else Run
    from .constraints.run import ConstrainedRun  # a call without constraints need not wait for this import

    return ConstrainedRun


def _solve_group(backend: Backend, problem: Problem, first_row: int, collector: Collector, observer: Observer) -> None:
    run: Runner[Any] = _runner(problem)(problem, backend)

    def solve_chunk(rows: slice, loaded: object) -> Delivery:
        among_all = slice(first_row + rows.start, first_row + rows.stop)
        delivery = collector.delivery(among_all, run.answer(rows, loaded, observer))
        observer.chunk_done(among_all)
        return delivery

    crosses_often = backends.home_of(problem.z) is backends.CPU and len(problem.z) > run.chunk_points
    with backend.host_lane() if crosses_often else Lane() as lane:
        in_chunks(run.load, solve_chunk, len(problem.z), run.chunk_points, lane)


def _solve_on(backend: Backend, problem: Problem) -> Solution | QuadraticSolution:
    groups = Groups(problem, backend)
    collector = Collector(problem, backend, groups.axes)
    with backend.active(), Observer(problem) as observer:
        try:
            for number, group in enumerate(groups):
                _solve_group(backend, group, number * len(group.z), collector, observer)
        except NotFinite as error:
            raise _among_all_points(error, problem) from None
        except NotSemidefinite:
            if isinstance(problem.generators, StackedQuadratic):
                problem.generators.check()  # a group does not know which matrix of the stack it has
            raise
    return collector.solution("+".join(observer.methods) or problem.method.replace("auto", "none"), observer.stopped)
