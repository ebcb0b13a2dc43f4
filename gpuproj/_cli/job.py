"""Solves for the points of `gpuproj project`, a chunk at a time where it can, and keeps count."""

from __future__ import annotations

import argparse
import math
from dataclasses import dataclass, field, replace
from typing import IO, Any, cast

import numpy as np

from .._cones import Cone
from .._errors import NotFinite
from .._lsq import fit
from .._results import PROJECTION_ARRAYS, LSQResult
from ..engine.solution import Solution
from ..inputs import arrays
from ..inputs.advice import conflicting_rows, failure_advice
from ..inputs.options import Options
from ..inputs.statement import ENTRY_AXES, PLAIN, Statement
from ..problem.description import Caller
from ..problem.sparse_points import SparsePoints
from .files import write
from .files.npy import NpyFile
from .files.table import Table
from .output import Output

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


def _is_about_a_gap(error: Exception) -> bool:
    return isinstance(error, NotFinite) and math.isnan(error.value or 0)


def _without_gaps(a: Table, name: str) -> tuple[Table, np.ndarray]:
    """Return A with zeros in the rows that have a gap, and which rows those are."""
    is_sparse = arrays.is_sparse(a.values)
    values: Any = a.values.tocoo() if is_sparse else arrays.real_array(a.values, name)
    has_gap = np.zeros(values.shape[0], "bool")
    has_gap[values.row[np.isnan(values.data)] if is_sparse else np.isnan(values).any(axis=1)] = True
    if not has_gap.any():
        return a, has_gap
    if has_gap.all():
        raise ValueError(f"{name} has a gap in every coordinate, so --missing omit would leave nothing")
    values = values.copy()
    if is_sparse:
        values.data[has_gap[values.row]] = 0
    else:
        values[has_gap] = 0
    return replace(a, values=values).noting(f"coordinates left out for their gaps: {has_gap.sum()}"), has_gap


