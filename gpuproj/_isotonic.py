"""Isotonic regression by pooling adjacent violators."""

from __future__ import annotations

import math
from typing import Any, overload

from . import backends
from ._results import IsotonicResult
from .backends.base import Backend
from .backends.finite import check_finite, not_finite
from .backends.types import Array, is_single
from .inputs import arrays
from .inputs.types import ArrayInput, CudaArray, CuPyArray

# Weights within this factor of one need no rescaling. Rescaled ones must stay well clear of the subnormal numbers.
_TAME_WEIGHT, _LEAST_WEIGHT = 1e30, 1e-290


def _without_exponent(backend: Backend, rows: Array) -> tuple[Array, Array]:
    exponents = backend.xp.frexp(abs(rows).max(axis=1))[1][:, None]
    return backend.xp.ldexp(rows, -exponents), exponents


def _checked_weights(backend: Backend, weights: Array, given: Array) -> Array:
    """Take the weights in float64 rows, and as they were given."""
    least, most = float(weights.min()), float(weights.max())
    if not (math.isfinite(least) and math.isfinite(most)):
        raise not_finite("weights", given)
    if least <= 0:
        raise ValueError(f"weights must be strictly positive, but the smallest is {least}")
    if least > 1 / _TAME_WEIGHT and most < _TAME_WEIGHT:
        return weights
    weights, _ = _without_exponent(backend, weights)
    if float(weights.min()) < _LEAST_WEIGHT:
        raise ValueError("weights must not differ by a factor of more than 1e290 within a row")
    return weights


def _fit_rows(backend: Backend, y: Array, weights: Array | None, increasing: bool, shape: tuple[int, ...]) -> Array:
    """Return the isotonic fit of each row of a float64 array, rescaling if the sums would leave the range."""
    if weights is None:
        fit, finite = backend.pool_violators(y, None, increasing)
        if finite:
            return fit
    check_finite("y", y.reshape(shape))
    y, exponents = _without_exponent(backend, y)
    return backend.xp.ldexp(backend.pool_violators(y, weights, increasing)[0], exponents)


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
        `x` is the fit: float32 if y is, and otherwise float64.
    """
    backends.check_device_name(device)
    y = arrays.real_array(y, "y")
    shape, home = y.shape or (1,), backends.home_of(y)
    if weights is not None:
        weights = arrays.real_array(weights, "weights")
        if (weights.shape or (1,)) not in (shape, shape[-1:]):
            raise ValueError(
                f"weights must have the shape of y, {shape}, or of its last axis, but has shape {weights.shape}"
            )
    backend = backends.choose(device, y, weights)
    dtype = "float32" if is_single(y) else "float64"
    if not y.size:
        with home.active():
            return IsotonicResult(home.xp.empty(shape, dtype))

    def rows(array: Array) -> Array:
        return backend.xp.ascontiguousarray(backend.asarray(array), "float64").reshape(-1, shape[-1])

    with backend.active():
        weights = None if weights is None else _checked_weights(backend, rows(weights), weights)
        fit = _fit_rows(backend, rows(y), weights, bool(increasing), shape).astype(dtype, copy=False).reshape(shape)
        if home is not backend:
            backend.synchronize()
    with home.active():
        return IsotonicResult(home.asarray(fit))
