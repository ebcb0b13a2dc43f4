"""Problems whose answer is known beforehand. They are made on the device, a strip at a time, so they can be huge.

Half of the generators form the face. A is changed by a matrix of rank one, so that a chosen residual is at right angles
to those and points away from the others. Any positive mix of the face, plus that residual, then projects onto the mix.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backends import CPU
from ..backends.base import Backend
from ..backends.tiles import pieces
from ..backends.types import Array

FAMILIES = {"orthogonal": 1.0, "gauss": 1.0, "uniform": 0.01, "blur": 0.01}
"""With the length of the residual, over that of the fit. They are in order of difficulty."""

_STRIP_ENTRIES = 1 << 23
_DEPARTURE = 0.07  # from orthogonal generators; about that of the paper's random matrices
_BLUR_WIDTH = 1.5


class Planted(NamedTuple):
    backend: Backend
    A: Array
    Z: Array
    X: Array
    """The coefficients of the answer, in float64."""

    def error(self, coefficients: Array) -> float:
        """Return the greatest |A(x - answer)| / |z|, or NaN. It uses none of the solvers' own kernels."""
        xp = self.backend.xp
        apart = times(self.backend, self.A, self.backend.asarray(coefficients).reshape(self.X.shape) - self.X)
        return float(xp.sqrt((apart**2).sum(axis=1) / (self.Z.astype("float64") ** 2).sum(axis=1)).max())


def strips(matrix: Array) -> list[slice]:
    return pieces(len(matrix), _STRIP_ENTRIES / matrix.shape[1])


def times(backend: Backend, matrix: Array, rows: Array) -> Array:
    """Return rows @ matrix.T in float64."""
    return backend.xp.concatenate(
        [rows @ matrix[strip].astype("float64", copy=False).T for strip in strips(matrix)], axis=1
    )


class Draws(NamedTuple):
    normal: Callable[[tuple[int, ...]], Array]
    uniform: Callable[[tuple[int, ...]], Array]


def draws(backend: Backend, seed: int) -> Draws:
    if backend is CPU:
        rng = np.random.default_rng(seed)
        return Draws(rng.standard_normal, rng.random)
    state = importlib.import_module("cupy").random.RandomState(seed)
    return Draws(state.standard_normal, state.random_sample)


def _rows_of(family: str, backend: Backend, draw: Draws, strip: slice, m: int, n: int) -> Array:
    xp, shape = backend.xp, (strip.stop - strip.start, n)
    if family == "gauss":
        return draw.normal(shape) / m**0.5
    if family == "uniform":
        return draw.uniform(shape)
    offsets = xp.arange(strip.start, strip.stop)[:, None] - xp.arange(n)
    if family == "blur":
        return xp.exp(-0.5 * (offsets / _BLUR_WIDTH) ** 2)
    return (offsets == 0) + _DEPARTURE / m**0.5 * draw.normal(shape)


def make(
    backend: Backend, family: str, shape: tuple[int, int], points: int = 1, dtype: str = "float64", seed: int = 0
) -> Planted:
    """The device must be active. Rounding A to float32 moves the answer by about as much."""
    xp, draw, (m, n) = backend.xp, draws(backend, seed), shape
    A, direction, pulls = xp.empty(shape, dtype), draw.normal((m,)), xp.zeros(n)
    direction /= xp.sqrt((direction**2).sum())
    for strip in strips(A):
        A[strip] = _rows_of(family, backend, draw, strip, m, n)
        pulls += direction[strip] @ A[strip].astype("float64", copy=False)
    face = xp.arange(n) == 0
    face |= draw.uniform((n,)) < min(m / n, 1) / 2
    change = xp.where(face, 0.0, -abs(pulls)) - pulls
    for strip in strips(A):
        A[strip] += direction[strip, None] * change
    X = abs(draw.normal((points, n))) * face
    fits = times(backend, A, X)
    lengths = FAMILIES[family] * xp.sqrt((fits**2).sum(axis=1, keepdims=True))
    return Planted(backend, A, (fits + lengths * direction).astype(dtype), X)
