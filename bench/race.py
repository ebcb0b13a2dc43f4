"""gpuproj beside the strongest rival on each of users' jobs. Prints a Markdown table, and saves JSON and a plot."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import gpuproj
from gpuproj._bench import jobs, workloads
from gpuproj._bench.jobs import JOBS, Job
from gpuproj._bench.timing import interleaved

from . import common, pictures, references, rivals
from .rivals import Rival

ACCURACY = workloads.ACCURACY["float64"]

_JUDGED_POINTS = 20
_TOO_SLOW_TO_REPEAT = 20  # seconds


class Race(NamedTuple):
    name: str
    rivals: dict[str, list[Rival]]
    """Each may have several settings."""
    sample: int = 1
    """The rivals are timed on this many points, and scaled to the whole job."""
    make: Callable[[np.random.Generator], Job] | None = None
    """By default, the job of this name."""
    ours: Rival = Job.solve


def _random_job(rng: np.random.Generator, shape: tuple[int, int], points: int) -> Job:
    return Job(rng.standard_normal(shape), rng.standard_normal((points, shape[0])))


def _call_by_call(job: Job) -> np.ndarray:
    """What a user gets who changes the import and keeps the loop."""
    if job.total is None:
        return np.array([gpuproj.nnls(job.A, z)[0] for z in job.Z])
    return np.array([gpuproj.solve_lsq(job.A, z, total=job.total).x for z in job.Z])


_SCIPY, _DAQP, _SPAMS = {"SciPy": [rivals.scipy_loop]}, {"DAQP": [rivals.daqp_polar]}, {"SPAMS": [rivals.spams_lasso]}
_PIQP_TOLERANCES = 1e-9, 1e-11, 1e-13
_SMALL = 1000  # points in each of the small jobs
_DAQP_IN_A_LOOP = {"DAQP": [rivals.daqp_call_by_call, rivals.call_by_call(rivals.daqp_polar)]}

RACES = (
    Race("MRI relaxometry", _DAQP, 4000),
    Race("MRI with a matrix for each voxel", _SCIPY, 3000),
    Race("MRI fibre orientations", _SPAMS | _DAQP, 5000),
    Race("unmixing with a sum of one", {"SPAMS": [rivals.spams_simplex]}, 50_000),
    Race("matrix factorisation", _SPAMS | _DAQP, 5000),
    Race("regression", {"SciPy on the factor": [rivals.scipy_on_factor]}),
    Race(
        "stellar spectrum",
        _SCIPY | {"PIQP": rivals.at_tolerances(rivals.piqp_on_gram, *_PIQP_TOLERANCES)},
    ),
    Race("galaxy orbits", _SCIPY),
    Race("mel spectrogram", _DAQP, 300),
    Race("deblurring, sparse", {"L-BFGS-B": rivals.at_tolerances(rivals.lbfgsb, 1e-8, 3e-9, 1e-9)}),
    Race("obstacle, a sparse QP", {"PIQP": rivals.at_tolerances(rivals.piqp_on_qp, *_PIQP_TOLERANCES)}),
    Race("a small batch", _SCIPY | _SPAMS | _DAQP, _SMALL, partial(_random_job, shape=(100, 20), points=_SMALL)),
    Race(
        "a tiny fit, a call for each point",
        _SCIPY | _DAQP_IN_A_LOOP,
        _SMALL,
        partial(_random_job, shape=(10, 10), points=_SMALL),
        _call_by_call,
    ),
    Race(
        "MRI relaxometry, a call for each voxel",
        _SCIPY | _DAQP_IN_A_LOOP,
        _SMALL,
        partial(jobs.relaxometry, voxels=_SMALL),
        _call_by_call,
    ),
    Race(
        "unmixing, a call for each pixel",
        {"DAQP": [rivals.daqp_call_by_call], "SPAMS": [rivals.call_by_call(rivals.spams_simplex)]},
        _SMALL,
        partial(jobs.unmixing, pixels=_SMALL),
        _call_by_call,
    ),
)


def measure(race: Race, seed: int, repeats: int) -> dict[str, Any]:
    job = (race.make or JOBS[race.name])(np.random.default_rng(seed))
    sample, judged, ours = job.first(race.sample), job.first(_JUDGED_POINTS), race.ours(job)
    answers, times = {}, {}
    runs: dict[Any, Callable[[], np.ndarray]] = {}
    for name, settings in race.rivals.items():
        for rival in settings:
            start = time.perf_counter()
            answers[name, rival] = rival(sample)
            times[name, rival, None] = time.perf_counter() - start
            if times[name, rival, None] < _TOO_SLOW_TO_REPEAT:
                runs |= {
                    (name, rival, threads): partial(common.with_blas_threads, threads, partial(rival, sample))
                    for threads in (None, 1)
                }
    runs["ours"] = partial(race.ours, job)
    times |= interleaved(runs, repeats, common.PAUSE, warm_up=False)[0]
    seconds, right = times.pop("ours"), answers.get(("SciPy", rivals.scipy_loop))
    right = references.solutions(judged, ours) if right is None else right
    errors = {key: references.error(judged, X, right) for key, X in answers.items()}
    accurate = [key for key in times if errors[key[:2]] <= ACCURACY] or list(times)
    best = min(accurate, key=times.__getitem__)
    with_one_blas_thread = [key for key in accurate if key[2] == 1]
    alone = {key: partial(common.on_one_thread, runs[key]) for key in ["ours", *with_one_blas_thread]}
    times_alone = interleaved(alone, repeats, common.PAUSE, warm_up=False)[0]
    seconds_alone, share = times_alone.pop("ours"), len(sample.Z) / len(job.Z)
    return {
        "job": race.name,
        "shape": job.A.shape[-2:],
        "points": len(job.Z),
        "seconds": seconds,
        "error": references.error(judged, ours, right),
        "rival": best[0],
        "rival_error": errors[best[:2]],
        "speed_up": times[best] / share / seconds,
        "speed_up_on_one_thread": min(times_alone.values(), default=times[best]) / share / seconds_alone,
    }


def _cells(row: dict[str, Any]) -> list[str]:
    rival = row["rival"] + (f" (error {row['rival_error']:.0e})" if row["rival_error"] > ACCURACY else "")
    sizes = "{:,} x {:,}".format(*row["shape"]), f"{row['points']:,}"
    return [
        row["job"],
        *sizes,
        common.duration(row["seconds"]),
        f"{row['error']:.0e}",
        rival,
        f"**{row['speed_up']:.2g}**",
        f"{row['speed_up_on_one_thread']:.2g}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], metavar="TEXT", help="jobs whose name holds one of these")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(), []
    common.print_heading(
        ["job", "A", "points", "gpuproj", "its error", "strongest rival", "speed over it", "on one thread"]
    )
    for race in RACES:
        if any(text in race.name for text in options.only):
            rows.append(measure(race, options.seed, options.repeats))
            common.print_row(_cells(rows[-1]))
    common.save("race", {"seed": options.seed, "repeats": options.repeats, "rows": rows})
    pictures.race(rows).savefig(common.result_path("jobs.png"), dpi=100)


if __name__ == "__main__":
    main()
