"""Isotonic regression by pooling adjacent violators."""

from __future__ import annotations

import math
from typing import Any, Unpack, overload

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from . import backends
from ._results import IsotonicResult
from .backends.base import Backend
from .backends.finite import check_finite, not_finite
from .backends.types import Array, is_single
from .inputs import arrays, labelled, statement
from .inputs.alignment import Alignment
from .inputs.types import ArrayInput, Bounds, CudaArray, CuPyArray, IsotonicKeywords

# Weights within this factor of one need no rescaling. Rescaled ones must stay well clear of the subnormal numbers.
_TAME_WEIGHT, _LEAST_WEIGHT = 1e30, 1e-290

# SciPy's words, for callers that look for them.
_SCIPY_ON_SIGNS = "Weights w must be strictly positive."
_SCIPY_ON_SHAPES = "Input arrays y and w must have one dimension of equal length."


def _without_exponent(backend: Backend, rows: Array) -> tuple[Array, Array]:
    exponents = backend.xp.frexp(abs(rows).max(axis=1))[1][:, None]
    return backend.xp.ldexp(rows, -exponents), exponents


def _checked_rows(backend: Backend, weights: Array) -> Array:
    least, most = float(weights.min()), float(weights.max())
    if not (math.isfinite(least) and math.isfinite(most)):
        raise not_finite("weights", weights)
    if least <= 0:
        raise ValueError(f"weights must be strictly positive, but the smallest is {least} ({_SCIPY_ON_SIGNS})")
    weights = weights.reshape(-1, weights.shape[-1])
    if least > 1 / _TAME_WEIGHT and most < _TAME_WEIGHT:
        return weights
    weights, _ = _without_exponent(backend, weights)
    if float(weights.min()) < _LEAST_WEIGHT:
        raise ValueError("weights must not differ by a factor of more than 1e290 within a row")
    return weights


def _fit(backend: Backend, y: Array, weights: Array | None, increasing: bool) -> Array:
    """Return the isotonic fit of a float64 array, rescaling if the sums would leave the range."""
    rows = y.reshape(-1, y.shape[-1])
    if weights is None:
        fit, finite = backend.pool_violators(rows, None, increasing)
        if finite:
            return fit.reshape(y.shape)
    weights = None if weights is None else _checked_rows(backend, weights)
    check_finite("y", y)
    rows, exponents = _without_exponent(backend, rows)
    return backend.xp.ldexp(backend.pool_violators(rows, weights, increasing)[0], exponents).reshape(y.shape)


