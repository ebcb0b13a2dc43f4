"""Problems with bounds, sums, weights, gaps and penalties whose solution is known, for the stress run and the tests."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .hard_problems import Rng

BOUNDS = ("nonnegative", "box", "above zero", "mixed")
_HEAVIEST = 12  # digits of a weight


class Fit(NamedTuple):
    A: np.ndarray
    z: np.ndarray
    """It has NaN for its gaps."""
    options: dict[str, Any]
    x: np.ndarray
    multiplier: float
    """That of the sum."""


def _bounds(kind: str, n: int, rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    if kind == "nonnegative":
        return np.zeros(n), np.full(n, np.inf)
    lower = {"box": -rng.random(n), "above zero": rng.random(n) * rng.integers(2), "mixed": rng.standard_normal(n)}[
        kind
    ]
    upper = lower + 2 * rng.random(n)
    if kind == "mixed":
        upper = np.choose(rng.integers(5, size=n), [lower, upper, np.inf, np.inf, 1e12])
        lower = np.where(rng.random(n) < 0.3, -np.inf, lower)
    return lower, upper


def _solution(lower: np.ndarray, upper: np.ndarray, gradient: np.ndarray, rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """Return x, and which of its entries are not at the bound that the gradient presses them against."""
    n = len(lower)
    pressed = np.where(gradient > 0, lower, upper)
    is_free = (rng.random(n) < rng.random()) | (abs(pressed) > 1e6)
    low = np.where(np.isfinite(lower), lower, np.minimum(upper, 1) - 2)
    inside = low + rng.random(n) * (np.minimum(upper, low + 2) - low)
    at_bound_for_nothing = rng.random(n) < 0.1 * rng.integers(2)
    return np.where(is_free, np.where(at_bound_for_nothing, low, inside), pressed), is_free


def fit(A: np.ndarray, chosen: set[str], bounds: str, rng: Rng) -> Fit:
    """`chosen` names the options to use. The free generators are tilted towards z - Ax, so that x is optimal."""
    m, n = A.shape
    lengths = np.linalg.norm(A, axis=0)
    shortest = np.quantile(lengths[lengths > 0], 0.1) if lengths.any() else 1.0
    weights = (
        10 ** (rng.uniform(0, _HEAVIEST) * rng.random(m) ** rng.choice([1, 9])) if "weights" in chosen else np.ones(m)
    )
    weights *= (np.arange(m) == 0) | (rng.random(m) > 0.2 * ("gaps" in chosen or "weights" in chosen))
    pull = rng.standard_normal(m) * (weights > 0)  # the weights times z - Ax
    pull *= 10 ** rng.uniform(-8, 0.5) * shortest / np.linalg.norm(pull)
    lower, upper = _bounds(bounds, n, rng)
    ridge, l1, multiplier = np.linalg.norm(pull) * shortest * 10 ** rng.uniform(-4, -0.5, 3)
    ridge, l1 = ridge * ("ridge" in chosen), l1 * ("l1" in chosen and (lower >= 0).all())
    multiplier *= rng.choice([-1, 0, 1]) * ("total" in chosen)
    slope = l1 + multiplier - pull @ A
    x, is_free = _solution(lower, upper, slope, rng)
    gradient = slope + ridge * x
    A = A + np.outer(pull, gradient * (is_free | (gradient * slope < 0))) / (pull @ pull)
    z = A @ x + np.divide(pull, weights, out=rng.standard_normal(m), where=weights > 0)
    options: dict[str, Any] = {"bounds": (lower, upper), "ridge": ridge, "l1": l1}
    options |= {"total": x.sum()} if "total" in chosen else {}
    options |= {"weights": weights} if "weights" in chosen else {}
    if "gaps" in chosen:
        z[weights == 0], options["nan_policy"] = np.nan, "omit"
    return Fit(A, z, options, x, multiplier)


def qp(A: np.ndarray, has_total: bool, bounds: str, rng: Rng) -> tuple[np.ndarray, dict[str, Any], np.ndarray]:
    """Return b, the options and a solution, for Q = A'A."""
    lengths = np.linalg.norm(A, axis=0)
    lower, upper = _bounds(bounds, len(lengths), rng)
    gradient = rng.standard_normal(len(lengths)) * lengths * lengths.max() * 10 ** rng.uniform(-3, 3)
    x, is_free = _solution(lower, upper, gradient, rng)
    multiplier = has_total * rng.standard_normal() * lengths.min() * lengths.max()
    options = {"bounds": (lower, upper), "total": x.sum() if has_total else None}
    return gradient * ~is_free - multiplier - A.T @ (A @ x), options, x
