"""The work on one block of A, on whichever device holds it. Vectors come from the host, and go back to it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from ..._errors import NotFinite
from .. import CPU, home_of
from ..base import Backend
from ..finite import check_finite, not_finite_sparse
from ..types import Array

Block: TypeAlias = Any
"""A dense array of NumPy or CuPy, or a sparse matrix of SciPy or cupyx."""
Corner = tuple[int, int]
"""Where a block starts in A."""

_UNDERFLOWN = 1e-320  # stands for a sum of squares that is too small to hold, but is not zero


def is_sparse(block: Block) -> bool:
    return hasattr(block, "tocsr")


def ready(block: Block) -> Block:
    """Return it in a type and a layout that the products take. A usual block is not copied."""
    if is_sparse(block):
        return block.tocsr().astype("float64", copy=False)
    if np.ma.is_masked(block):
        raise ValueError("A has masked entries: fill or remove them first")
    block = home_of(block).asarray(block, "float32" if block.dtype.char == "f" else "float64")
    return block if block.flags.c_contiguous or block.flags.f_contiguous else block.copy()


def on_host(array: Array) -> Array:
    return np.ascontiguousarray(CPU.asarray(array, "float64"))


def on_device(home: Backend, rows: Array) -> Array:
    return home.xp.ascontiguousarray(home.asarray(rows, "float64"))


def weighted(block: Block, factors: Array | None) -> Block:
    """Multiply its rows by these factors, in a copy."""
    if factors is None:
        return block
    column = home_of(block).asarray(factors)[:, None]
    return block.multiply(column).tocsr() if is_sparse(block) else block * column


def times(rows: Array, matrix: Block) -> Array:
    """Return rows @ matrix, on the device of both."""
    return (matrix.T @ rows.T).T if is_sparse(matrix) else home_of(matrix).wide_product(rows, matrix)


def check_block(block: Block, corner: Corner, name: str = "A") -> None:
    """Name an entry that is not finite by its place in the whole array."""
    try:
        if not is_sparse(block):
            check_finite(name, block)
        elif not home_of(block).xp.isfinite(block.data).all():
            raise not_finite_sparse(name, block)
    except NotFinite as error:
        index = tuple(start + cast(int, place) for start, place in zip(corner, error.index, strict=True))
        raise NotFinite(name, index, error.value) from None


def squares(block: Block) -> tuple[Array, Array]:
    """Return the squared lengths of the rows and of the columns, on the block's device."""
    home = home_of(block)
    if not is_sparse(block):
        return home.row_and_column_squares(block)
    entries = block.multiply(block)
    return entries @ home.xp.ones(block.shape[1]), entries.T @ home.xp.ones(block.shape[0])


class Survey(NamedTuple):
    row_squares: Array
    column_squares: Array
    stored_bytes: int


def survey(block: Block, corner: Corner, factors: Array | None) -> Survey:
    with (home := home_of(block)).active():
        block = ready(block)
        stored = 2 * block.data.nbytes if is_sparse(block) else block.nbytes  # with the indices, about
        of_rows, of_columns = map(on_host, squares(rows := weighted(block, factors)))
        if not np.isfinite(of_columns).all():
            check_block(block, corner)
        if not of_columns.all():
            sizes = times(home.xp.ones((1, len(of_rows))), abs(rows))
            of_columns = np.maximum(of_columns, _UNDERFLOWN * (on_host(sizes)[0] > 0))
    return Survey(of_rows, of_columns, int(stored))


def image(block: Block, x: Array) -> Array:
    with (home := home_of(block)).active():
        return on_host(times(on_device(home, x), ready(block).T))


def adjoint(block: Block, r: Array) -> Array:
    with (home := home_of(block)).active():
        return on_host(times(on_device(home, r), ready(block)))


def rest(image: Array, target: Array | None, weights: Array | None) -> Array:
    weighted_image = image if weights is None else image * weights
    return weighted_image if target is None else weighted_image - target


def image_and_gradient(block: Block, x: Array, target: Array | None, weights: Array | None) -> tuple[Array, Array]:
    """Return Ax and A'(WAx - target) for a block of whole rows. If it can, this reads the block once for both."""
    if is_sparse(block) or weights is not None:
        return (found := image(block, x)), adjoint(block, rest(found, target, weights))
    with (home := home_of(block)).active():
        z = home.xp.zeros((len(x), len(block))) if target is None else on_device(home, target)
        found, gradient = home.image_and_gradient(ready(block), on_device(home, x), z)
        return on_host(found), on_host(gradient)


def columns(block: Block, index: Array) -> Array:
    """Return some of them, in dense rows."""
    with (home := home_of(block)).active():
        if not len(index):
            return np.empty((0, block.shape[0]))
        chosen = ready(block)[:, home.asarray(index)]
        return on_host(chosen.toarray() if is_sparse(chosen) else chosen).T


def joined(grid: Sequence[Sequence[Block]]) -> Block:
    """Return some rows of blocks as one matrix, on the device of the first."""
    home = home_of(first := grid[0][0])
    if len(grid) == len(grid[0]) == 1:
        return first
    with home.active():
        if is_sparse(first):
            import scipy.sparse

            return home.csr(scipy.sparse.block_array([[CPU.csr(block) for block in row] for row in grid], format="csr"))
        heights, widths = np.cumsum([0, *(len(row[0]) for row in grid)]), np.cumsum([0, *(b.shape[1] for b in grid[0])])
        whole = home.xp.empty((heights[-1], widths[-1]), "float32" if first.dtype.char == "f" else "float64")
        for i, j in np.ndindex(len(grid), len(grid[0])):
            with home_of(grid[i][j]).active():
                block = ready(grid[i][j])
            whole[heights[i] : heights[i + 1], widths[j] : widths[j + 1]] = home.asarray(block)
        return whole
