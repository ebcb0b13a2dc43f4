"""gpuproj bench"""

from __future__ import annotations

import argparse
import importlib
import json
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from ..engine.plan import METHODS
from .files.write import atomically

if TYPE_CHECKING:
    from .._bench.sweep import Row

_SWEEP_DEFAULTS = {
    "sizes": [32, 128, 512, 2048],
    "batches": [1, 256],
    "methods": ["auto", "picard", "picard2"],
    "precisions": ["float64", "float32"],
    "family": "paper",
    "plot": None,
}
_LONGEST_CONE = 60  # seconds


def _positive(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "It times users' jobs, a sweep of square cones, and large cones. Options for some of them leave the others out."
    )
    parser.add_argument("--jobs", nargs="*", metavar="TEXT", help="the jobs whose name holds one of these, or all")
    large = "large cones of these sizes; with none, from 5000 on, for as long as each takes under a minute"
    parser.add_argument("--large", type=_positive, nargs="*", metavar="N", help=large)
    of_sweep = parser.add_argument_group("the sweep", argument_default=argparse.SUPPRESS)
    of_sweep.add_argument("--sizes", type=_positive, nargs="+", metavar="M")
    of_sweep.add_argument("--batches", type=_positive, nargs="+", metavar="K")
    of_sweep.add_argument("--methods", choices=METHODS, nargs="+")
    of_sweep.add_argument("--precisions", choices=("float64", "float32"), nargs="+")
    of_sweep.add_argument("--family", help="paper, gauss, uniform, cond3, cond6, blur, degenerate or wide")
    of_sweep.add_argument("--plot", type=Path, metavar="FILE", help="save a picture (needs the plot extra)")
    parser.add_argument("--repeats", type=_positive, default=3)
    parser.add_argument("--json", type=Path, metavar="FILE", help="save the results, as they come")
    parser.set_defaults(run=run)


class _Results:
    """Prints each row, and saves all so far, so that an interrupted run loses none."""

    def __init__(self, path: Path | None, family: str) -> None:
        from .._bench import machine

        self._path, self._about = path, {"format": 1, "machine": machine.describe(), "family": family}
        self.tables: dict[str, list[Row]] = {"rows": [], "jobs": [], "large": []}

    def take(self, table: str, heading: str, rows: Iterable[Row], format_row: Callable[[Row], str]) -> None:
        print(heading)
        for row in rows:
            self.tables[table].append(row)
            self._save()
            print(format_row(row), flush=True)

    def _save(self) -> None:
        from .._bench.sweep import crossovers

        if self._path:
            report = {**self._about, **self.tables, "crossovers": crossovers(self.tables["rows"])}
            with atomically(self._path) as out:
                out.write(json.dumps(report, indent=1).encode())


def run(arguments: argparse.Namespace) -> int:
    from .._bench import job_table, large, machine, sweep
    from .._bench.jobs import JOBS

    named = bool(vars(arguments).keys() & _SWEEP_DEFAULTS), arguments.jobs is not None, arguments.large is not None
    wants_sweep, wants_jobs, wants_large = (is_named or not any(named) for is_named in named)
    arguments = argparse.Namespace(**_SWEEP_DEFAULTS | vars(arguments))
    names = job_table.named(arguments.jobs or [], JOBS, "--jobs")
    if arguments.plot:
        importlib.import_module("gpuproj.plot")  # if Matplotlib is missing, say so before the long run
    for path in filter(None, (arguments.json, arguments.plot)):
        if not path.parent.is_dir():
            raise ValueError(f"{path}: the folder {path.parent} does not exist")
    devices, remarks = machine.timeable_devices()
    for remark in remarks:
        print(remark)
    results = _Results(arguments.json, arguments.family)
    if wants_jobs:
        results.take(
            "jobs", job_table.HEADING, job_table.table(names, devices, arguments.repeats), job_table.format_row
        )
    if wants_sweep:
        grid = arguments.family, arguments.sizes, arguments.batches, arguments.methods, arguments.precisions
        results.take("rows", sweep.HEADING, sweep.sweep(*grid, devices, arguments.repeats), sweep.format_row)
        print(*sweep.format_crossovers(sweep.crossovers(results.tables["rows"])), sep="\n")
    if arguments.plot:
        with atomically(arguments.plot) as out:
            sweep.plot(results.tables["rows"]).savefig(out, format=arguments.plot.suffix[1:].lower() or "png", dpi=110)
    if wants_large:
        rows = large.table(arguments.large or large.SIZES, devices, math.inf if arguments.large else _LONGEST_CONE)
        results.take("large", large.HEADING, rows, large.format_row)
    return 0
