"""gpuproj project"""

from __future__ import annotations

import argparse
import math
import sys
import time
import warnings
from dataclasses import dataclass, field, replace
from typing import IO, Any

import numpy as np

from .._cones import Cone
from .._lsq import fit
from .._results import PROJECTION_ARRAYS, LSQResult
from ..engine.solution import Solution
from ..inputs import arrays
from ..inputs.advice import conflicting_rows, failure_advice
from ..inputs.labels import LabelMismatch
from ..inputs.options import Options
from ..inputs.statement import ENTRY_AXES, PLAIN, Statement
from . import terms
from .files import write
from .files.dialect import Dialect
from .files.lines import GUESSED_ENCODING
from .files.npy import NpyFile
from .files.read import Inputs
from .files.table import Table
from .output import Output
from .pairing import Arrangement, pair

NOT_CONVERGED = 3
_STREAM_BYTES = 1 << 24


@dataclass(slots=True)
class _Tally:
    points: int = 0
    failed: int = 0
    void: int = 0
    infeasible: int = 0
    conflict: str = ""
    """What is wrong with the first of those."""
    worst: float = 0.0
    advice: str = ""
    methods: dict[str, None] = field(default_factory=dict)
    devices: dict[str, None] = field(default_factory=dict)


class _Run:
    def __init__(
        self, arguments: argparse.Namespace, a: Table, points: Table, statement: Statement, options: Options
    ) -> None:
        self.arguments, self.a, self.points, self.options, self.tally = arguments, a, points, options, _Tally()
        self.statement = statement
        try:
            self.cone = Cone(a.values, arguments.device, copy=False)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{arguments.a_file}: {error}") from None

    def _solve(self, z: np.ndarray, options: Options) -> tuple[dict[str, Any], Solution]:
        """Return the fields of the output, and the solution that says which points failed."""
        if self.statement is PLAIN:
            found = self.cone._solve(z, options)
            return {name: getattr(found, name) for name in (*PROJECTION_ARRAYS, "method")}, found
        try:
            result, found = fit(self.a.values, z, self.statement, None, options)
        except ValueError as error:
            raise ValueError(str(error).replace("bounds[0]", "--lower").replace("bounds[1]", "--upper")) from None
        x = result.x.reshape(math.prod(result.x.shape[:-1]), result.x.shape[-1])
        is_void = np.isnan(x).any(axis=1, keepdims=True)
        point = (
            np.where(is_void, np.nan, (self.a.values @ x.T).T)
            .astype(x.dtype)
            .reshape(*result.x.shape[:-1], z.shape[-1])
        )
        self.tally.void += int(is_void.sum() - result.infeasible.sum())
        left_out = ("x",) if result.multipliers is not None else ("x", "multipliers", "infeasible")
        scalars = {name: getattr(result, name) for name in LSQResult.__dataclass_fields__ if name not in left_out}
        return {"point": point, "polar": z - point, "coefficients": result.x, **scalars}, found

    def _project(self, z: np.ndarray, options: Options) -> dict[str, Any]:
        tally, z = self.tally, arrays.real_array(z, self.arguments.points_file)
        rows = z.reshape(math.prod(z.shape[:-1]), z.shape[-1])
        if not (finite := np.isfinite(rows) if self.statement.nan_policy == "raise" else ~np.isinf(rows)).all():
            i, j = np.argwhere(~finite)[0]
            place = f"point {tally.points + i + 1}, coordinate {j + 1}"
            raise ValueError(f"{self.arguments.points_file}, {place}: {rows[i, j]} is not a finite number")
        fields, result = self._solve(z, options)
        if fields["point"].shape != z.shape:
            raise ValueError(f"an option has more rows than {self.arguments.points_file} has points")
        is_infeasible = np.reshape(fields.get("infeasible", np.zeros(len(rows), "bool")), -1)
        if is_infeasible.any() and result.multipliers is not None and not tally.infeasible:
            first = int(is_infeasible.argmax())
            conflict = conflicting_rows(result.multipliers.reshape(len(rows), -1)[first], first=1)
            tally.conflict = f"For point {tally.points + first + 1}, nothing within the bounds meets {conflict}"
        tally.points, tally.infeasible = tally.points + len(rows), tally.infeasible + int(is_infeasible.sum())
        tally.worst = max(tally.worst, float(np.max(np.ravel(result.residual)[~is_infeasible], initial=0)))
        tally.methods.update(dict.fromkeys(result.method.split("+")))
        tally.devices[result.device] = None
        if failed := np.count_nonzero(~np.ravel(result.converged) & ~is_infeasible):
            tally.failed += int(failed)
            tally.advice = failure_advice(result, options)
        return fields

    def stream(self, source: NpyFile, name: str, out: IO[bytes]) -> None:
        from tqdm import tqdm

        (m, n), count = self.cone.shape, math.prod(source.shape[:-1])
        size = max(1, _STREAM_BYTES // (8 * (m + n) or 1))
        options = replace(self.options, progress=False)
        with tqdm(total=count, unit="point", disable=not self.options.progress) as bar:
            for start in range(0, count or 1, size):
                values = self._project(source.rows(start, min(start + size, count)), options)[name]
                if not start:
                    write.write_npy_header(out, (*source.shape[:-1], values.shape[1]), values.dtype)
                out.write(values.tobytes())
                bar.update(len(values))

    def save(self, output: Output, out: IO[bytes]) -> None:
        source: Any = self.points.values
        are_alike = all(np.ndim(value) <= ENTRY_AXES[name] for name, value in self.statement.given().items())  # type: ignore[arg-type]
        can_stream = isinstance(source, NpyFile) and source.streams and len(source.shape) > 1
        if can_stream and output.format == ".npy" and are_alike:
            self.stream(source, output.field, out)
            return
        fields = self._project(source.load() if isinstance(source, NpyFile) else source, self.options)
        output.write(out, fields, self.a, self.points)


def _dialect(arguments: argparse.Namespace, role: str) -> Dialect:
    shared = arguments.delimiter, arguments.decimal, arguments.encoding, arguments.comment
    header, labels, columns = (getattr(arguments, f"{role}_{part}") for part in ("header", "labels", "label_columns"))
    allows_gaps = role == "points" and arguments.missing != "raise"
    return Dialect(role, *shared, header, labels, columns, allows_gaps)


def _summary(job: _Run, output: Output, seconds: float) -> str:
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
            job = _Run(arguments, a, points, statement, options)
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
