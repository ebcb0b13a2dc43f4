"""One-shot `nnls` and `project` calls beside every peer. Prints a Markdown table, and saves JSON and a plot."""

from __future__ import annotations

import argparse
import functools
import multiprocessing
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import gpuproj
from gpuproj._bench import machine, workloads
from gpuproj._bench.timing import interleaved

from . import common, pictures
from .peers import PEERS, scipy_nnls

ACCURACY = workloads.ACCURACY["float64"]


class Work(NamedTuple):
    name: str
    load: Callable[[], tuple[np.ndarray, np.ndarray] | None]
    sample: int = 1
    """Peers solve one point at a time, so they are timed on this many and scaled to the whole batch."""


def _works(seed: int) -> Iterator[Work]:
    def generated(family: str, m: int, points: int | None) -> tuple[np.ndarray, np.ndarray]:
        A, z = workloads.make(family, m, points=points, seed=seed)
        return A, np.atleast_2d(z)

    def repeated(name: str, points: int) -> tuple[np.ndarray, np.ndarray] | None:
        found = common.data_set(name)
        return found and (found[0], np.resize(found[1], (points, len(found[0]))))

    for family in workloads.DENSE:
        yield Work(f"{common.FAMILY_NAMES[family]}, one point", functools.partial(generated, family, 2000, None))
    for family in ("paper", "gauss", "cond3", "blur"):
        yield Work(f"{common.FAMILY_NAMES[family]}, 2,000 points", functools.partial(generated, family, 256, 2000), 40)
    for name, sample in zip(common.DATA_SETS, (5000, 560, 1600), strict=False):
        yield Work(f"{common.DATA_SETS[name]}, 50,000 points", functools.partial(repeated, name, 50_000), sample)
    for name in list(common.DATA_SETS)[3:]:
        yield Work(f"{common.DATA_SETS[name]}, one point", functools.partial(repeated, name, 1))


def _our_nnls(A: np.ndarray, Z: np.ndarray, tol: float = 0, device: str | None = None) -> np.ndarray:
    """Like the peers, it returns only coefficients. It raises if a point is not certified."""
    return np.atleast_2d(gpuproj.nnls(A, Z.T, device=device)[0].T)


def _solver(name: str) -> Callable[[np.ndarray, np.ndarray, float], Any]:
    return {"gpuproj": _our_nnls, "scipy": scipy_nnls, **PEERS}[name]


def _trial(name: str, A: np.ndarray, Z: np.ndarray, tol: float, sender: Any) -> None:
    found: dict[str, Any] = {}

    def run() -> None:
        start = time.perf_counter()
        found["x"] = _solver(name)(A, Z, tol)
        found["seconds"] = time.perf_counter() - start

    try:
        _solver(name)(*((A, Z) if name == "gpuproj" else (np.eye(3), np.ones((1, 3)))), tol)  # load its code
        sender.send("started")
        sender.send({"peak_bytes": common.peak_bytes(run), **found})
    except Exception as error:  # noqa: BLE001 - a peer's failure is its result
        sender.send({"status": f"failed ({type(error).__name__})"})


def _in_child(name: str, A: np.ndarray, Z: np.ndarray, tol: float, budget: float) -> dict[str, Any]:
    """Run once in a process of its own, which gives its peak memory and lets a slow peer be stopped."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_trial, args=(name, A, Z, tol, sender))
    child.start()
    sender.close()
    try:
        if (message := receiver.recv()) != "started":
            return message
        return receiver.recv() if receiver.poll(budget) else {"status": "stopped", "budget": budget}
    except EOFError:
        return {"status": "failed (crashed)"}
    finally:
        child.kill()
        child.join()


def _calibrate(name: str, A: np.ndarray, Z: np.ndarray, judge: Callable[[Any], float], budget: float) -> dict[str, Any]:
    """Return the peer's first accurate trial, or else its most accurate one."""
    if not PEERS[name].present():
        return {"status": "missing"}
    best = None
    for tol in PEERS[name].tolerances:
        trial = _in_child(name, A, Z, tol, budget)
        if "status" in trial:
            return best or trial
        trial |= {"tol": tol, "error": judge(trial.pop("x"))}
        best = trial if best is None or trial["error"] < best["error"] else best
        if trial["error"] <= ACCURACY:
            break
    return best or {}


