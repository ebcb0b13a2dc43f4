"""Checks linear constraints, and joins several into one."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from ..backends import CPU, choose
from ..backends.types import Array, Matrix
from ..problem.description import StatedConstraints
from ..problem.spread import Spread
from . import arrays
from .statement import Statement, broadcast, check_columns, check_entries, check_range


class Constraint(NamedTuple):
    C: Any
    lower: Any
    upper: Any
    name: str

    def name_of(self, part: int) -> str:
        return f"{self.name}[{part}]"


def _is_scipys(value: object) -> bool:
    return all(hasattr(value, name) for name in ("A", "lb", "ub"))


def _one(value: Any, name: str) -> Constraint:  # noqa: ANN401 - SciPy may not be imported
    if _is_scipys(value):
        value = value.A, value.lb, value.ub
    if not (isinstance(value, tuple) and len(value) == 3):
        found = f"a tuple of {len(value)}" if isinstance(value, tuple) else f"of type {type(value).__name__}"
        raise (ValueError if isinstance(value, tuple | list) else TypeError)(
            f"{name} must be a tuple (C, lower, upper) or a SciPy LinearConstraint, but is {found}. "
            "A list holds several of those"
        )
    C, lower, upper = value
    return Constraint(C, -math.inf if lower is None else lower, math.inf if upper is None else upper, name)


def listed(constraints: object) -> list[Constraint]:
    if constraints is None:
        return []
    if isinstance(constraints, list) or (isinstance(constraints, tuple) and all(map(_is_scipys, constraints))):
        return [_one(value, f"constraints[{i}]") for i, value in enumerate(constraints)]
    return [_one(constraints, "constraints")]


def check_shapes(part: Constraint, n: int, matrix_name: str) -> None:
    """C must have at least two axes."""
    check_columns(part.name_of(0), part.C.shape, n, matrix_name)
    lead = part.C.shape[:-2]
    for place, limit in ((1, part.lower), (2, part.upper)):
        check_entries(part.name_of(place), tuple(limit.shape), part.C.shape[-2], "row", part.name_of(0))
        lead = broadcast(lead, part.name_of(place), tuple(limit.shape), 1)


def _checked(part: Constraint, stays_lazy: bool) -> Constraint:
    def is_lazy(value: object) -> bool:
        return stays_lazy and arrays.is_dask(value)

    C: Any = part.C if is_lazy(part.C) and part.C.ndim > 2 else arrays.stored_matrix(part.C, part.name_of(0))
    if not C.shape or (arrays.is_sparse(C) and len(C.shape) > 2):
        raise ValueError(f"{part.name_of(0)} must be a row, a matrix or a dense stack of them, but has shape {C.shape}")
    lower, upper = (
        limit if is_lazy(limit) else arrays.real_array(limit, part.name_of(place))
        for place, limit in ((1, part.lower), (2, part.upper))
    )
    return Constraint(C if len(C.shape) > 1 else C.reshape(1, -1), lower, upper, part.name)


def _check_limits(part: Constraint) -> None:
    """Each block checks its own part of a lazy one."""
    if not (arrays.is_dask(part.lower) or arrays.is_dask(part.upper)):
        with (home := choose(None, part.lower, part.upper)).active():
            limits = home.asarray(part.lower), home.asarray(part.upper)
            check_range(*limits, part.name, (part.name_of(1), part.name_of(2)), "limit")


def _joined(pieces: Sequence[Any], entries: Sequence[tuple[int, ...]]) -> Array:
    """Join dense arrays along the first axis of their entries, which have these shapes. Dask's stay lazy."""
    axes, home = len(entries[0]), choose(None, *pieces)
    lead = np.broadcast_shapes(*(piece.shape[:-axes] for piece in pieces))
    with home.active():
        at_home = [piece if arrays.is_dask(piece) else home.asarray(piece) for piece in pieces]
        spread = [np.broadcast_to(piece, lead + entry) for piece, entry in zip(at_home, entries, strict=True)]
        return np.concatenate(spread, axis=-axes)


def _joined_rows(matrices: Sequence[Any]) -> Matrix:
    if not any(map(arrays.is_sparse, matrices)) or any(len(C.shape) > 2 for C in matrices):
        return _joined([C.toarray() if arrays.is_sparse(C) else C for C in matrices], [C.shape[-2:] for C in matrices])
    import scipy.sparse

    rows = [CPU.csr(C) if arrays.is_sparse(C) else scipy.sparse.csr_array(CPU.asarray(C, "float64")) for C in matrices]
    return scipy.sparse.vstack(rows, format="csr")


def unchecked(statement: Statement, constraints: object) -> Statement | None:
    """Take one plain tuple as it is, since a small call has no time for more. The solve checks it later."""
    if type(constraints) is not tuple or len(constraints) != 3:
        return None
    C, lower, upper = constraints
    if type(C) is not np.ndarray or C.ndim < 2:
        return None
    parts = C, -math.inf if lower is None else lower, math.inf if upper is None else upper
    return Statement._make(statement[: -len(parts)] + parts)


def added(
    statement: Statement, given: Sequence[Constraint], n: int, matrix_name: str, stays_lazy: bool = False
) -> Statement:
    parts: list[Constraint] = [_checked(part, stays_lazy) for part in given]
    lead: tuple[int, ...] = ()
    for part in parts:
        check_shapes(part, n, matrix_name)
        _check_limits(part)
        for place, entry_axes in enumerate((2, 1, 1)):
            lead = broadcast(lead, part.name_of(place), cast(Array, part[place]).shape, entry_axes)
    C, lower, upper, _ = zip(*parts, strict=True)
    if len(parts) == 1:
        return statement._replace(C=C[0], C_lower=lower[0], C_upper=upper[0])
    counts = [matrix.shape[-2:-1] for matrix in C]
    return statement._replace(C=_joined_rows(C), C_lower=_joined(lower, counts), C_upper=_joined(upper, counts))


def stated(C: object, given: Mapping[str, Array], batch: tuple[int, ...]) -> StatedConstraints:
    limits = (given[name][None] if not given[name].ndim else given[name] for name in ("C_lower", "C_upper"))
    matrix = C if arrays.is_sparse(C) else arrays.stored_matrix(C, "constraints[0]")  # a lazy stack is checked only now
    rows = arrays.as_generators(matrix, batch, is_quadratic=False)
    return StatedConstraints(rows, *(Spread(limit, batch, 1) for limit in limits))
