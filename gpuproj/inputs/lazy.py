"""Lazy projections of a Dask array of points."""

from __future__ import annotations

import uuid
from typing import TYPE_CHECKING, Any

import dask
import dask.array as da
import numpy as np

from .._results import Projection
from . import arrays as _inputs
from .options import Options

if TYPE_CHECKING:
    from .._cones import Cone


def _project_block(z: Any, cone: Cone, x0: Any, options: Options, device: str | None) -> Projection:
    return cone.project(z, method=options.method, device=device, tol=options.tol, max_iter=options.max_iter, x0=x0)


def _contains_block(z: Any, cone: Cone, tol: float | None) -> Any:
    return cone.contains(z, tol=tol)


def _points(cone: Cone, z: Any) -> Any:
    _inputs.check_real(z.dtype, "z")
    _inputs.check_points(z.shape, cone.shape)
    return z if z.numblocks[-1] == 1 else z.rechunk({z.ndim - 1: -1})


def _shared(cone: Cone) -> Any:
    """Make the cone one node of the graph: a worker then receives it once, and its tasks share the factors."""
    return dask.delayed(cone, name=f"cone-{uuid.uuid4().hex}", traverse=False)


def _meta(z: Any, ndim: int, dtype: Any) -> Any:
    return np.empty_like(z._meta, shape=(0,) * ndim, dtype=dtype)


def _batch_axes(z: Any) -> tuple[str, ...]:
    return tuple(f"axis{i}" for i in range(z.ndim - 1))


def _start(x0: Any, z: Any, n: int) -> Any:
    x0 = getattr(x0, "coefficients", x0)
    shape = (*z.shape[:-1], n)
    if not _inputs.is_dask(x0):
        x0 = _inputs.real_array(x0, "x0")
    _inputs.check_start(x0.shape, shape)
    return da.broadcast_to(da.asarray(x0), shape).rechunk((*z.chunks[:-1], (n,)))


def project_lazily(cone: Cone, z: Any, options: Options, x0: Any, device: str | None) -> Projection:
    if options.callback or options.progress:
        raise ValueError("callback and progress do not work when z is a Dask array: use Dask's own diagnostics")
    z, (m, n) = _points(cone, z), cone.shape
    batch = _batch_axes(z)
    start = (None, None) if x0 is None else (_start(x0, z, n), (*batch, "n"))
    # One task solves each block, and every field is picked from its result.
    results = da.blockwise(
        _project_block,
        batch,
        z,
        (*batch, "m"),
        _shared(cone),
        None,
        *start,
        options,
        None,
        device,
        None,
        concatenate=True,
        meta=np.empty((0,) * len(batch), object),
        token="project",
    )
    real = "float32" if cone._generators.single() and _inputs.is_single(z) else "float64"

    def field(name: str, dtype: str, length: int | None = None) -> Any:
        axes = {} if length is None else {"last": length}
        meta = _meta(z, len(batch) + len(axes), dtype)
        return da.blockwise(getattr, (*batch, *axes), results, batch, name, None, new_axes=axes, meta=meta, token=name)

    return Projection(
        field("point", real, m),
        field("polar", real, m),
        field("coefficients", real, n),
        field("distance", real),
        field("residual", real),
        field("converged", "bool"),
        field("iterations", "int64"),
        options.method,
    )


def contains_lazily(cone: Cone, z: Any, tol: float | None) -> Any:
    z = _points(cone, z)
    batch = _batch_axes(z)
    meta = _meta(z, len(batch), "bool")
    return da.blockwise(
        _contains_block, batch, z, (*batch, "m"), _shared(cone), None, tol, None, concatenate=True, meta=meta
    )