def measure(work: Work, A: np.ndarray, Z: np.ndarray, peers: list[str], repeats: int) -> dict[str, Any]:
    sample = Z[: work.sample].astype(float)
    baseline = _in_child("scipy", A, sample, 0, 3600)
    reference = baseline.pop("x")

    def judge(X: np.ndarray) -> float:
        return max(workloads.error(A, *row) for row in zip(sample, X, reference, strict=False))

    found = {"scipy": baseline, "gpuproj": {"peak_bytes": _in_child("gpuproj", A, Z, 0, 3600)["peak_bytes"]}}
    found |= {name: _calibrate(name, A, sample, judge, max(baseline["seconds"], 2)) for name in peers}
    points = Z[0] if len(Z) == 1 else Z
    gpus = {device.name: device for device in machine.timeable_devices()[0][1:]}
    runs = {name: functools.partial(_our_nnls, A, Z, device=name) for name in gpus}
    runs["gpuproj"] = functools.partial(_our_nnls, A, Z)
    runs["gpuproj.project"] = functools.partial(gpuproj.project, A, points)
    ours = list(runs)
    for run in runs.values():
        run()
    for name, trial in found.items():
        if "seconds" in trial:
            runs[name] = functools.partial(_solver(name), A, sample, trial.get("tol", 0))
    times, results = interleaved(runs, repeats, pause=0.2, warm_up=False)
    for name, seconds in times.items():
        entry = found.setdefault(name, {})
        entry["seconds"] = seconds * (len(Z) / len(sample) if "seconds" in entry else 1)
    projection = results["gpuproj.project"]
    results["gpuproj.project"] = np.atleast_2d(projection.coefficients)
    for name in ours:
        found[name]["error"] = judge(results[name])
    found["gpuproj.project"]["method"] = projection.method
    if not projection.converged.all():
        found["gpuproj.project"]["error"] = np.inf
    for entry in found.values():
        if "seconds" in entry:
            entry["speed_up"] = found["scipy"]["seconds"] / entry["seconds"]
        elif "budget" in entry:  # it was stopped, so this is the most that it could have reached
            entry["status"] = f"< {times['scipy'] / entry['budget']:.1g}"
    return {"work": work.name, "solvers": found}


def _cell(entry: dict[str, Any]) -> str:
    if "speed_up" not in entry:
        return str(entry["status"])
    return f"{entry['speed_up']:.3g}" + (f" (error {entry['error']:.0e})" if entry.get("error", 0) > ACCURACY else "")


def _print(row: dict[str, Any], others: list[str]) -> None:
    solvers = row["solvers"]
    ours, rivals = solvers["gpuproj"], [solvers[name] for name in ("scipy", *PEERS) if name in solvers]
    fastest = max(entry["speed_up"] for entry in rivals if "speed_up" in entry and entry.get("error", 0) <= ACCURACY)
    memory = "" if ours["peak_bytes"] is None else f"{ours['peak_bytes'] / 1e6:.0f} MB"
    cells = [
        row["work"],
        common.duration(solvers["scipy"]["seconds"]),
        f"**{_cell(ours)}**",
        _cell(solvers["gpuproj.project"]),
    ]
    common.print_row([*cells, f"{ours['speed_up'] / fastest:.3g}", memory, *(_cell(solvers[name]) for name in others)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], metavar="TEXT", help="rows whose name holds one of these")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    devices, remarks = machine.timeable_devices()
    print(*remarks, sep="\n")
    others, rows = [*(device.name for device in devices[1:]), *arguments.peers], []
    common.print_heading(["work", "SciPy", "`nnls`", "`project`", "over best peer", "peak memory", *others])
    for work in _works(arguments.seed):
        if not any(text in work.name for text in arguments.only):
            continue
        if (loaded := work.load()) is None:
            common.print_row([work.name, "skipped: GPUPROJ_DATA is not set"])
            continue
        rows.append(measure(work, *loaded, arguments.peers, arguments.repeats))
        _print(rows[-1], others)
    common.save("compare", {"seed": arguments.seed, "repeats": arguments.repeats, "rows": rows})
    pictures.comparison(rows, others, ACCURACY).savefig(common.result_path("speed_up.png"), dpi=100)


if __name__ == "__main__":
    main()
