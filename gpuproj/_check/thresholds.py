"""The fifth stage: a problem at each of a GPU's thresholds is solved, and timed, with it set to either side."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

from .._bench import large
from .._lsq import solve_lsq
from ..backends import CPU
from .items import Figures, Item, Target, require_planted

_FAR = 4  # a factor by which an amount is changed, since a small change would show nothing
_REHEARSED = 24  # the most rows, generators and points


class Threshold(NamedTuple):
    name: str
    """Of a field of `Tuning`."""
    family: str
    size: Callable[[float], tuple[float, float, float]]
    """Takes its value, and gives the rows, generators and points of a problem that it decides."""
    is_count: bool = False
    """A change of one puts that problem on the other side."""
    has_own_matrices: bool = False
    also: Mapping[str, float] | None = None
    """Other thresholds, which bring the problem to this one."""


_QR_ALONE = {"launch_work": 2**25}
THRESHOLDS = [
    Threshold("lane_generators", "gauss", lambda n: (100, n, 50_000), is_count=True),
    Threshold("lane_points", "gauss", lambda points: (100, 8, points), is_count=True),
    Threshold("whole_face_generators", "gauss", lambda n: (2 * n, n, 24), is_count=True),
    Threshold("per_point_generators", "uniform", lambda n: (2 * n, n, 8), is_count=True),
    Threshold("hard_per_point_generators", "blur", lambda n: (n, n, 128), is_count=True),
    Threshold("per_point_rows", "uniform", lambda m: (m, 3 * m, 64), is_count=True),
    Threshold("batch_points", "gauss", lambda points: (400, 400, points), True, also={"per_point_generators": 400}),
    Threshold("generators_per_point", "gauss", lambda share: (200 * share, 200 * share, 200), is_count=True),
    Threshold("working_set_generators", "uniform", lambda n: (n / 4, n, 1), is_count=True),
    Threshold("interior_point_generators", "blur", lambda n: (n, n, 8), is_count=True),
    Threshold("one_by_one_generators", "uniform", lambda n: (n, n, 4), is_count=True),
    Threshold("trial_points", "blur", lambda _: (600, 600, 64)),
    Threshold("check_interval", "gauss", lambda _: (1000, 1000, 1)),
    Threshold("chunk_bytes", "gauss", lambda size: (200, 20, _FAR * size / (8 * 220))),
    Threshold("per_point_chunks", "gauss", lambda _: (200, 20, 150_000)),
    Threshold("least_chunk_points", "gauss", lambda _: (4000, 4000, 300), also={"chunk_bytes": 1 << 16}),
    Threshold("stack_chunk_bytes", "gauss", lambda size: (60, 30, size / (8 * 60 * 30)), has_own_matrices=True),
    Threshold("factor_bytes", "gauss", lambda size: (400, 400, size / (8 * 200 * 200))),
    Threshold("launch_work", "uniform", lambda work: (128, 128, 2 * work / 128**3), also={"batch_points": 10**9}),
    Threshold("filling_points", "uniform", lambda points: (300, 120, points), also=_QR_ALONE),
    Threshold("shared_pass_entries", "uniform", lambda entries: (entries / 120, 120, 2), also=_QR_ALONE),
]
MOVES = {
    "worth_moving": lambda work: (200, 50, work / (200 * 50)),
    "work_per_byte": lambda work: (20_000, 8 * work, 1),
}
"""The two by which device="auto" leaves the CPU. Their sides are the two devices, with host arrays."""


def _shape(target: Target, size: tuple[float, float, float]) -> tuple[int, int, int]:
    m, n, points = (max(int(min(length, _REHEARSED) if target.is_rehearsal else length), 1) for length in size)
    return m, n, points


def _figures(shape: tuple[int, int, int], seconds: dict[str, float]) -> Figures:
    sides = ", ".join(f"{side}: {1e3 * time:.3g} ms" for side, time in seconds.items())
    return Figures("{} x {} with {} points; ".format(*shape) + sides, {"shape": shape, "seconds": seconds})


def _both_sides(target: Target, threshold: Threshold) -> Figures:
    backend, value, seconds = target.backend, getattr(target.backend.tuning, threshold.name), {}
    shape = _shape(target, threshold.size(value))
    problem = target.problem(threshold.family, *shape)
    A = backend.xp.repeat(problem.A[None], shape[2], axis=0) if threshold.has_own_matrices else problem.A
    for side in (value - 1, value + 1) if threshold.is_count else (max(value // _FAR, 1), value, value * _FAR):
        with target.tuned(None, **(threshold.also or {}), **{threshold.name: side}):
            result = solve_lsq(A, problem.Z)
            require_planted(problem, result, result.x)
            seconds[str(side)] = large.seconds_of(backend, partial(solve_lsq, A, problem.Z), 1, warm_up=False)
    return _figures(shape, seconds)


def _both_devices(target: Target, name: str) -> Figures:
    shape, seconds = _shape(target, MOVES[name](getattr(target.backend.tuning, name))), {}
    problem = target.problem("gauss", *shape)
    for backend in CPU, target.backend:
        solve = partial(solve_lsq, CPU.asarray(problem.A), CPU.asarray(problem.Z), device=backend.name)
        result = solve()
        require_planted(problem, result, result.x)
        seconds[backend.name] = large.seconds_of(backend, solve, 1, warm_up=False)
    return _figures(shape, seconds)


def items(target: Target) -> Iterator[Item]:
    if target.is_gpu:
        yield from (Item(threshold.name, partial(_both_sides, target, threshold)) for threshold in THRESHOLDS)
        yield from (Item(name, partial(_both_devices, target, name)) for name in MOVES)
