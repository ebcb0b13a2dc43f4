"""Carries a certificate over to a tall A in blocks, from the few rows that stand for it. Lengths are the caller's.

*From G.* With G = R'R, a pass measures r = z - Ax and A'r at an *anchor* x, which is zero at first. The rows are R, and
the point is placed so that its gradient at the anchor is the measured one. Elsewhere the gradient is off by the
rounding of G times the move from the anchor, and by that of A'r. Over the least singular value, the two bound how far
the best fit is from that for R, whatever convex terms the problem has. That must be as small as a witness's miss.

*From a rotation.* Householder's method gives rows that are exact for generators and points which differ from the
caller's in their last bits. That is a tilt, so the certificate holds for A too, if x is short. A pass confirms the
distance.
"""

from __future__ import annotations

import numpy as np

from ..backends import CPU
from ..backends.base import EPS
from ..backends.blocks.bands import EXPONENT_BIAS, NormalEquations, Triangle, lengths
from ..backends.types import Array
from ..operators.scaling import TAME_LENGTH, is_tame
from . import lightness
from .judge import CLEAR_DISTANCE, fit_rule

_CLEAR_SIGMA = 1e-4  # from this least singular value on, a second anchor leaves nothing of the rounding of G
_GRAM_NOISE = 4 * EPS  # for each root of mn, relative to the greatest eigenvalue
_FAINT_REST = 1e-6  # of |z|; a distance that is a difference of so small squares is right to the rounding of z
_QUANTILES = 1000  # of the lengths of the rows, which stand for them all


def _row_squares(counts: Array) -> Array:
    """Each is within a factor of two, and errs towards a wider spread."""
    ranks = np.cumsum(counts) - counts[0]
    exponents = np.searchsorted(ranks, np.linspace(1, ranks[-1], _QUANTILES)) - EXPONENT_BIAS
    return np.ldexp(np.r_[np.ones(_QUANTILES - 1), 2], exponents)


class AnchorJudge:
    def __init__(self, first: NormalEquations, m: int, tol: float, single: bool) -> None:
        squares, self._rule, self._size = first.gram.diagonal(), fit_rule(tol, single), np.sqrt(first.rest.squares)
        self.lengths, self._gram_noise = np.sqrt(squares), EPS * (m * len(squares)) ** 0.5
        self.lightness = self._sigma = 0.0
        points_are_tame = (first.sizes == 0) | ((first.sizes > 1 / TAME_LENGTH) & (first.sizes < TAME_LENGTH))
        if is_tame(squares.min(), squares.max(), "float64") and points_are_tame.all():
            self.unit_gram = first.gram / np.outer(self.lengths, self.lengths)
            least, *_, most = np.tile(CPU.eigenvalues(self.unit_gram), 2)
            self._sigma = max(least - _GRAM_NOISE * (m * len(squares)) ** 0.5 * most, 0.0) ** 0.5
            self.lightness = lightness.least_possible(CPU, _row_squares(first.row_counts), self.lengths)

    def may_hold(self) -> bool:
        """Return whether it would at the second anchor, for a point that is far from the cone."""
        return self._sigma >= _CLEAR_SIGMA and self._allowed >= 2 * EPS

    @property
    def _allowed(self) -> float:
        return self.lightness * self._rule.max_miss * self._sigma

    def holds(self, x: Array, image: Array, move: Array, rest_at_anchor: Array, distance: Array) -> Array:
        size, moved = np.maximum(self._size, lengths(image)), lengths(move * self.lengths)
        is_near = self._gram_noise * moved + EPS * rest_at_anchor <= self._allowed * size
        terms = rest_at_anchor + moved
        has_digits = (distance >= CLEAR_DISTANCE * terms) | (terms <= _FAINT_REST * size)
        return is_near & has_digits & (EPS * lengths(x * self.lengths) <= self._rule.max_rounding * size)


def without_lost_rows(rotated: Triangle) -> Array:
    """A rotation leaves rounding where generators are dependent, and a huge x could make use of that.

    Such a row must be lost beside the light rows too, which may be all that tells two generators apart.
    """
    rows, counts = rotated.rows, rotated.row_counts
    light = lightness.least_possible(CPU, _row_squares(counts), np.ones(1)) if counts[1:].any() else 0.0
    return rows * (abs(rows) > light * lightness.LOST_ROW * lengths(rows.T)).any(axis=1, keepdims=True)


def rotation_holds(rows: Array, points: Array, x: Array, distances: tuple[Array, Array], tol: float) -> Array:
    """Take the distance for the rows, and that which a pass has measured."""
    rule, size = fit_rule(tol), np.maximum(lengths(points), lengths(x @ rows.T))
    is_short = EPS * lengths(x * lengths(rows.T)) <= rule.max_rounding * size
    return is_short & (abs(distances[0] - distances[1]) <= rule.max_rounding * size)
