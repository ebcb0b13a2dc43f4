"""What a problem has beside A and z: its bounds, its sum and its linear term."""

from __future__ import annotations

from typing import NamedTuple

from ..backends.base import EPS, Backend
from ..backends.state import PointTerms
from ..backends.types import Array, Rows, rows_of
from .region import Orthant, Region, Section
from .spread import Spread

_SUM_ROUNDINGS = 2  # times the root of the number of terms


def sum_rounding(bounds: Array, precision: float = EPS) -> Array:
    """Return how far rounding may put the sum of some bounds, along the last axis, from the total that was meant."""
    return _SUM_ROUNDINGS * bounds.shape[-1] ** 0.5 * precision * abs(bounds).sum(axis=-1)


class Terms(NamedTuple):
    """Those of some points, on one device."""

    region: Region
    linear: Array | None
    """It has a row for each point."""
    below_zero: Array | None = None
    """As in `QuadraticJob`. Only the pivots that open a QP's plan know of kinks."""

    @staticmethod
    def plain(backend: Backend) -> Terms:
        return Terms(Orthant(backend), None)

    @property
    def is_plain(self) -> bool:
        return self.linear is None and isinstance(self.region, Orthant)

    def of(self, rows: Rows) -> Terms:
        slopes = (None if slope is None else rows_of(slope, rows) for slope in (self.linear, self.below_zero))
        return Terms(self.region.of(rows), *slopes)

    def for_kernel(self) -> PointTerms:
        region, xp = self.region, self.region.xp
        nothing = xp.empty((0, 0))
        bounds = (nothing, nothing) if isinstance(region, Orthant) else (region.lower, region.upper)
        the_sum = (region.summands, region.total) if region.has_total else (nothing, xp.empty(0))
        return PointTerms(
            *map(xp.ascontiguousarray, (*bounds, nothing if self.linear is None else self.linear, *the_sum))
        )


class StatedTerms(NamedTuple):
    """Those of a whole problem, as the caller gave them. They have been checked."""

    n: int
    bounds: tuple[Spread, Spread] | None
    """None stands for x >= 0."""
    total: Spread | None
    l1: Spread | None
    single: bool
    """Whether x will be rounded to float32."""

    def take(self, rows: slice, backend: Backend) -> Terms:
        xp, region = backend.xp, Terms.plain(backend).region
        if self.bounds is not None:
            lower, upper = (bound.take(rows, backend) + xp.zeros(self.n) for bound in self.bounds)
            region = Region(backend, *(_within_float32(backend, lower, upper) if self.single else (lower, upper)))
        if self.total is not None:
            region = _section(backend, *region.bounds(self.n), self.total.take(rows, backend))
        if self.l1 is None or self.total is not None:  # with a fixed sum, the penalty is a constant
            return Terms(region, None)
        return Terms(region, self.l1.take(rows, backend)[:, None] + xp.zeros((rows.stop - rows.start, self.n)))


def _within_float32(backend: Backend, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Move the bounds in to float32 numbers, so that rounding x keeps them. If none is between, take the nearest."""
    xp = backend.xp
    low, high, far = lower.astype("float32"), upper.astype("float32"), xp.full(1, float("inf"), "float32")
    inner_low = xp.where(low < lower, xp.nextafter(low, far), low)
    inner_high = xp.where(high > upper, xp.nextafter(high, -far), high)
    crosses = inner_low > inner_high
    return xp.where(crosses, low, inner_low).astype("float64"), xp.where(crosses, low, inner_high).astype("float64")


def _section(backend: Backend, lower: Array, upper: Array, total: Array) -> Section:
    """A total that the bounds only just allow leaves one feasible point. Close the box on it, lest rounding lose it."""
    xp = backend.xp
    at_least = (total <= lower.sum(axis=1) + sum_rounding(lower))[:, None]  # NaN, and so false, if a bound is infinite
    at_most = (total >= upper.sum(axis=1) - sum_rounding(upper))[:, None]
    if (at_least | at_most).any():
        lower = xp.where(at_most, upper, lower)
        upper = xp.where(at_least, lower, upper)
    return Section(backend, lower, upper, xp.ones((1, lower.shape[1])), total)
