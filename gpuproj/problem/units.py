"""The methods see unit points and unit generators, and always the cone K itself. This converts to and from that."""

from __future__ import annotations

from ..backends.base import Backend
from ..backends.fusion import fused
from ..backends.types import EVERY, Array, Rows
from ..operators.base import Operator
from ..operators.scaling import reciprocal, tame
from .description import Side
from .region import Region
from .terms import Terms

_MOST_EXPONENT, _LARGEST = 900, 1e300  # within these, an estimate of a length stays in range
_STEEPEST = 1e60  # a unit linear term that is steeper holds its coefficient at a bound no more firmly


@fused
def _unit_points(backend: Backend, z: Array, lengths: Array, sign: float) -> Array:
    return z * (reciprocal(backend, lengths) * sign)


@fused
def _scaled(backend: Backend, x: Array, scale: Array, lengths: Array) -> Array:
    scaled = x * scale
    scaled *= lengths
    return scaled


def shortest(operator: Operator, region: Region, points: int) -> Array:
    """Return the shortest feasible unit coefficients. Zero generators add nothing to Ax, so they fill a sum first."""
    zeros = operator.backend.xp.zeros((points, operator.shape[1]))
    return region.feasible(
        region.filled(zeros, ~operator.nonzero) if region.has_total and operator.has_zeros else zeros
    )


def _forced_parts(operator: Operator, terms: Terms, points: int) -> list[Array]:
    """Return the shortest feasible coefficients, and the slope there if there is one."""
    xp, scale = operator.backend.xp, operator.scale
    if operator.exponents is not None:
        scale = xp.ldexp(scale, xp.clip(-operator.exponents, -_MOST_EXPONENT, _MOST_EXPONENT))
    region = terms.region.scaled(lambda x: x / scale, scale)
    parts = [x := shortest(operator, region, points)]
    if terms.linear is not None:
        parts.append(region.violations(x, region.balanced(x, terms.linear * scale + 0 * x)))
    return [xp.clip(part, -_LARGEST, _LARGEST) for part in parts]


def forced_part(operator: Operator, terms: Terms, points: int) -> Array:
    """Return a row for each point, whose length is how far the terms force or pull x from zero."""
    return operator.backend.xp.concatenate(_forced_parts(operator, terms, points), axis=1)


def with_forced_part(operator: Operator, terms: Terms, z: Array) -> Array:
    """Return the points, lengthened by what the terms force on Ax. Zero generators count only if nothing else does."""
    xp, (x, *slopes) = operator.backend.xp, _forced_parts(operator, terms, len(z))
    if operator.has_zeros:
        others = xp.concatenate([z, x * operator.nonzero, *slopes], axis=1)
        x = x * (operator.nonzero | ~others.any(axis=1, keepdims=True))
    return xp.concatenate([z, x, *slopes], axis=1)


class Units:
    """Converts between the user's points and coefficients and those of unit length."""

    def __init__(self, operator: Operator, sizes: Array, side: Side, name: str) -> None:
        """The length of each row of `sizes` is the unit for a point."""
        self._operator, self._xp, self._side = operator, operator.backend.xp, side
        _, lengths, self._exponents = tame(operator.backend, sizes, 1, name)
        self._lengths = lengths[:, None]

    def points(self, z: Array) -> Array:
        sign = -1.0 if self._side.negated else 1.0
        return _unit_points(self._operator.backend, self._shift(z, EVERY, -1), self._lengths, sign)

    def terms(self, given: Terms) -> Terms:
        """Return the terms for unit points and unit generators."""
        if given.is_plain:
            return given
        xp, operator, linear = self._xp, self._operator, given.linear
        summands = operator.scale
        if operator.exponents is not None:
            summands = xp.ldexp(summands, operator.exponents.min(axis=-1, keepdims=True) - operator.exponents)
        region = given.region.scaled(self.unit_coefficients, summands)
        if linear is not None:
            linear = self._shift(linear * operator.scale, EVERY, -1, -1) * reciprocal(operator.backend, self._lengths)
            linear = xp.clip(linear, -_STEEPEST, _STEEPEST)
        return Terms(region, linear)

    def _shift(self, values: Array, rows: Rows, by_points: int, by_columns: int = 0) -> Array:
        """Multiply by the powers of two that were taken out of the points and the generators, each to a sign."""
        powers = [] if self._exponents is None else [by_points * self._exponents[rows, None]]
        if by_columns and (exponents := self._operator.of(rows).exponents) is not None:
            powers.append(by_columns * exponents)
        return self._xp.ldexp(values, sum(powers)) if powers else values

    @property
    def extreme(self) -> bool:
        return self._exponents is not None or self._operator.exponents is not None

    def move_to(self, operator: Operator) -> Array:
        """Take another form of the same A. Return the factors that turn unit coefficients into those for it."""
        ratio = self._operator.scale / operator.scale
        for sign, exponents in ((1, operator.exponents), (-1, self._operator.exponents)):
            ratio = ratio if exponents is None else self._xp.ldexp(ratio, sign * exponents)
        self._operator = operator
        return ratio

    def lengths(self, values: Array) -> Array:
        """Return unit points or distances, as rows, at the user's scale."""
        return self._shift(values * self._lengths, EVERY, 1)

    def coefficients(self, x: Array, rows: Rows = EVERY) -> Array:
        operator = self._operator.of(rows)
        scaled = _scaled(operator.backend, x, self._xp.atleast_2d(operator.scale), self._lengths[rows])
        return self._shift(scaled, rows, 1, -1)

    def unit_coefficients(self, coefficients: Array) -> Array:
        x = self._shift(coefficients, EVERY, -1, 1) / self._operator.scale
        return x * reciprocal(self._operator.backend, self._lengths)

    def multipliers(self, x: Array, gradient: Array, rows: Rows = EVERY) -> Array:
        """Return the coefficients of the polar part, whose generators are the columns of -inv(A')."""
        y = self._xp.where(x > 0, 0.0, self._xp.maximum(gradient, 0)) / self._operator.scale
        return self._shift(y * self._lengths[rows], rows, 1, 1)