def _blocks(backend: Backend, fit: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the total weight of each level run of one fit, and where the runs start and the last ends."""
    xp = backend.xp
    is_edge = xp.ones(len(fit) + 1, "bool")
    xp.not_equal(fit[1:], fit[:-1], out=is_edge[1:-1])
    edges = xp.flatnonzero(is_edge)
    if weights is None:
        return xp.subtract(edges[1:], edges[:-1], dtype="float64"), edges
    return xp.bincount(xp.cumsum(is_edge[:-1]), weights)[1:], edges


def _fit_at(backend: Backend, y: Array, weights: Array | None, at: Array, increasing: bool) -> tuple[Array, Array]:
    """Return the fit in the order of the abscissae, and that order. Ties are put against the trend, so they pool."""
    xp = backend.xp
    order = xp.argsort(at, axis=-1)
    in_order = xp.take_along_axis(at, order, axis=-1)
    if (in_order[..., 1:] == in_order[..., :-1]).any():
        order = xp.argsort(-y if increasing else y, axis=-1)
        tied = xp.take_along_axis(xp.broadcast_to(at, y.shape), order, axis=-1)
        order = xp.take_along_axis(order, xp.argsort(tied, axis=-1, kind="stable"), axis=-1)
    order = xp.broadcast_to(order, y.shape)
    check_finite("y", y)
    weights = None if weights is None else _in_order(backend, weights, order)
    return _fit(backend, _in_order(backend, y, order), weights, increasing), order


def _in_order(backend: Backend, rows: Array, order: Array) -> Array:
    xp = backend.xp
    return xp.ascontiguousarray(xp.take_along_axis(xp.broadcast_to(rows, order.shape), order, axis=-1))


def _beside_y(value: object, name: str, y: object, shape: tuple[int, ...], axis: int) -> Array:
    """Return the weights or the abscissae, with the fitted axis last."""
    if labelled.any_has_labels(value):
        turned = labelled.moved_last(y, axis)
        value = labelled.moved_last(value, axis) if np.ndim(value) > 1 else value  # type: ignore[arg-type]
        value = Alignment(labelled.unwrapped(None), turned, ("", "y")).by_row(value, name)
        value = np.moveaxis(value, -1, axis) if value.ndim > 1 else value
    array = arrays.real_array(value, name)
    if (array.shape or (1,)) not in (shape, (shape[axis],)):
        which = "last axis" if axis == len(shape) - 1 else f"axis {axis}"
        raise ValueError(
            f"{name} must have the shape of y, {shape}, or of its {which}, but has shape {array.shape}"
            + (f" ({_SCIPY_ON_SHAPES})" if len(shape) == 1 and name == "weights" else "")
        )
    return np.moveaxis(array, axis, -1) if array.ndim > 1 else array.reshape(-1)


def _limits(bounds: object, shape: tuple[int, ...], axis: int) -> tuple[Array, Array]:
    """Return them with the fitted axis last. Clipping gives the best fit only if they are constant along it."""
    stated = statement.state(bounds)
    given = {"lower": 0, "upper": math.inf} | stated.given()
    limits = statement.as_arrays(given, backends.CPU)
    statement.check_values(limits, 1)
    one_each = (*shape[:axis], 1, *shape[axis + 1 :])
    try:
        lower, upper = (np.moveaxis(np.broadcast_to(limit, one_each), axis, -1) for limit in limits.values())
    except ValueError:
        raise ValueError(
            f"bounds must be two numbers, or arrays that broadcast to {one_each} with a number for each sequence. "
            "For bounds that change along a sequence, use solve_lsq with constraints on the differences"
        ) from None
    return lower, upper


@overload
def isotonic_regression(
    y: CudaArray, weights: ArrayInput | None = None, increasing: bool = True, **options: Unpack[IsotonicKeywords]
) -> IsotonicResult[CuPyArray]: ...
@overload
def isotonic_regression(
    y: ArrayInput, weights: ArrayInput | None = None, increasing: bool = True, **options: Unpack[IsotonicKeywords]
) -> IsotonicResult: ...
def isotonic_regression(
    y: ArrayInput,
    weights: ArrayInput | None = None,
    increasing: bool = True,
    *,
    at: ArrayInput | None = None,
    bounds: Bounds | None = None,
    axis: int = -1,
    device: str | None = None,
) -> IsotonicResult[Any]:
    """Fit a monotone sequence to y, along one axis, by weighted least squares in linear time.

    Parameters
    ----------
    y : (..., m) array
    weights : (m,) array, or one with the shape of y, optional
        Strictly positive.
    increasing : bool
    at : (m,) array, or one with the shape of y, optional
        The abscissae, in any order. The fit is monotone in them, and has one value where they tie. It takes a sort.
    bounds : (lower, upper), optional
        The least and the greatest value of the fit. Each is a number, None, or an array that has length one on `axis`.
    axis : int
        That along which the sequences run.
    device : str, optional
        As for `project`. Host data is not worth moving, so "auto" leaves it there.

    Returns
    -------
    IsotonicResult
        `x` is the fit: float32 if y is, and otherwise float64. If y is 1-D, `weights` and `blocks` describe its
        level runs, as in SciPy.

    Examples
    --------
    >>> gpuproj.isotonic_regression([1, 3, 2, 4]).x
    array([1. , 2.5, 2.5, 4. ])
    >>> gpuproj.isotonic_regression([4, 1, 2, 3], at=[9, 0, 5, 5], bounds=(2, None)).x
    array([4. , 2. , 2.5, 2.5])
    """
    backends.check_device_name(device)
    values = arrays.real_array(y, "y")
    shape, home = values.shape or (1,), backends.home_of(values)
    axis = normalize_axis_index(axis, len(shape))
    weights = None if weights is None else _beside_y(weights, "weights", y, shape, axis)
    if at is not None:
        check_finite("at", at := _beside_y(at, "at", y, shape, axis))
    limits = None if bounds is None else _limits(bounds, shape, axis)
    backend, is_last = backends.choose(device, values, weights), axis == len(shape) - 1

    def on_device(array: Array) -> Array:
        return backend.xp.ascontiguousarray(backend.asarray(array), "float64").reshape(array.shape or (1,))

    with backend.active():
        xp, rows, order = backend.xp, on_device(values if is_last else np.moveaxis(values, axis, -1)), None
        weights = None if weights is None or not rows.size else on_device(weights)
        if not rows.size:
            fit = xp.empty(rows.shape)
        elif at is None:
            fit = _fit(backend, rows, weights, bool(increasing))
        else:
            fit, order = _fit_at(backend, rows, weights, backend.asarray(at), bool(increasing))
        if limits is not None:
            fit = xp.clip(fit, *map(on_device, limits))
        x = fit if order is None else _in_order(backend, fit, xp.argsort(order, axis=-1))
        fields = [
            (x if is_last else xp.moveaxis(x, -1, axis)).astype(
                "float32" if is_single(values) else "float64", copy=False
            )
        ]
        if len(shape) == 1:
            fields += _blocks(backend, fit, weights if order is None or weights is None else weights[order])
        if home is not backend:
            backend.synchronize()
    with home.active():
        return IsotonicResult(*map(home.asarray, fields))
