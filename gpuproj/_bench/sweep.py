"""Times one-shot projections on each device, over sizes, batches, methods and precisions."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.optimize

from ..backends import CPU
from ..backends.base import Backend
from ..engine.solution import Solution
from ..inputs import call
from ..inputs.options import Options
from . import workloads
from .timing import interleaved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = dict[str, Any]
HEADING = (
    f"{'m':>6} {'points':>7} {'method':8} {'precision':9} {'device':7} {'solve ms':>10} {'transfer ms':>12} "
    f"{'vs cpu':>7} {'vs SciPy':>8} {'iterations':>10} {'residual':>9} converged"
)

_SCIPY_UP_TO = 2048  # rows; it then takes some seconds for each point
_SCIPY_SECONDS = 0.5  # after which its time for the remaining points is worked out


def _scipy_seconds_a_point(A: np.ndarray, Z: np.ndarray) -> float | None:
    if len(A) > _SCIPY_UP_TO:
        return None
    times: list[float] = []
    for z in Z:
        try:
            times += interleaved({"nnls": partial(scipy.optimize.nnls, A, z)}, 1, warm_up=False)[0].values()
        except RuntimeError:  # it has run out of iterations
            return None
        if sum(times) > _SCIPY_SECONDS:
            break
    return sum(times) / len(times)


def _runs(backend: Backend, A: np.ndarray, z: np.ndarray, method: str) -> dict[tuple[str, str], Callable[[], object]]:
    with backend.active():
        matrix, points = backend.asarray(A), backend.asarray(z)

    def solve() -> Solution:
        with backend.active():
            result = call.solve(call.PROJECT, matrix, points, Options(method))
            backend.synchronize()
        return result

    if backend is CPU:
        return {(backend.name, "solve"): solve}
    answer = solve()

    def transfer() -> None:
        with backend.active():
            backend.asarray(A), backend.asarray(z)
            for array in answer.vectors():
                CPU.asarray(array)
            backend.synchronize()

    return {(backend.name, "solve"): solve, (backend.name, "transfer"): transfer}


def sweep(
    family: str,
    sizes: Sequence[int],
    batches: Sequence[int],
    methods: Sequence[str],
    precisions: Sequence[str],
    devices: Sequence[Backend],
    repeats: int,
) -> Iterator[Row]:
    """`devices` starts with the CPU. A solve starts and ends with its arrays on the device, and includes set-up."""
    if family == "sparse":
        raise ValueError(f"--family must be a dense one: {', '.join(workloads.DENSE)}")
    for m in sorted(sizes):
        A, Z = workloads.make(family, m, points=max(batches))
        scipy_seconds = _scipy_seconds_a_point(A, Z)
        for points, method, precision in itertools.product(batches, methods, precisions):
            arrays = A.astype(precision), Z[:points].astype(precision)
            runs = {key: run for device in devices for key, run in _runs(device, *arrays, method).items()}
            times, results = interleaved(runs, repeats)
            for device in devices:
                result, solve, transfer = (
                    results[device.name, "solve"],
                    times[device.name, "solve"],
                    times.get((device.name, "transfer"), 0.0),
                )
                with device.active():
                    quality = {
                        "iterations": int(result.iterations.max()),
                        "residual": float(result.residual.max()),
                        "converged": bool(result.converged.all()),
                    }
                yield {
                    "m": m,
                    "points": points,
                    "method": method,
                    "precision": precision,
                    "device": device.name,
                    "solve_seconds": solve,
                    "transfer_seconds": transfer,
                    "speed_up": times["cpu", "solve"] / (solve + transfer),
                    "scipy_seconds": scipy_seconds and points * scipy_seconds,
                    **quality,
                }


def format_row(row: Row) -> str:
    transfer = "-" if row["device"] == "cpu" else f"{1e3 * row['transfer_seconds']:.2f}"
    seconds = row["solve_seconds"] + row["transfer_seconds"]
    over_scipy = f"{row['scipy_seconds'] / seconds:.2f}" if row["scipy_seconds"] else "-"
    return (
        f"{row['m']:6} {row['points']:7} {row['method']:8} {row['precision']:9} {row['device']:7} "
        f"{1e3 * row['solve_seconds']:10.2f} {transfer:>12} {row['speed_up']:7.2f} {over_scipy:>8} "
        f"{row['iterations']:10} {row['residual']:9.1e} {'yes' if row['converged'] else 'NO'}"
    )


def _series(rows: Sequence[Row]) -> dict[tuple[Any, ...], list[Row]]:
    series: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        series.setdefault((row["device"], row["points"], row["method"], row["precision"]), []).append(row)
    return series


def crossovers(rows: Sequence[Row]) -> list[Row]:
    """Return for each GPU series the size from which it always wins, transfers included, or None."""
    found = []
    for (device, points, method, precision), series in _series(rows).items():
        if device != "cpu":
            wins = list(itertools.takewhile(lambda row: row["speed_up"] > 1 and row["converged"], reversed(series)))
            found.append(
                {
                    "device": device,
                    "points": points,
                    "method": method,
                    "precision": precision,
                    "m": wins[-1]["m"] if wins else None,
                }
            )
    return found


def format_crossovers(found: Sequence[Row]) -> list[str]:
    return [
        f"crossover, {row['device']}, {row['points']} points, {row['method']}, {row['precision']}: "
        + (f"faster than the CPU from m = {row['m']}" if row["m"] else "not faster than the CPU at the largest size")
        for row in found
    ] or ["crossover: none, since no GPU was timed"]


def plot(rows: Sequence[Row]) -> Figure:
    from matplotlib.figure import Figure

    batches, methods = (list(dict.fromkeys(row[key] for row in rows)) for key in ("points", "method"))
    figure = Figure(figsize=(5 * len(batches), 4), layout="constrained")
    axes = dict(zip(batches, figure.subplots(1, len(batches), squeeze=False)[0], strict=True))
    for (device, points, method, precision), series in _series(rows).items():
        style = ("o" if device == "cpu" else "^") + ("-" if precision == "float64" else "--")
        times = [1e3 * (row["solve_seconds"] + row["transfer_seconds"]) for row in series]
        label = f"{device} {method} {precision}"
        axes[points].loglog([row["m"] for row in series], times, style, color=f"C{methods.index(method)}", label=label)
        axes[points].set(title=f"{points} point{'s' * (points > 1)}", xlabel="m", ylabel="ms, transfers included")
    axes[batches[0]].legend(fontsize="small")
    return figure
