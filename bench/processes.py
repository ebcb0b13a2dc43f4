"""Times whole new processes, which import a solver, load a job, solve it and save the answer."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from gpuproj._bench.jobs import JOBS, Job
from gpuproj._bench.timing import interleaved

from . import common, references
from .race import ACCURACY, RACES

PROGRAMS = Path(__file__).parent / "programs"
NAMES = (
    "MRI relaxometry",
    "MRI fibre orientations",
    "unmixing with a sum of one",
    "matrix factorisation",
    "regression",
    "a small batch",
)
_JUDGED_POINTS = 20


def _row(name: str, job: Job, folder: Path, repeats: int) -> list[str]:
    """Bytecode is written beforehand, as pip leaves it."""
    np.savez(folder / "job.npz", A=job.A, Z=job.Z, **({} if job.total is None else {"total": job.total}))
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    run = partial(subprocess.run, env=environment | {"PYTHONPYCACHEPREFIX": str(folder)}, cwd=folder, check=True)
    solvers = ["gpuproj", "DAQP", "SPAMS"] + ["SciPy"] * (job.total is None)
    runs = {one: partial(run, [sys.executable, PROGRAMS / f"by_{one.lower()}.py", "job.npz", one]) for one in solvers}
    times, judged = interleaved(runs, repeats)[0], job.first(_JUDGED_POINTS)
    answers = {one: np.load(folder / f"{one}.npy") for one in solvers}
    right = references.solutions(judged, answers["gpuproj"])
    accurate = [one for one in solvers if references.error(judged, answers[one], right) <= ACCURACY]
    assert "gpuproj" in accurate
    best = min(accurate[1:], key=times.__getitem__)
    return [name, common.duration(times["gpuproj"]), best, f"**{times[best] / times['gpuproj']:.2g}**"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(), []
    common.print_heading(["job", "gpuproj", "strongest rival", "speed over it"])
    with tempfile.TemporaryDirectory() as folder:
        for race in (race for race in RACES if race.name in NAMES):
            job = (race.make or JOBS[race.name])(np.random.default_rng(options.seed))
            rows.append(_row(race.name, job, Path(folder), options.repeats))
            common.print_row(rows[-1])
    common.save("processes", {"seed": options.seed, "repeats": options.repeats, "rows": rows})


if __name__ == "__main__":
    main()
