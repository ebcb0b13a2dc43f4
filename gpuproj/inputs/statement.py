"""The arguments that state a problem beyond A and z, such as bounds, weights and penalties. They are checked here."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple, cast

import numpy as np

from ..backends import CPU, home_of
from ..backends.base import Backend
from ..backends.finite import check_finite
from ..backends.types import Array, Shaped
from ..problem.quadratic import precision_of
from ..problem.spread import Spread
from ..problem.terms import StatedTerms, sum_rounding
from . import arrays

NAN_POLICIES = ("raise", "omit", "propagate")
NONNEGATIVE = (0, math.inf)
ENTRY_AXES = {"lower": 1, "upper": 1, "weights": 1, "total": 0, "ridge": 0, "l1": 0, "C_lower": 1, "C_upper": 1}
"""How many of an argument's last axes belong to one point."""
NAMES = {
    "lower": "bounds[0]",
    "upper": "bounds[1]",
    "C": "constraints[0]",
    "C_lower": "constraints[1]",
    "C_upper": "constraints[2]",
}
KERNEL_TERMS = 6
"""So many of a statement's first members are those that the small call takes."""


class Statement(NamedTuple):
    """None stands for an argument that was left out."""

    lower: object = None
    upper: object = None
    weights: object = None
    total: object = None
    ridge: object = None
    l1: object = None
    nan_policy: str = "raise"
    penalty: object = None
    C: object = None
    """The rows of all the constraints, whose limits are the next two."""
    C_lower: object = None
    C_upper: object = None

    def given(self) -> dict[str, object]:
        """Return the dense arrays that broadcast against the points."""
        return {name: value for name in ENTRY_AXES if (value := getattr(self, name)) is not None}


PLAIN = Statement()
_NUMBERS = int, float


def _is_number(value: object, number: float) -> bool:
    return isinstance(value, _NUMBERS) and value == number


def _sides(bounds: object) -> tuple[object, object]:
    """Return None twice for x >= 0."""
    if type(bounds) is not tuple and hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's Bounds
        bounds = bounds.lb, bounds.ub
    try:
        lower, upper = cast("Iterable[object]", bounds)
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a pair (lower, upper), of which each is a number or has an entry for each coefficient"
        ) from None
    if _is_number(lower, 0) and (upper is None or _is_number(upper, math.inf)):
        return None, None
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def state(
    bounds: object,
    total: object = None,
    weights: object = None,
    ridge: object = None,
    l1: object = None,
    nan_policy: str = "raise",
    penalty: object = None,
) -> Statement:
    """A small call has no time to look at the arguments that were left out."""
    if nan_policy not in NAN_POLICIES:
        raise ValueError(f"nan_policy must be one of {', '.join(map(repr, NAN_POLICIES))}, but is {nan_policy!r}")
    lower, upper = (None, None) if bounds is NONNEGATIVE else _sides(bounds)
    if ridge is not None and penalty is None and _is_number(ridge, 0):
        ridge = None
    if isinstance(l1, _NUMBERS) and not l1:
        l1 = None
    is_plain = lower is weights is total is ridge is l1 is penalty is None and nan_policy == PLAIN.nan_policy
    return PLAIN if is_plain else Statement(lower, upper, weights, total, ridge, l1, nan_policy, penalty)


def as_arrays(given: Mapping[str, object], home: Backend) -> dict[str, Array]:
    with home.active():
        return {name: home.asarray(arrays.real_array(value, NAMES.get(name, name))) for name, value in given.items()}


def broadcast(batch: tuple[int, ...], name: str, shape: tuple[int, ...], entry_axes: int) -> tuple[int, ...]:
    lead = shape[: max(len(shape) - entry_axes, 0)]
    for back, (length, wanted) in enumerate(zip(reversed(lead), reversed(batch), strict=False), 1):
        if length != wanted and 1 not in (length, wanted):
            raise ValueError(
                f"{name} has shape {shape}, which does not broadcast against points in a batch of shape {batch}: "
                f"its axis {len(lead) - back} has length {length}, not {wanted} or 1"
            )
    return np.broadcast_shapes(batch, lead) if lead else batch


def batch_shape(
    name: str, matrix: tuple[int, ...], points: tuple[int, ...], shapes: Mapping[str, tuple[int, ...]], C: object = None
) -> tuple[int, ...]:
    """Return the shape to which the points, a stack of matrices and the other arguments broadcast."""
    batch, (m, n) = broadcast(points[:-1], name, matrix, 2), matrix[-2:]
    lengths = {"weights": (m, "row"), "lower": (n, "column"), "upper": (n, "column")}
    for key, shape in shapes.items():
        if key in lengths:
            check_entries(NAMES.get(key, key), shape, *lengths[key], name)
        batch = broadcast(batch, NAMES.get(key, key), shape, ENTRY_AXES[key])
    if C is None:
        return batch
    shape = cast(Shaped, C).shape
    check_columns("constraints[0]", shape, n, name)
    for key in ("C_lower", "C_upper"):
        check_entries(NAMES[key], shapes.get(key, ()), shape[-2], "row", "constraints[0]")
    return broadcast(batch, "constraints[0]", shape, 2)


