"""A Dask array of points: it is checked now, and each block is solved when it is asked for."""

from __future__ import annotations

import dataclasses
import functools
import math
import uuid
from collections.abc import Callable
from typing import Any, TypeVar, cast

import dask
import dask.array as da
import numpy as np

from .._errors import NotFinite
from .._results import Projection
from ..backends import CPU
from ..backends.finite import check_finite
from ..backends.types import Array, Matrix, Shaped, check_real, is_single
from . import arrays, penalties
from . import statement as stated
from .options import Options

Result = TypeVar("Result")


def map_points(
    solve: Callable[..., object], cone: object, shape: tuple[int, int], z: da.Array, x0: object = None, *, dtype: str
) -> da.Array:
    """Return `solve(block, cone, x0)` for each block of whole points, as an array with the shape of the batch."""
    check_real(z.dtype, "z")
    arrays.check_points(z.shape, shape)
    z, batch = z if z.numblocks[-1] == 1 else z.rechunk({z.ndim - 1: -1}), _axes(z.ndim - 1)
    if z.dtype.kind == "f":
        z = z.map_blocks(_checked, meta=z._meta)
    # As one node of the graph, the cone reaches a worker once, and its tasks share the factors.
    shared = dask.delayed(cone, name=f"cone-{uuid.uuid4().hex}", traverse=False)
    start = (None, None) if x0 is None else (_start(x0, z, shape[1]), (*batch, "n"))
    meta = np.empty((0,) * len(batch), object) if dtype == "object" else _meta(z, len(batch), dtype)
    return da.blockwise(
        solve, batch, z, (*batch, "m"), shared, None, *start, concatenate=True, meta=meta, token="project"
    )


def kept_matrix(A: object) -> Matrix | da.Array:
    """A lazy result outlives the call, so it needs its own copy of A. A lazy stack stays lazy."""
    return A if arrays.is_dask(A) and A.ndim > 2 else arrays.private_copy(arrays.matrix(A, allows_stack=True))


def real_type(A: object, z: da.Array) -> str:
    return "float32" if is_single(A) and is_single(z) else "float64"


def map_problems(
    solve: Callable[..., object],
    A: Matrix | da.Array,
    z: da.Array,
    statement: stated.Statement,
    x0: object,
    options: Options,
) -> da.Array:
    """Return the object `solve(A, z, statement, x0)` for each block of whole points, with that block's part of each."""
    options.check_lazy()
    options.check_keeps_total(statement.total is not None)
    check_real(z.dtype, "z")
    arrays.check_points(z.shape, A.shape)
    lazy = {name: value for name, value in statement.given().items() if arrays.is_dask(value)}
    known = stated.as_arrays({name: value for name, value in statement.given().items() if name not in lazy}, CPU)
    given: dict[str, Shaped] = {**{name: array.copy() for name, array in known.items()}, **lazy}
    batch = stated.batch_shape("A", A.shape, z.shape, {name: value.shape for name, value in given.items()}, statement.C)
    if not lazy.keys() & {"lower", "upper"}:  # or else each block checks its own
        stated.check_values(known, A.shape[-1])
    z = z if z.numblocks[-1] == 1 else z.rechunk({z.ndim - 1: -1})
    if z.dtype.kind == "f" and statement.nan_policy == "raise":
        z = z.map_blocks(_checked, meta=z._meta)
    z, axes = z if batch == z.shape[:-1] else da.broadcast_to(z, (*batch, z.shape[-1])), _axes(len(batch))
    start = (None, None) if x0 is None else (_start(x0, z, A.shape[-1]), (*axes, "n"))
    if statement.penalty is not None:
        given["penalty"] = kept_matrix(penalties.checked(statement.penalty, A.shape[-1], "ridge" in given).matrix)
    if statement.C is not None:
        given["C"] = kept_matrix(statement.C)
    entry_axes = stated.ENTRY_AXES | {"penalty": 2, "C": 2}
    others = (part for name, value in given.items() for part in _by_block(name, value, entry_axes[name], z))
    task = functools.partial(_solve_block, solve, list(given), statement.nan_policy)
    meta = np.empty((0,) * len(axes), object)
    return da.blockwise(
        task,
        axes,
        *_by_block("A", A, 2, z),
        z,
        (*axes, "m"),
        *start,
        *others,
        concatenate=True,
        meta=meta,
        token="solve",
    )


