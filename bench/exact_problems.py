"""Problems whose answer is known exactly and is well determined, so that no rounding can excuse a wrong one."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .hard_problems import Rng

_EPS = np.finfo(float).eps
_SPLITTER = 2.0**27 + 1  # Veltkamp's, which cuts a number into halves whose products are exact
_SENSITIVITY = 1e-10  # of |z|: how far the last bits of A may move the answer
_HUGE_BOUNDS = (1e9, 1e12, 1e14, 1e15, 1e20, 1e30, 1e300, np.finfo(float).max, np.inf)


class ExactFit(NamedTuple):
    A: np.ndarray
    z: np.ndarray
    options: dict[str, Any]
    x: np.ndarray


class ExactQP(NamedTuple):
    """Q is A'A."""

    A: np.ndarray
    b: np.ndarray
    options: dict[str, Any]
    x: np.ndarray | None
    """None if the problem is unbounded."""
    multipliers: np.ndarray
    """Those of the bounds."""


def _halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scaled = _SPLITTER * values
    head = scaled - (scaled - values)
    return head, values - head


def product(A: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return Ax with only one rounding in each row."""
    used = (x != 0) & A.any(axis=0)
    terms = np.hstack([part * factor for part in _halves(A[:, used]) for factor in _halves(x[used])])
    return np.array([math.fsum(row) for row in terms.tolist()])


def groups(m: int, n: int, rng: Rng) -> ExactFit:
    """Some groups of two to four generators all but cancel, so that they help only together.

    z is inside the cone but for its last row, in which only generators that the answer does without have entries.
    """
    n = max(n, 2)
    A, x = rng.standard_normal((m + 2, n)), rng.random(n) * (rng.random(n) < rng.random())
    has_own_row = rng.random() < 0.5
    A[0] *= not has_own_row
    members = np.split(rng.permutation(n), np.cumsum(rng.integers(2, 5, rng.integers(1, 4))))[:-1]
    height, length = 10 ** rng.uniform(-11, -5), np.linalg.norm(A[:-1] @ x) or 1.0
    for group in (group for group in members if len(group) > 1):
        x[group] *= rng.random() < 0.2
        rise = np.eye(1, m + 2)[0] if has_own_row else rng.standard_normal(m + 2) / m**0.5
        A[:, group[0]] = height * rise - A[:, group[1:]].sum(axis=1)
        x[group] += 10 ** rng.uniform(-7.5, -3) * length / height
    A[-1] = -rng.random(n) * (x == 0)
    z = product(A, x)
    if rng.random() < 0.5 and x.any():
        least = np.linalg.svd(A[:-1, x > 0], compute_uv=False)[-1] / m**0.5
        z[-1] = rng.random() * np.linalg.norm(z) * min(_SENSITIVITY * least / _EPS, 1)
    return ExactFit(A, z, {}, x)


def _with_copies(A: np.ndarray, rng: Rng) -> np.ndarray:
    """Make some columns repeat others, oppose them, or vanish."""
    n = A.shape[1]
    count = rng.integers(n // 3 + 2)
    A[:, rng.integers(n, size=count)] = A[:, rng.integers(n, size=count)] * rng.choice([1, -1, 0, 0], count)
    return A


def _pressed(multipliers: np.ndarray, rng: Rng) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return x, and bounds for which it has these multipliers. Those that do not bind are zero, huge or infinite."""
    n, huge = len(multipliers), rng.choice(_HUGE_BOUNDS)
    x = rng.integers(0, 17, n) / 8 * ((multipliers <= 0) | (rng.random(n) < 0.2))
    lower = np.where(multipliers > 0, x, np.where(rng.random(n) < rng.choice([0, 0.3, 1]), -huge, 0.0))
    return x, lower, np.where(multipliers < 0, x, huge)


def _wild_start(lower: np.ndarray, upper: np.ndarray, rng: Rng) -> np.ndarray | None:
    n, size = len(lower), 10 ** rng.uniform(0, rng.choice([10, 20, 50, 300]))
    starts = [None, np.full(n, size), size * rng.standard_normal(n), size * (rng.random(n) < 0.3)]
    start = starts[rng.integers(len(starts))]
    return None if start is None else start.clip(lower, upper)


def wild_fit(m: int, n: int, rng: Rng) -> ExactFit:
    """A fit in whole numbers, with huge bounds and a wild start. A zero column may be the slack of a far larger sum."""
    A, rest = rng.integers(-3, 4, (m, n)).astype(float), np.append(1, rng.integers(-1, 2, m - 1))
    has_total, has_slack = rng.random(2) < 0.5
    of_total = has_total * (not has_slack) * rng.integers(-1, 2)
    A[0] += of_total - rest @ A - rng.integers(0, 3, n) * (rng.random(n) < rng.random())
    A, size = _with_copies(A, rng), rng.choice([0, 1, 2.0 ** -rng.integers(30)])
    multipliers = size * (of_total - rest @ A)
    x, lower, upper = _pressed(multipliers, rng)
    z = A @ x + size * rest
    if has_slack:
        place, slack = rng.integers(n + 1), 2.0 ** rng.integers(60)
        A, x = np.insert(A, place, 0, axis=1), np.insert(x, place, slack)
        lower, upper = np.insert(lower, place, rng.choice([0, 0, slack / 2])), np.insert(upper, place, np.inf)
    options = {"bounds": (lower, upper), "total": x.sum() if has_total else None, "x0": _wild_start(lower, upper, rng)}
    return ExactFit(A, z, options, x)


def wild_qp(m: int, n: int, rng: Rng) -> ExactQP:
    """A singular QP in whole numbers, with huge bounds and a wild start.

    Q may dwarf b. Along some flat directions b may fall, as far as a huge bound or for ever.
    """
    n = max(n, 2)
    A, has_total = _with_copies(rng.integers(-3, 4, (min(m, n - 1), n)).astype(float), rng), rng.random() < 0.5
    multipliers = rng.integers(-1, 4, n) * (rng.random(n) < rng.random()) * 1.0
    x, lower, upper = _pressed(multipliers, rng)
    rays = rng.permutation(n)[: 2 * min(rng.integers(3), n // 2)].reshape(-1, 2)
    A[:, rays[:, 0]] = -A[:, rays[:, 1]]
    if rng.random() < 0.3:
        A *= 2.0 ** rng.integers(21)
        x *= ~A.any(axis=0) * 2.0 ** rng.integers(21)
        lower, upper = np.where(multipliers > 0, x, lower), np.where(multipliers < 0, x, np.maximum(upper, x))
    x[rays] = 0
    b = -A.T @ (A @ x)
    for ray in rays:
        multipliers[ray], lower[ray] = -(2.0 ** -rng.integers(8)), 0
        # Beyond this, the rounding of x would show in the objective, and gpuproj says that it has not converged.
        farthest = _SENSITIVITY * -multipliers[ray[0]] / (_EPS**2 * max((A * A).sum(), 1))
        x[ray] = upper[ray] = 2.0 ** rng.integers(min(math.log2(farthest), 70))
    is_unbounded = len(rays) and not has_total and rng.random() < 0.3
    upper[rays[: int(is_unbounded)]] = np.inf
    b += multipliers - has_total * rng.integers(-2, 3)
    options = {"bounds": (lower, upper), "total": x.sum() if has_total else None, "x0": _wild_start(lower, upper, rng)}
    return ExactQP(A, b, options, None if is_unbounded else x, multipliers)