def check_entries(name: str, shape: tuple[int, ...], length: int, of_what: str, matrix_name: str) -> None:
    if shape[-1:] not in ((), (1,), (length,)):
        raise ValueError(
            f"{name} has shape {shape}, which does not broadcast to (..., {length}): "
            f"its axis {len(shape) - 1} must have an entry for each {of_what} of {matrix_name}"
        )


def check_columns(name: str, shape: tuple[int, ...], n: int, matrix_name: str) -> None:
    if shape[-1] != n:
        hint = ". It looks transposed" * (shape[-2:-1] == (n,))
        raise ValueError(f"{name} must have {n} columns, as {matrix_name} has, but has shape {shape}{hint}")


def _first(is_bad: Array) -> tuple[int, ...] | None:
    if not is_bad.any():
        return None
    return tuple(map(int, np.unravel_index(int(is_bad.argmax()), is_bad.shape)))


def _entry(name: str, array: Array, index: tuple[int, ...]) -> str:
    """Describe the entry that broadcasting puts at an index."""
    own = tuple(min(i, length - 1) for i, length in zip(index[len(index) - array.ndim :], array.shape, strict=True))
    return f"{NAMES.get(name, name)}{list(own) if own else ''} = {float(array[own])}"


def _first_at(index: tuple[int, ...]) -> str:
    return f", first at index {list(index)}" if index else ""


def check_range(lower: Array, upper: Array, name: str, sides: tuple[str, str], noun: str) -> None:
    """Check the bounds, or the limits of a constraint. `sides` are the names of the two arrays."""
    for side, limit, word, sign in zip(sides, (lower, upper), ("lower", "upper"), (-1, 1), strict=True):
        if (index := _first(~(sign * limit.astype("float64", copy=False) > -math.inf))) is not None:
            raise ValueError(
                f"{_entry(side, limit, index)}, but each {word} {noun} must be a number or {sign * math.inf}"
            )
    if (index := _first(lower > upper)) is not None:
        raise ValueError(
            f"{name} has lower above upper{_first_at(index)}: "
            f"{_entry(sides[0], lower, index)} and {_entry(sides[1], upper, index)}"
        )


def _check_total(total: Array, lower: Array, upper: Array, n: int) -> None:
    xp = home_of(total).xp
    for name, given, side in (("lower", lower, -1), ("upper", upper, 1)):
        bound = given + xp.zeros(n)
        reach, rounding = xp.asarray(bound.sum(axis=-1)), sum_rounding(bound, max(map(precision_of, (given, total))))
        if (index := _first(xp.asarray(side * (total - reach) > rounding))) is not None:
            value = float(xp.broadcast_to(reach, np.broadcast_shapes(reach.shape, total.shape))[index])
            raise ValueError(
                f"{_entry('total', total, index)} is ruled out by the bounds{_first_at(index)}: "
                f"the {name} bounds sum to {value}"
            )


def check_values(given: Mapping[str, Array], n: int, home: Backend = CPU) -> None:
    """Their shapes must have been checked."""
    with home.active():
        lower, upper = given.get("lower", home.xp.zeros(())), given.get("upper", home.xp.full((), math.inf))
        if "lower" in given:
            check_range(lower, upper, "bounds", ("lower", "upper"), "bound")
        if "C_lower" in given and "C_upper" in given:
            check_range(given["C_lower"], given["C_upper"], "constraints", ("C_lower", "C_upper"), "limit")
        for name in ("weights", "total", "ridge", "l1"):
            if name in given:
                check_finite(name, given[name])
                if name != "total" and (index := _first(home.xp.asarray(given[name] < 0))) is not None:
                    raise ValueError(f"{name} must not be negative, but {_entry(name, given[name], index)}")
        if "total" in given:
            _check_total(given["total"], lower, upper, n)
        if "l1" in given and (index := _first((given["l1"][..., None] > 0) & (lower < 0))) is not None:
            raise ValueError(
                f"l1 needs lower bounds that are not negative, but {_entry('l1', given['l1'], index[:-1])} and "
                f"{_entry('lower', lower, index)}: the penalty is l1 times the sum of x, not of its sizes"
            )


def spread(given: Mapping[str, Array], name: str, batch: tuple[int, ...]) -> Spread | None:
    """Return None for an argument that was left out, and for a penalty that is zero everywhere."""
    array = given.get(name)
    if array is None or (name in ("ridge", "l1") and not array.any()):
        return None
    return Spread(array[None] if array.ndim < ENTRY_AXES[name] else array, batch, ENTRY_AXES[name])


def terms(given: Mapping[str, Array], n: int, batch: tuple[int, ...], single: bool) -> StatedTerms:
    lower, upper, total, l1 = (spread(given, name, batch) for name in ("lower", "upper", "total", "l1"))
    is_plain = lower is None or upper is None or not (given["lower"].any() or (given["upper"] < math.inf).any())
    return StatedTerms(n, None if is_plain else (lower, upper), total, l1, single)  # type: ignore[arg-type]
