"""The options of `gpuproj project` whose files have a column for each generator: constraints and a penalty."""

from __future__ import annotations

import argparse
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..inputs import arrays, labels
from ..inputs.constraints import Constraint
from .files.dialect import Dialect
from .files.npy import NpyFile
from .files.read import Inputs
from .files.table import Axis, Table, unnamed
from .vectors import beside

HELP = {
    "constraints": "a row for each constraint: its entry for each generator, then its lower and upper limit; "
    "without those two columns, each row times the coefficients must not be negative",
    "penalty": "the matrix that the ridge acts on, with a column for each generator; a 1-D array is its diagonal",
}
_LIMITS = "lower", "upper"


def _readings(name: str, inputs: Inputs, dialect: Dialect) -> list[Table]:
    readings = inputs.read(name, replace(dialect, allows_infinity=True))
    return [replace(one, values=one.values.load()) if isinstance(one.values, NpyFile) else one for one in readings]


def _in_rows(readings: list[Table], width: int, wanted: Axis, files: tuple[str, str]) -> Any:  # noqa: ANN401
    if arrays.is_sparse(matrix := readings[0].values) and matrix.shape[1] == width:
        return matrix.tocsr()  # type: ignore[attr-defined]
    return beside(readings, width, wanted, "rows", files).values


def penalty(arguments: argparse.Namespace, a: Table, inputs: Inputs, dialect: Dialect) -> object:
    """In a table, one row is a row of the matrix, and one column is a diagonal."""
    readings, n = _readings(arguments.penalty, inputs, dialect), a.values.shape[1]
    values = _in_rows(readings, n, a.header_rows, (arguments.a_file, f"--penalty {arguments.penalty}"))
    shapes = {one.values.shape for one in readings}
    if arrays.is_sparse(values) or values.size != n:
        return values
    return values.reshape(1, n) if (1, n) in shapes else values.reshape(n)


def constraint(arguments: argparse.Namespace, a: Table, inputs: Inputs, dialect: Dialect) -> Constraint:
    readings, n = _readings(arguments.constraints, inputs, dialect), a.values.shape[1]
    files = arguments.a_file, f"--constraints {arguments.constraints}"
    widths = [width for one in readings if (width := (one.values.shape or (1,))[-1]) in (n, n + 2)]
    if not widths or len(readings[0].values.shape) > 2:
        raise ValueError(
            f"{files[1]} must have a row for each constraint, with {n} columns for the generators and then two for "
            f"the limits, but has shape {readings[0].values.shape}"
        )
    if widths[0] == n:
        return Constraint(_in_rows(readings, n, a.header_rows, files), 0.0, math.inf, "--constraints")
    table = _in_rows(readings, n + 2, _columns(a, readings, n), files)
    table = table.reshape(-1, n + 2) if isinstance(table, np.ndarray) else table
    limits = table[:, n:].toarray() if arrays.is_sparse(table) else table[:, n:]  # type: ignore[index]
    return Constraint(table[:, :n], limits[:, 0], limits[:, 1], "--constraints")


def _columns(a: Table, readings: list[Table], n: int) -> Axis:
    """Return the labels of the generators and then of the limits, which a header may have anywhere."""
    header = next((one.header for one in readings if one.header is not None and len(one.header) == n + 2), None)
    if header is None:
        return []
    is_limit = np.array([label.strip().casefold() in _LIMITS for label in labels.as_text(header)])
    if is_limit.sum() != len(_LIMITS):
        return [] if a.header is None else unnamed([*a.header, *header[n:]])
    return unnamed([*(header[~is_limit] if a.header is None else a.header), *_LIMITS])
