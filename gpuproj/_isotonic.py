"""Isotonic regression by pooling adjacent violators."""

from __future__ import annotations

import math
from typing import Any, overload

from . import backends
from ._results import IsotonicResult
from .backends.base import Backend
from .backends.finite import check_finite, not_finite
from .backends.types import Array, is_single
from .inputs import arrays, labelled
from .inputs.alignment import Alignment
from .inputs.types import ArrayInput, CudaArray, CuPyArray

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


@overload
def isotonic_regression(
    y: CudaArray, weights: ArrayInput | None = None, increasing: bool = True, *, device: str | None = None
) -> IsotonicResult[CuPyArray]: ...
@overload
def isotonic_regression(
    y: ArrayInput, weights: ArrayInput | None = None, increasing: bool = True, *, device: str | None = None
) -> IsotonicResult: ...
def isotonic_regression(
    y: ArrayInput, weights: ArrayInput | None = None, increasing: bool = True, *, device: str | None = None
) -> IsotonicResult[Any]:
    """Fit a monotone sequence to y, along its last axis, by weighted least squares in linear time.

    Parameters
    ----------
    y : (..., m) array
    weights : (m,) or (..., m) array, optional
        Strictly positive.
    increasing : bool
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
    """
    backends.check_device_name(device)
    if labelled.any_has_labels(weights):
        weights = Alignment(labelled.unwrapped(None), y, ("", "y")).by_row(weights, "weights")
    y = arrays.real_array(y, "y")
    shape, home = y.shape or (1,), backends.home_of(y)
    if weights is not None:
        weights = arrays.real_array(weights, "weights")
        if (weights.shape or (1,)) not in (shape, shape[-1:]):
            raise ValueError(
                f"weights must have the shape of y, {shape}, or of its last axis, but has shape {weights.shape}"
                + (f" ({_SCIPY_ON_SHAPES})" if len(shape) == 1 else "")
            )
    backend = backends.choose(device, y, weights)

    def on_device(array: Array) -> Array:
        return backend.xp.ascontiguousarray(backend.asarray(array), "float64").reshape(array.shape or (1,))

    with backend.active():
        weights = None if weights is None or not y.size else on_device(weights)
        fit = _fit(backend, on_device(y), weights, bool(increasing)) if y.size else backend.xp.empty(shape)
        fields = [fit.astype("float32" if is_single(y) else "float64", copy=False)]
        if len(shape) == 1:
            fields += _blocks(backend, fit, weights)
        if home is not backend:
            backend.synchronize()
    with home.active():
        return IsotonicResult(*map(home.asarray, fields))
