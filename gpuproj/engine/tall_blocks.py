"""Solves for a tall A that stays in blocks. A few rows stand for it, and those are solved like any other matrix.

The first pass forms G. Most problems need no other, and a second corrects the rest that G has the digits for. If it has
not, the second pass rotates A into a triangle, and a third checks the answer. `problem/tall_judge.py` has the rules.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backends import CPU
from ..backends.blocks import bands
from ..backends.blocks.grid import Blocks
from ..backends.types import Array
from ..operators.scaling import reciprocal
from ..problem import tall_judge
from ..problem.judge import SPECTRUM_UP_TO
from .solution import Solution

SolveRows = Callable[[Array, Array, float, Solution | None], Solution]
"""Takes the rows, the points, the share of tol that it may use, and the last answers to go on from."""

_ROWS_PER_GENERATOR = 24  # the client holds about six matrices the size of G, which is then a quarter of A
_MOST_GENERATORS, _MOST_IF_SPARSE = 8192, 2048  # beyond these, each band's G is larger than the band is likely to be
_ANCHORS = 2


def is_tall(blocks: Blocks) -> bool:
    m, n = blocks.shape
    most = _MOST_IF_SPARSE if blocks.is_sparse else _MOST_GENERATORS
    return bool(n <= SPECTRUM_UP_TO or (n <= most and m >= _ROWS_PER_GENERATOR * n))


class Reduced(NamedTuple):
    found: Solution
    rows: Array
    points: Array
    image: Array | None = None
    """Ax, if it was wanted."""


class TallRun:
    """For some points that share their weights."""

    def __init__(self, blocks: Blocks, z: Array, factors: Array | None, name: str, solve_rows: SolveRows) -> None:
        self._over_bands = functools.partial(blocks.over_bands, z=z, factors=factors, name=name)
        self._m, self._solve_rows = blocks.shape[0], solve_rows

    def solve(self, tol: float, single: bool, max_iter: int | None, wants_image: bool) -> Reduced:
        first = self._over_bands(bands.normal_equations)
        judge, last = tall_judge.AnchorJudge(first, self._m, tol, single), None
        if judge.may_hold():
            reduced = self._from_gram(first.rest, judge)
            last = reduced.found
            is_spent = last.iterations >= (np.inf if max_iter is None else max_iter)
            if last.was_stopped or (last.converged | is_spent).all():
                return reduced._replace(image=self._misfit(last.coefficients, True)[1]) if wants_image else reduced
        return self._by_rotation(reciprocal(CPU, judge.lengths), tol, last, wants_image)

    def _from_gram(self, rest: bands.Rest, judge: tall_judge.AnchorJudge) -> Reduced:
        factor = CPU.cholesky(judge.unit_gram.copy())
        assert factor is not None, "its least eigenvalue is clearly positive"
        upper = np.tril(factor).T * judge.lengths
        rows, anchor, found = np.vstack([upper, np.zeros(len(upper))]), 0 * rest.products, None
        for left in reversed(range(_ANCHORS)):
            inside = CPU.triangular_solve(factor, rest.products / judge.lengths)
            outside = np.sqrt(np.maximum(rest.squares - CPU.squares(inside, 1), 0))
            points = np.column_stack([anchor @ upper.T + inside, outside])
            found = self._solve_rows(rows, points, judge.lightness, found)
            x, is_solved = found.coefficients.astype("float64"), found.converged
            move = x - anchor
            squares = rest.squares - 2 * CPU.dots(rest.products, move) + CPU.squares(move @ upper.T, 1)
            found.distance = np.sqrt(np.maximum(squares, 0))
            found.converged = is_solved & judge.holds(x, x @ upper.T, move, np.sqrt(rest.squares), found.distance)
            if not left or (found.converged == is_solved).all():
                break
            anchor, rest = x, self._over_bands(functools.partial(bands.rest, x=x))
        assert found is not None
        return Reduced(found, rows, points)

    def _by_rotation(self, scale: Array, tol: float, last: Solution | None, wants_image: bool) -> Reduced:
        rotated = self._over_bands(functools.partial(bands.triangle, scale=scale), combine=bands.merged)
        rows = np.vstack([tall_judge.without_lost_rows(rotated), np.zeros(rotated.rows.shape[1])])
        points = np.column_stack([rotated.points, rotated.outside])
        if not (np.isfinite(rows).all() and np.isfinite(points).all()):
            raise ValueError("A or the points are too large: the length of a column or of a point overflows")
        found = self._solve_rows(rows, points, 1.0, last)
        x = found.coefficients.astype("float64")
        distance, image = self._misfit(x, wants_image)
        found.converged &= tall_judge.rotation_holds(rows, points, x, (found.distance, distance), tol)
        found.distance = distance
        return Reduced(found, rows, points, image)

    def _misfit(self, x: Array, wants_image: bool) -> tuple[Array, Array | None]:
        distances, images = self._over_bands(functools.partial(bands.misfit, x=x, wants_image=wants_image))
        return bands.lengths(np.column_stack(distances)), np.hstack(images) if wants_image else None
