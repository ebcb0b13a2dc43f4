"""gpuproj project"""

from __future__ import annotations

import argparse
import sys
import time
import warnings

from ..inputs.labels import LabelMismatch
from ..inputs.options import Options
from . import terms
from .files.dialect import Dialect
from .files.lines import GUESSED_ENCODING
from .files.read import Inputs
from .files.table import Table
from .job import Job
from .output import Output
from .pairing import Arrangement, pair

NOT_CONVERGED = 3


def _dialect(arguments: argparse.Namespace, role: str) -> Dialect:
    shared = arguments.delimiter, arguments.decimal, arguments.encoding, arguments.comment
    header, labels, columns = (getattr(arguments, f"{role}_{part}") for part in ("header", "labels", "label_columns"))
    policies = {"points": ("omit", "propagate"), "a": ("omit",)}.get(role, ())
    is_zero = getattr(arguments, f"{role}_blank_is_zero")
    return Dialect(role, *shared, header, labels, columns, arguments.missing in policies, blank_is_zero=is_zero)


def _summary(job: Job, output: Output, seconds: float) -> str:
    tally, (m, n), arguments = job.tally, job.cone.shape, job.arguments
    lines = {
        "cone": "; ".join([f"{n} generators in {m} dimensions, from {arguments.a_file}", *job.a.notes]),
        "points": "; ".join([f"{tally.points}, from {arguments.points_file}", *job.points.notes]),
        "method": "+".join(tally.methods),
        "device": ", ".join(tally.devices),
        "converged": f"{tally.points - tally.failed - tally.void - tally.infeasible} of {tally.points}"
        + f"; {tally.infeasible} infeasible" * bool(tally.infeasible)
        + f"; {tally.void} without data" * bool(tally.void),
        "worst residual": f"{tally.worst:.1e}",
        "time": f"{seconds:.2f} s",
        "output": str(output),
    }
    return "\n".join(f"{name + ':':16}{text}" for name, text in lines.items())


def _paired(arguments: argparse.Namespace, a: list[Table], points: list[Table]) -> tuple[Table, Table]:
    try:
        said = Arrangement(arguments.generators_in, arguments.points_in, arguments.shared_labels)
        return pair(a, points, said, (arguments.a_file, arguments.points_file))
    except LabelMismatch as error:
        advice = "mend the labels, or give --shared-labels to use only those in both"
        for option, table in (("--a-header", a[0]), ("--points-header", points[0])):
            advice += f", or {option} if the first row is a header" * (table.is_sheet and table.header is None)
        raise ValueError(f"{error}; {advice}") from None


def run(arguments: argparse.Namespace) -> int:
    started = time.perf_counter()
    output = Output(arguments.output, arguments.write or "point", not arguments.no_apostrophe)
    output.check([arguments.a_file, arguments.points_file, *terms.files(arguments)])
    progress = sys.stderr.isatty() and not arguments.quiet
    options = Options(arguments.method, arguments.device, arguments.tol, arguments.max_iter, progress=progress)
    names = arguments.a_file, arguments.points_file
    with output.opened() as out, Inputs(progress) as inputs:
        readings = inputs.read(names[0], _dialect(arguments, "a")), inputs.read(names[1], _dialect(arguments, "points"))
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as doubts:
            a, points = _paired(arguments, *readings)
            statement = terms.statement(arguments, a, points, inputs, _dialect(arguments, "values"))
            job = Job(arguments, a, points, statement, options)
        for doubt in doubts:
            print(f"gpuproj: warning: {doubt.message}", file=sys.stderr)
        job.save(output, out)
    if not arguments.quiet:
        print(_summary(job, output, time.perf_counter() - started), file=sys.stderr if output.is_pipe else sys.stdout)
    for name, table in zip(names, (job.a, job.points), strict=True):
        if GUESSED_ENCODING in table.notes and output.format != ".npy":
            print(f"gpuproj: warning: check the labels in the output: {name} is {GUESSED_ENCODING}", file=sys.stderr)
    if job.tally.infeasible:
        count = f"{job.tally.infeasible} of {job.tally.points}"
        print(f"gpuproj: {count} points are infeasible. {job.tally.conflict} of --constraints.", file=sys.stderr)
    if not job.tally.failed:
        return NOT_CONVERGED if job.tally.infeasible else 0
    advice = (
        job.tally.advice.replace("max_iter", "--max-iter")
        .replace(" tol", " --tol")
        .replace('method="auto"', "--method auto")
    )
    print(f"gpuproj: {job.tally.failed} of {job.tally.points} points did not converge. {advice}.", file=sys.stderr)
    return NOT_CONVERGED
