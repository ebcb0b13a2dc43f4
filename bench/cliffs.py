"""Looks for problems on which `auto` is far slower than a named method, a loop over our own calls, or a rival."""

from __future__ import annotations

import argparse
import math
import multiprocessing
import time
import warnings
from functools import partial
from multiprocessing.connection import Connection
from typing import NamedTuple

import numpy as np

from gpuproj._bench.workloads import ACCURACY

from . import cliff_cases, common
from .cliff_cases import Case
from .cliff_rivals import Solver, fits, rivals_for

FAR_BEHIND = 2
_REPEATS, _ENOUGH_SECONDS = 15, 0.1  # after a first run, which is not timed
_ASTRAY = 1e100  # a rival that has failed may return anything
_SLACK_SECONDS, _MOST_SECONDS = 0.15, 60


class Timed(NamedTuple):
    seconds: float
    x: np.ndarray | None


def by_gpuproj(case: Case, method: str = "auto") -> np.ndarray:
    result = case.solve(case.matrix, case.points, method=method, **case.options)
    return np.where(result.converged[:, None], result.x, np.nan)


def _in_a_loop(case: Case) -> np.ndarray:
    matrices = case.matrix if case.storage == "stack" else [case.matrix] * len(case.points)
    pairs = enumerate(zip(matrices, case.points, strict=True))
    return np.array([case.solve(matrix, point, **case.options_of(i)).x for i, (matrix, point) in pairs])


def _own_ways(case: Case) -> dict[str, Solver]:
    methods = ("picard2", "newton") if "total" in case.options else ("picard", "picard2", "newton")
    ways: dict[str, Solver] = {method: partial(by_gpuproj, method=method) for method in methods}
    return ways | {"a loop": _in_a_loop} if len(case.points) > 1 else ways


def _time(solve: Solver, case: Case, pipe: Connection) -> None:
    """Send the answer as soon as there is one, and then the least time."""
    warnings.simplefilter("ignore")
    pipe.send(solve(case))
    times: list[float] = []
    while len(times) < _REPEATS and sum(times) < _ENOUGH_SECONDS:
        start = time.perf_counter()
        solve(case)
        times.append(time.perf_counter() - start)
    pipe.send(min(times))


def timed(solve: Solver, case: Case, limit: float) -> Timed:
    """It runs in a process of its own, which is ended if the first answer takes longer than the limit."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    process = context.Process(target=_time, args=(solve, case, theirs))
    process.start()
    theirs.close()
    try:
        x = ours.recv() if ours.poll(limit) else None
        return Timed(math.inf if x is None else ours.recv(), x)
    except EOFError:  # it has failed
        return Timed(math.inf, None)
    finally:
        process.kill()
        process.join()


def difference(case: Case, X: np.ndarray, reference: np.ndarray) -> float:
    """Return the greatest distance between two fits, relative to |z|."""
    gaps, worst = np.asarray(X, float).clip(-_ASTRAY, _ASTRAY) - reference, []
    for A, Z in fits(case):
        own, gaps = gaps[: len(Z)], gaps[len(Z) :]
        worst.append((np.linalg.norm(A @ own.T, axis=0) / np.linalg.norm(Z, axis=1)).max())
    return float(np.max(worst))


def measure(case: Case) -> dict[str, float]:
    """Return the seconds of `auto`, and those of each other way that agrees with it."""
    auto = timed(by_gpuproj, case, _MOST_SECONDS)
    if auto.x is None or np.isnan(auto.x).any():
        return {"auto": math.inf}
    seconds = {"auto": auto.seconds}
    for name, solve in (_own_ways(case) | rivals_for(case)).items():
        other = timed(solve, case, auto.seconds + _SLACK_SECONDS)
        if other.x is not None and difference(case, other.x, auto.x) <= ACCURACY[case.Z.dtype.name]:
            seconds[name] = other.seconds
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--only", type=int, nargs="+", metavar="NUMBER", help="the cases of these numbers")
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(), []
    common.print_heading(["number", "case", "auto", "quickest other", "speed over it"])
    for number in options.only or range(options.cases):
        case = cliff_cases.draw(options.seed, number)
        seconds = measure(case)
        auto, rivals = seconds.pop("auto"), rivals_for(case)
        best = min(seconds, key=seconds.__getitem__, default="none")
        speed = seconds.get(best, math.inf) / auto if math.isfinite(auto) else 0.0
        loses = not speed or any(seconds.get(name, math.inf) < auto for name in rivals)
        rows.append({"case": case.label, "auto": auto, "others": seconds, "speed": speed, "loses": loses})
        if loses or speed < 1 / FAR_BEHIND or options.only:
            common.print_row([number, case.label, common.duration(auto), best, f"{speed:.2g}"])
    ahead, behind = sum(not row["loses"] for row in rows), sum(row["speed"] < 1 / FAR_BEHIND for row in rows)
    print(f"\nOf {len(rows)} cases, {ahead} are ahead of every rival, and {behind} over twice behind some other way.")
    common.save("cliffs", {"seed": options.seed, "rows": rows})


if __name__ == "__main__":
    main()
