"""A Dask array of points: it is checked now, and each block is solved when it is asked for."""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable

import dask
import dask.array as da
import numpy as np

from .._errors import NotFinite
from ..backends.finite import check_finite
from ..backends.types import Array, check_real
from . import arrays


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
    x0 = getattr(x0, "coefficients", x0)
    shape = (*z.shape[:-1], n)
    if not arrays.is_dask(x0):
        x0 = arrays.real_array(x0, "x0")
    arrays.check_start(x0.shape, shape)
    return da.broadcast_to(da.asarray(x0), shape).rechunk((*z.chunks[:-1], (n,)))