class Job:
    def __init__(
        self, arguments: argparse.Namespace, a: Table, points: Table, statement: Statement, options: Options
    ) -> None:
        self.arguments, self.a, self.points, self.options, self.tally = arguments, a, points, options, _Tally()
        self.statement, self._is_left_out = statement, np.zeros(a.values.shape[0], "bool")
        if statement.nan_policy == "omit":
            self.a, self._is_left_out = _without_gaps(a, arguments.a_file)
        if self._is_left_out.any():
            weights: Any = 1 if statement.weights is None else statement.weights
            self.statement = statement._replace(weights=np.where(self._is_left_out, 0, weights))
        try:
            self.cone = Cone(self.a.values, arguments.device, copy=False)
        except (ValueError, TypeError) as error:
            advice = "; give --missing omit to leave out the coordinates that have gaps" * _is_about_a_gap(error)
            raise ValueError(f"{arguments.a_file}: {error}{advice}") from None

    def _parts(self, z: np.ndarray, x: np.ndarray) -> dict[str, np.ndarray]:
        rows = x.reshape(math.prod(x.shape[:-1]), x.shape[-1])
        is_unknown = np.isnan(rows).any(axis=1, keepdims=True) | self._is_left_out
        point = np.where(is_unknown, np.nan, (self.a.values @ rows.T).T).astype(x.dtype).reshape(z.shape)
        return {"point": point, "polar": z - point}

    def _solve(self, z: np.ndarray, options: Options, wants_parts: bool) -> tuple[dict[str, Any], Solution]:
        """Return the fields of the output, and the solution that says which points failed."""
        if self.statement is PLAIN:
            found = self.cone._solve(z, options, caller=Caller[Solution](wants_parts=wants_parts))
            return {name: getattr(found, name) for name in (*PROJECTION_ARRAYS, "method")}, found
        try:
            result, found = fit(self.a.values, z, self.statement, None, options)
        except ValueError as error:
            raise ValueError(str(error).replace("bounds[0]", "--lower").replace("bounds[1]", "--upper")) from None
        if result.x.shape[:-1] != z.shape[:-1]:
            raise ValueError(f"an option has more rows than {self.arguments.points_file} has points")
        self.tally.void += int(np.isnan(result.x).any(axis=-1).sum() - result.infeasible.sum())
        left_out = ("x",) if result.multipliers is not None else ("x", "multipliers", "infeasible")
        scalars = {name: getattr(result, name) for name in LSQResult.__dataclass_fields__ if name not in left_out}
        parts = self._parts(arrays.written_out(z, "the points"), result.x) if wants_parts else {}
        return {**parts, "coefficients": result.x, **scalars}, found

    def _checked(self, z: np.ndarray) -> np.ndarray:
        name, allows_nan = self.arguments.points_file, self.statement.nan_policy != "raise"
        try:
            if not arrays.is_sparse(z):
                rows = arrays.real_array(z, name).reshape(math.prod(z.shape[:-1]), z.shape[-1])
                if (is_bad := np.isinf(rows) if allows_nan else ~np.isfinite(rows)).any():
                    raise NotFinite(name, place := tuple(np.argwhere(is_bad)[0]), rows[place])
            return arrays.points(z, name, allows_nan)
        except NotFinite as error:
            point, coordinate = cast(tuple[int, int], error.index)
            where = f"{name}, point {self.tally.points + point + 1}, coordinate {coordinate + 1}"
            advice = "; give --missing omit to leave it out" * _is_about_a_gap(error)
            raise ValueError(f"{where}: {error.value} is not a finite number{advice}") from None

    def _project(self, z: np.ndarray, options: Options, output: Output) -> dict[str, Any]:
        tally, count = self.tally, math.prod(z.shape[:-1])
        fields, result = self._solve(self._checked(z), options, output.needs_point)
        is_infeasible = np.reshape(fields.get("infeasible", np.zeros(count, "bool")), -1)
        if is_infeasible.any() and result.multipliers is not None and not tally.infeasible:
            first = int(is_infeasible.argmax())
            conflict = conflicting_rows(result.multipliers.reshape(count, -1)[first], first=1)
            tally.conflict = f"For point {tally.points + first + 1}, nothing within the bounds meets {conflict}"
        tally.points, tally.infeasible = tally.points + count, tally.infeasible + int(is_infeasible.sum())
        tally.worst = max(tally.worst, float(np.max(np.ravel(result.residual)[~is_infeasible], initial=0)))
        tally.methods.update(dict.fromkeys(result.method.split("+")))
        tally.devices[result.device] = None
        if failed := np.count_nonzero(~np.ravel(result.converged) & ~is_infeasible):
            tally.failed += int(failed)
            tally.advice = failure_advice(result, options)
        return fields

    def _stream(self, source: NpyFile | SparsePoints, output: Output, out: IO[bytes]) -> None:
        from tqdm import tqdm

        (m, n), count = self.cone.shape, math.prod(source.shape[:-1])
        size = max(1, _STREAM_BYTES // (8 * (m + n) or 1))
        options = replace(self.options, progress=False)
        with tqdm(total=count, unit="point", disable=not self.options.progress) as bar:
            for start in range(0, count or 1, size):
                values = self._project(source[start : min(start + size, count)], options, output)[output.field]
                if not start:
                    write.write_npy_header(out, (*source.shape[:-1], values.shape[1]), values.dtype)
                out.write(values.tobytes())
                bar.update(len(values))

    def save(self, output: Output, out: IO[bytes]) -> None:
        source: Any = self.points.values
        are_alike = all(np.ndim(value) <= ENTRY_AXES[name] for name, value in self.statement.given().items())  # type: ignore[arg-type]
        is_sparse = arrays.is_sparse(source)
        can_stream = is_sparse or (isinstance(source, NpyFile) and source.streams and len(source.shape) > 1)
        if can_stream and output.format == ".npy" and are_alike:
            self._stream(SparsePoints(source) if is_sparse else source, output, out)
            return
        fields = self._project(source.load() if isinstance(source, NpyFile) else source, self.options, output)
        output.write(out, fields, self.a, self.points)
