"""The work on one band of whole rows of a tall A, with the same rows of the points. Only small results leave it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import CPU, home_of
from ..types import Array
from .products import Block, check_block, is_sparse, on_device, on_host, ready, squares, times, weighted

EXPONENT_BIAS, _FRACTION_BITS, _EXPONENTS = 1023, 52, 2048  # of a float64 number

_PANEL_ENTRIES, _PANEL_ROWS_PER_COLUMN = 1 << 17, 8  # QR with pivots is bound by memory, so a panel stays in cache


class Band(NamedTuple):
    """What a task needs beside its blocks of A and of the points."""

    top: int
    factors: Array | None
    """The roots of the weights of its rows."""
    name: str
    """What the caller calls z."""


class Rest(NamedTuple):
    """For r = z - Ax, with the weights. Those of two bands add up."""

    products: Array
    """A'r."""
    squares: Array


class NormalEquations(NamedTuple):
    """These add up too."""

    gram: Array
    rest: Rest
    """At x = 0."""
    sizes: Array
    """The sum of those of the entries of each point, which does not underflow."""
    row_counts: Array
    """How many rows have a squared length with each biased exponent. The first count is that of the zeros."""


class Triangle(NamedTuple):
    """A and the points after a rotation that leaves A with no more rows than columns."""

    rows: Array
    points: Array
    outside: Array
    """The length of the rest of each point."""
    row_counts: Array
    """As in the normal equations, but for unit generators, whose lengths can hide no weights."""


def _weighted(block: Block, z: Array, band: Band) -> tuple[Block, Array]:
    home = home_of(block)
    points = on_device(home, z)
    return weighted(ready(block), band.factors), points if band.factors is None else points * home.asarray(band.factors)


def _rest(rows: Block, r: Array) -> Rest:
    return Rest(on_host(times(r, rows)), on_host(home_of(rows).squares(r, 1)))


def _counts(row_squares: Array) -> Array:
    return np.bincount(abs(row_squares).view(np.int64) >> _FRACTION_BITS, minlength=_EXPONENTS)


def normal_equations(block: Block, z: Array, band: Band) -> NormalEquations:
    with (home := home_of(block)).active():
        rows, points = _weighted(block, z, band)
        if is_sparse(rows):
            gram, row_squares = (rows.T @ rows).toarray(), squares(rows)[0]
        elif rows.shape[1] <= home.tuning.one_pass_generators:
            gram, row_squares = home.gram_and_row_squares(rows)
        else:
            gram, row_squares = home.gram(rows), squares(rows)[0]
        gram, sizes, row_squares = map(on_host, (gram, abs(points).sum(axis=1), row_squares))
        if not (np.isfinite(gram.diagonal()).all() and np.isfinite(sizes).all()):
            check_block(ready(block), (band.top, 0))
            check_block(z, (0, band.top), band.name)
        return NormalEquations(gram, _rest(rows, points), sizes, _counts(row_squares))


def rest(block: Block, z: Array, band: Band, x: Array) -> Rest:
    with (home := home_of(block)).active():
        rows, points = _weighted(block, z, band)
        return _rest(rows, points - times(on_device(home, x), rows.T))


def lengths(rows: Array) -> Array:
    """Return those of some rows on the host, whose squares may be out of range."""
    peaks = abs(rows).max(axis=1, initial=0)
    return peaks * np.sqrt(CPU.squares(rows / np.where(peaks > 0, peaks, 1)[:, None], 1))


def misfit(block: Block, z: Array, band: Band, x: Array, wants_image: bool) -> tuple[list[Array], list[Array]]:
    """Return the distances, and if it is wanted Ax. The lists of two bands join."""
    with (home := home_of(block)).active():
        rows, points = _weighted(block, z, band)
        image = times(on_device(home, x), rows.T)
        return [lengths(on_host(points - image))], [on_host(image)] if wants_image else []


def _rotated(rows: Array, points: Array, outside: Array, row_counts: Array) -> Triangle:
    """With its rows sorted and its columns pivoted, Householder's method keeps the digits of light rows too."""
    import scipy.linalg

    order = np.argsort(-abs(rows).max(axis=1))
    (reflections, sizes), upper, pivots = scipy.linalg.qr(rows[order], mode="raw", pivoting=True, check_finite=False)
    count, room = len(sizes), len(points) * rows.shape[1]
    turned = scipy.linalg.lapack.dormqr("L", "T", reflections[:, :count], sizes, points[:, order].T, room)[0].T
    outside = np.hypot(outside, lengths(turned[:, count:]))
    return Triangle(upper[:, np.argsort(pivots)], turned[:, :count], outside, row_counts)


def merged(first: Triangle, second: Triangle) -> Triangle:
    with CPU.active():
        rows, points = np.vstack([first.rows, second.rows]), np.hstack([first.points, second.points])
        return _rotated(rows, points, np.hypot(first.outside, second.outside), first.row_counts + second.row_counts)


def triangle(block: Block, z: Array, band: Band, scale: Array) -> Triangle:
    """`scale` gives the generators unit length. CuPy has no QR with pivots, so a GPU's panels go through the host."""

    def by_halves(rows: Block, points: Array) -> Triangle:
        (m, n), half = rows.shape, rows.shape[0] // 2
        if m > max(_PANEL_ENTRIES // n, _PANEL_ROWS_PER_COLUMN * n):
            return merged(by_halves(rows[:half], points[:, :half]), by_halves(rows[half:], points[:, half:]))
        panel = on_host(rows.toarray() if is_sparse(rows) else rows)
        return _rotated(panel, on_host(points), np.zeros(len(points)), _counts(CPU.squares(panel * scale, 1)))

    with home_of(block).active():
        return by_halves(*_weighted(block, z, band))
