"""gpuproj bench"""

from __future__ import annotations

import argparse
import importlib
import json
from pathlib import Path

from ..engine.plan import METHODS
from .write import atomically


def _positive(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sizes", type=_positive, nargs="+", default=[32, 128, 512, 2048], metavar="M")
    parser.add_argument("--batches", type=_positive, nargs="+", default=[1, 256], metavar="K")
    parser.add_argument("--methods", choices=METHODS, nargs="+", default=["auto", "picard", "picard2"])
    parser.add_argument("--precisions", choices=("float64", "float32"), nargs="+", default=["float64", "float32"])
    parser.add_argument(
        "--family", default="paper", help="paper, gauss, uniform, cond3, cond6, blur, degenerate or wide"
    )
    parser.add_argument("--repeats", type=_positive, default=3)
    parser.add_argument("--json", type=Path, metavar="FILE", help="save the results")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save a picture (needs the plot extra)")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from .._bench import machine, sweep

    if arguments.plot:
        importlib.import_module("gpuproj.plot")  # if Matplotlib is missing, say so before the long run
    for path in filter(None, (arguments.json, arguments.plot)):
        if not path.parent.is_dir():
            raise ValueError(f"{path}: the folder {path.parent} does not exist")
    devices, remarks = machine.timeable_devices()
    for remark in remarks:
        print(remark)
    print(sweep.HEADING)
    rows = []
    grid = arguments.sizes, arguments.batches, arguments.methods, arguments.precisions
    for row in sweep.sweep(arguments.family, *grid, devices, arguments.repeats):
        rows.append(row)
        print(sweep.format_row(row), flush=True)
    crossovers = sweep.crossovers(rows)
    for line in sweep.format_crossovers(crossovers):
        print(line)
    if arguments.json:
        report = {
            "format": 1,
            "machine": machine.describe(),
            "family": arguments.family,
            "rows": rows,
            "crossovers": crossovers,
        }
        with atomically(arguments.json) as out:
            out.write(json.dumps(report, indent=1).encode())
    if arguments.plot:
        with atomically(arguments.plot) as out:
            sweep.plot(rows).savefig(out, format=arguments.plot.suffix[1:].lower() or "png", dpi=110)
    return 0
