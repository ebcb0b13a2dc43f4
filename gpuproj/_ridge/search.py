"""The searches for each point's ridge. They work on its logarithm."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from ..backends.types import Array
from ..problem.generators import ImplicitGenerators
from .fits import Fits
from .freedom import Freedom

_DECADE = math.log(10)
_FIRST_RIDGE = 1e-4  # of the balancing one; it suits data with a noise of about one per cent
_SAMPLE, _SAMPLED_FROM = 9, 200  # points; in so large a batch, a few show where the others should start
_CHUNK_ENTRIES = 1 << 22

_ACCURACY = 1e-3  # of the rise in the squared distance; one more secant step follows, without a fit
_MOST_FITS = 60  # about five do, and bisection alone would need under forty
_LONGEST_STEP = 4 * _DECADE
_NARROWEST = 1e-9  # a bracket, where rounding hides the rise

_LEAST_GAIN = 1e-3  # in the logarithm of the score, for a decade; with less, a smaller ridge changes nothing
_LEAST_SPARE = 1e-3  # rows; a fit with fewer interpolates, and its score is rounding
_MOST_DECADES = 12  # from the start, either way

Search = Callable[[Array, float], Array]
"""Takes some rows and a ridge to start from, and returns their ridges."""


def ridges(fits: Fits, rule: str | None, shows_progress: bool) -> Array:
    from tqdm.auto import tqdm

    xp, count, start = fits.home.xp, fits.count, _FIRST_RIDGE * fits.balancing_ridge
    search: Search = partial(_by_distance, fits, rule == "growth") if rule else partial(_by_score, fits, Freedom(fits))
    if count >= _SAMPLED_FROM:
        sample = xp.sort(search(xp.arange(_SAMPLE) * (count // _SAMPLE), start))
        usual = sample[(sample > 0) & (sample < fits.greatest_ridge)]
        start = float(usual[len(usual) // 2]) if len(usual) else start
    found, size = xp.empty(count), max(_CHUNK_ENTRIES // (fits.n + fits.z.shape[-1] + 1), 1)
    with tqdm(total=count, unit="point", disable=not shows_progress) as bar:
        for first in range(0, count, size):
            rows = xp.arange(first, min(first + size, count))
            found[rows] = search(rows, start)
            bar.update(len(rows))
    return found


def _by_distance(fits: Fits, is_growth: bool, rows: Array, start: float) -> Array:
    """The logarithm of the rise over the least squared distance is nearly a line, so secant steps find its goal."""
    xp, goals = fits.home.xp, fits.goals(rows)
    # A large sparse fit may be far harder without any ridge. Zero will do for its least, at the price of a few steps.
    needs_least = is_growth or not isinstance(fits.generators, ImplicitGenerators)
    least = fits.at(rows, 0.0).distance ** 2 if needs_least else xp.zeros(len(rows))
    wanted = least * (goals - 1) if is_growth else goals**2 - least
    found, live = xp.zeros(len(rows)), xp.flatnonzero(wanted > 0)
    floor, ceiling = math.log(fits.least_ridge), math.log(fits.greatest_ridge)
    here, below, above, last, last_miss = (
        xp.full(len(live), value) for value in (math.log(start), -math.inf, math.inf, math.nan, math.nan)
    )
    x = None
    for _ in range(_MOST_FITS):
        if not len(live):
            break
        fit = fits.at(rows[live], start if x is None else xp.exp(here), x)
        miss = xp.log(xp.maximum(fit.distance**2 - least[live], 0) / wanted[live])
        below, above = xp.where(miss < 0, here, below), xp.where(miss > 0, here, above)
        slope = (miss - last_miss) / (here - last)
        slope = xp.where(xp.isnan(last_miss) | xp.isinf(last_miss) | xp.isinf(miss), 1.0, xp.maximum(slope, 0))
        following = (here - xp.nan_to_num(miss / slope).clip(-_LONGEST_STEP, _LONGEST_STEP)).clip(floor, ceiling)
        is_near, is_inside = abs(miss) <= _ACCURACY, (following > below) & (following < above)
        is_creeping = xp.isfinite(above - below) & (abs(miss) > abs(last_miss) / 2)
        following = xp.where(is_inside & ~is_creeping, following, xp.where(is_near, here, (below + above) / 2))
        following = xp.where(is_near & (abs(following - here) > _DECADE / 10), here, following)
        is_zero, is_greatest = xp.isnan(miss) | (above <= floor), below >= ceiling
        found[live] = xp.where(is_zero, 0.0, xp.where(is_greatest, fits.greatest_ridge, xp.exp(following)))
        goes_on = xp.flatnonzero(~(is_near | is_zero | is_greatest | (above - below < _NARROWEST)))
        state = live, following, below, above, here, miss, fit.x
        live, here, below, above, last, last_miss, x = fits.home.take_rows(goes_on, *state)
    return found


def _by_score(fits: Fits, freedom: Freedom, rows: Array, start: float) -> Array:
    """Walk downhill by decades, which the points share, and then try the lowest point of a parabola."""
    xp = fits.home.xp

    def score(some: Array, ridge: Array | float) -> Array:
        if not len(some):
            return xp.empty(0)
        fit = fits.at(rows[some], ridge)
        spare = freedom.spare_rows(rows[some], ridge + xp.zeros(len(some)), fit)
        return xp.where(spare > _LEAST_SPARE, 2 * xp.log(fit.distance / spare), math.inf)

    everyone, decades = xp.arange(len(rows)), xp.zeros(len(rows))
    best, lower = score(everyone, start), score(everyone, start / 10)
    has_fit, higher = ~xp.isnan(best), xp.full(len(rows), math.inf)

    def walk(live: Array, way: int, ahead: Array, behind: Array) -> None:
        """`ahead` has the scores of the next decade this way."""
        for step in range(1, _MOST_DECADES):
            is_lost = xp.isposinf(best[live]) & (way > 0)
            if not len(live := live[(ahead[live] < best[live] - _LEAST_GAIN) | is_lost]):
                return
            behind[live], best[live], decades[live] = best[live], ahead[live], way * step
            ahead[live] = score(live, start * 10.0 ** (way * (step + 1)))

    walk(everyone, -1, lower, higher)
    stayed = xp.flatnonzero(decades == 0)
    higher[stayed] = score(stayed, start * 10)
    walk(stayed, 1, higher, lower)
    bend = lower + higher - 2 * best
    bent = xp.flatnonzero(xp.isfinite(bend) & (bend > _LEAST_GAIN))
    lowest = decades[bent] + ((lower - higher)[bent] / (2 * bend[bent])).clip(-0.5, 0.5)
    decades[bent] = xp.where(score(bent, start * 10**lowest) < best[bent], lowest, decades[bent])
    return xp.where(has_fit & xp.isfinite(best), start * 10**decades, 0.0)
