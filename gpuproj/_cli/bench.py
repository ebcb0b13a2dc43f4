"""gpuproj bench"""

from __future__ import annotations

import argparse
import importlib
import json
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


def _positive(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "It times users' jobs and a sweep of square cones. Options for only one of them leave the other out."
    )
    parser.add_argument("--jobs", nargs="*", metavar="TEXT", help="the jobs whose name holds one of these, or all")
    of_sweep = parser.add_argument_group("the sweep", argument_default=argparse.SUPPRESS)
    of_sweep.add_argument("--sizes", type=_positive, nargs="+", metavar="M")
    of_sweep.add_argument("--batches", type=_positive, nargs="+", metavar="K")
    of_sweep.add_argument("--methods", choices=METHODS, nargs="+")
    of_sweep.add_argument("--precisions", choices=("float64", "float32"), nargs="+")
    of_sweep.add_argument("--family", help="paper, gauss, uniform, cond3, cond6, blur, degenerate or wide")
    of_sweep.add_argument("--plot", type=Path, metavar="FILE", help="save a picture (needs the plot extra)")
    parser.add_argument("--repeats", type=_positive, default=3)
    parser.add_argument("--json", type=Path, metavar="FILE", help="save the results")
    parser.set_defaults(run=run)


def _printed(heading: str, rows: Iterable[Row], format_row: Callable[[Row], str]) -> list[Row]:
    print(heading)
    kept = []
    for row in rows:
        kept.append(row)
        print(format_row(row), flush=True)
    return kept


def run(arguments: argparse.Namespace) -> int:
    from .._bench import job_table, machine, sweep
    from .._bench.jobs import JOBS

    names_sweep, names_jobs = bool(vars(arguments).keys() & _SWEEP_DEFAULTS), arguments.jobs is not None
    arguments = argparse.Namespace(**_SWEEP_DEFAULTS | vars(arguments))
    names = job_table.named(arguments.jobs or [], JOBS, "--jobs") if names_jobs or not names_sweep else []
    if arguments.plot:
        importlib.import_module("gpuproj.plot")  # if Matplotlib is missing, say so before the long run
    for path in filter(None, (arguments.json, arguments.plot)):
        if not path.parent.is_dir():
            raise ValueError(f"{path}: the folder {path.parent} does not exist")
    devices, remarks = machine.timeable_devices()
    for remark in remarks:
        print(remark)
    jobs, rows = [], []
    if names:
        jobs = _printed(job_table.HEADING, job_table.table(names, devices, arguments.repeats), job_table.format_row)
    if names_sweep or not names_jobs:
        grid = arguments.family, arguments.sizes, arguments.batches, arguments.methods, arguments.precisions
        rows = _printed(sweep.HEADING, sweep.sweep(*grid, devices, arguments.repeats), sweep.format_row)
        print(*sweep.format_crossovers(sweep.crossovers(rows)), sep="\n")
    if arguments.json:
        report = {
            "format": 1,
            "machine": machine.describe(),
            "family": arguments.family,
            "rows": rows,
            "crossovers": sweep.crossovers(rows),
            "jobs": jobs,
        }
        with atomically(arguments.json) as out:
            out.write(json.dumps(report, indent=1).encode())
    if arguments.plot:
        with atomically(arguments.plot) as out:
            sweep.plot(rows).savefig(out, format=arguments.plot.suffix[1:].lower() or "png", dpi=110)
    return 0
