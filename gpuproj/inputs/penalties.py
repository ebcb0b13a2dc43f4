"""Checks the matrix L of a penalty."""

from __future__ import annotations

import math

import numpy as np

from ..backends import CPU, home_of
from ..backends.types import Array
from ..problem.blocks import block_of
from ..problem.generators import Generators
from . import arrays
from .statement import check_columns

_DENSE_DIAGONAL = 512  # entries of a diagonal; a longer one is made sparse, which takes importing SciPy


def checked(penalty: object, n: int, has_ridge: bool) -> Generators:
    if not has_ridge:
        raise ValueError("penalty needs a ridge, which is its strength: pass one, or let choose_ridge find it")
    matrix = arrays.stored_matrix(penalty, "penalty")
    if len(matrix.shape) not in (1, 2):
        raise ValueError(f"penalty must have shape (p, {n}), or ({n},) for a diagonal, but has shape {matrix.shape}")
    check_columns("penalty", matrix.shape, n, "A")
    if len(matrix.shape) == 2:
        return arrays.generators(matrix)
    diagonal = CPU.asarray(arrays.real_array(matrix, "penalty"), "float64")
    if n <= _DENSE_DIAGONAL:
        return arrays.generators(np.diag(diagonal))
    return arrays.generators(CPU.csr_from_parts(diagonal, np.arange(n), np.arange(n + 1), n))


def times(penalty: object, x: Array) -> Array:
    """Return Lx for coefficients of any shape. Without a penalty, L is the identity."""
    if penalty is None:
        return x
    home, (*batch, n) = home_of(x), x.shape
    block = block_of(home, checked(penalty, n, has_ridge=True))
    return block.times(x.reshape(math.prod(batch), n).astype("float64", copy=False)).reshape(*batch, block.shape[0])