def _by_block(name: str, value: Shaped, entry_axes: int, z: da.Array) -> tuple[object, tuple[str, ...] | None]:
    """Return an argument as `blockwise` takes it, cut like the points unless all of them share it."""
    lead_axes = len(value.shape) - entry_axes
    if lead_axes <= 0:  # as one node of the graph, it reaches a worker once
        return dask.delayed(value, name=f"{name}-{uuid.uuid4().hex}", traverse=False), None
    lead, entry, blocks = value.shape[:lead_axes], value.shape[lead_axes:], z.chunks[:-1]
    cut = (*(sizes if length > 1 else 1 for sizes, length in zip(blocks[-lead_axes:], lead, strict=True)), *entry)
    parts = value.rechunk(cut) if arrays.is_dask(value) else da.from_array(value, cut, name=False)
    whole = da.broadcast_to(parts, z.shape[:-1] + entry, (*blocks, *((length,) for length in entry)))
    return whole, (*_axes(len(blocks)), *(f"{name}{i}" for i in range(entry_axes)))


def _solve_block(
    solve: Callable[..., object], names: list[str], nan_policy: str, A: object, z: Array, x0: object, *values: object
) -> object:
    return solve(A, z, stated.Statement(**dict(zip(names, values, strict=True)), nan_policy=nan_policy), x0)


def projection(
    results: da.Array, z: da.Array, shape: tuple[int, ...], real: str, method: str
) -> Projection[da.Array, da.Array, da.Array]:
    """One task solves each block, and every field is picked from its result."""
    field, (m, n) = functools.partial(pick, results, z), shape[-2:]
    return Projection(
        field("point", real, m),
        field("polar", real, m),
        field("coefficients", real, n),
        field("distance", real),
        field("residual", real),
        field("converged", "bool"),
        field("iterations", "int64"),
        method,
    )


def pick(results: da.Array, z: da.Array, name: str, dtype: str, length: int | None = None) -> da.Array:
    """Return one attribute of each block's result, as an array like z that has a last axis if `length` is given."""
    batch, last = _axes(results.ndim), {} if length is None else {"last": length}
    meta = _meta(z, len(batch) + len(last), dtype)
    return da.blockwise(getattr, (*batch, *last), results, batch, name, None, new_axes=last, meta=meta, token=name)


def _checked(block: Array, block_info: dict[int, dict[str, list[tuple[float, float]]]]) -> Array:
    """A solve would give the index of a NaN within its block, not within z."""
    try:
        check_finite("z", arrays.real_array(block, "z"))
    except NotFinite as error:
        starts = (start for start, _ in block_info[0]["array-location"])
        index = (
            "?" if math.isnan(start) else int(start) + int(i) for start, i in zip(starts, error.index, strict=True)
        )
        raise NotFinite("z", tuple(index), error.value) from None
    return block


def _axes(count: int) -> tuple[str, ...]:
    return tuple(f"axis{i}" for i in range(count))


def _meta(z: da.Array, ndim: int, dtype: str) -> Array:
    return np.empty_like(z._meta, shape=(0,) * ndim, dtype=dtype)


def _start(x0: object, z: da.Array, n: int) -> da.Array:
    x0 = arrays.coefficients_of(x0)
    shape = (*z.shape[:-1], n)
    if not arrays.is_dask(x0):
        x0 = arrays.real_array(x0, "x0")
    arrays.check_start(x0.shape, shape)
    return da.broadcast_to(da.asarray(x0), shape).rechunk((*z.chunks[:-1], (n,)))


def wrapped(result: Result) -> Result:
    """An A in blocks is solved for at once. Its results become Dask arrays all the same, since the points are one."""
    if not dataclasses.is_dataclass(result):
        return cast(Result, da.from_array(cast(Array, result)[...], -1, name=False, asarray=False))
    fields = {name.name: getattr(result, name.name) for name in dataclasses.fields(result)}
    at_hand = {name: value for name, value in fields.items() if hasattr(value, "shape") and not arrays.is_dask(value)}
    return cast(
        Result, dataclasses.replace(cast(Any, result), **{name: wrapped(value) for name, value in at_hand.items()})
    )
