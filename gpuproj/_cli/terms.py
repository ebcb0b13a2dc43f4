"""The options of `gpuproj project` that are those of `solve_lsq`. Each is a number or a file."""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence
from dataclasses import replace

from ..inputs import constraints
from ..inputs.statement import NAN_POLICIES, PLAIN, Statement, state
from . import matrices
from .files.dialect import Dialect
from .files.read import Inputs
from .files.table import Table
from .keys import key
from .vectors import beside, on_labels

HELP = {
    "lower": "the lower bounds (default: 0); a file has one for each generator",
    "upper": "the upper bounds (default: inf)",
    "total": "the sum of a point's coefficients; a file has one for each point",
    "ridge": "adds this times half the sum of their squares, or of those of the penalty's rows",
    "l1": "adds this times their sum",
    "weights": "multiply the squared errors; a file has one for each coordinate",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "A VALUE is a number or a file. A file of bounds or weights may also have a row for each point."
    group = parser.add_argument_group("bounds, constraints, weights and penalties", about)
    for name, meaning in HELP.items():
        group.add_argument(f"--{name}", metavar="VALUE", help=meaning)
    for name, meaning in matrices.HELP.items():
        group.add_argument(f"--{name}", metavar="FILE", help=meaning)
    meaning = (
        "for an empty, NA or NaN cell of a point: stop (the default), leave it out, or give the point NaN; "
        "omit also leaves out the coordinates in which A has such a cell"
    )
    group.add_argument("--missing", choices=NAN_POLICIES, default="raise", help=meaning)


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def with_negative_numbers(arguments: Sequence[str]) -> list[str]:
    """Join an option to a value such as -inf or -1e-3, which argparse would take for another option."""
    joined: list[str] = []
    for argument in arguments:
        if joined and joined[-1] in (f"--{name}" for name in HELP) and _number(argument) is not None:
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def files(arguments: argparse.Namespace) -> list[str]:
    values = [text for name in HELP if (text := getattr(arguments, name)) is not None and _number(text) is None]
    return values + [text for name in matrices.HELP if (text := getattr(arguments, name)) is not None]


def _value(
    name: str, arguments: argparse.Namespace, a: Table, points: Table, inputs: Inputs, dialect: Dialect
) -> object:
    text, (m, n), batch = getattr(arguments, name), a.values.shape, points.values.shape[:-1]
    if text is None or (number := _number(text)) is not None:
        return None if text is None else number
    readings, where = inputs.read(text, replace(dialect, allows_infinity=True)), f"--{name} {text}"
    of_points, points_in = (arguments.points_file, where), arguments.points_in
    if name in ("total", "ridge", "l1"):
        if len(batch) > 1 and readings[0].values.shape == batch:
            return beside(readings, batch[-1], [], "rows", of_points).values
        return beside(readings, math.prod(batch), points.label_columns, None, of_points).values
    length, wanted = (m, a.label_columns or points.header_rows) if name == "weights" else (n, a.header_rows)
    if name == "weights" and arguments.shared_labels and (kept := on_labels(readings, wanted, points_in, where)):
        readings, points_in = [kept], "rows"
    table = beside(readings, length, wanted, points_in, (arguments.a_file, where))
    order = key(points.label_columns, table.label_columns).order(of_points) if len(table.values.shape) > 1 else None
    return table.values if order is None else table.values[order]


def statement(arguments: argparse.Namespace, a: Table, points: Table, inputs: Inputs, dialect: Dialect) -> Statement:
    """Return PLAIN itself if none of these options was given."""
    lower, upper, total, ridge, l1, weights = (_value(name, arguments, a, points, inputs, dialect) for name in HELP)
    if arguments.penalty is not None and ridge is None:
        raise ValueError("--penalty needs --ridge, which is its strength")
    penalty = None if arguments.penalty is None else matrices.penalty(arguments, a, inputs, dialect)
    found = state((0 if lower is None else lower, upper), total, weights, ridge, l1, arguments.missing, penalty)
    if arguments.constraints is not None:
        rows = matrices.constraint(arguments, a, inputs, dialect)
        found = constraints.added(found, [rows], a.values.shape[1], arguments.a_file)
    return found if found.given() or found.nan_policy != "raise" else PLAIN
