"""Problems with linear constraints whose answer is known exactly, and the verdicts on them.

They are planted in whole numbers, and then scaled by powers of two, which rounds nothing.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .exact_problems import product
from .hard_problems import Rng
from .verdicts import RIGHT, WRONG

SOLVABLE, INFEASIBLE, UNBOUNDED = "solvable", "infeasible", "unbounded"
_ACCURACY = 1e-8
_ROUNDING = 1e-14  # of x; it is all that an objective may be off by if b is zero
_LEAST_SIZE = 1e-4  # that a coefficient counts as, since the limits give a scale even to one that is zero
_FEASIBILITY = 1e-10  # in the planted units, in which every entry of C and x is near one


class Constrained(NamedTuple):
    """Q is A'A. `points` is z, or b."""

    A: np.ndarray
    points: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    constraints: tuple[np.ndarray, np.ndarray, np.ndarray]
    total: float | None
    x: np.ndarray
    is_quadratic: bool
    fate: str


def _whole(shape: tuple[int, int], rng: Rng) -> np.ndarray:
    return rng.integers(-3, 4, shape) * (rng.random(shape) < rng.choice([0.15, 0.5, 1, 1])) * 1.0


def _with_dependent_rows(M: np.ndarray, rng: Rng) -> np.ndarray:
    """Some repeat others, oppose them, are sums of two, or vanish."""
    count = rng.integers(len(M) // 2 + 2) * (rng.random() < 0.5)
    first, second = (M[rng.integers(len(M), size=count)] * rng.integers(-1, 2, (count, 1)) for _ in range(2))
    M[rng.integers(len(M), size=count)] = first + second * (rng.random() < 0.5)
    return M


def _limits(values: np.ndarray, rng: Rng) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return limits that hold these values, and multipliers for them. Many limits are touched without pressing."""
    count, far = len(values), rng.choice([np.inf, np.inf, 1e20, 1e6])
    shares = rng.dirichlet([0.5, 0.5, 0.5])
    room = [rng.choice([0, 0.5, far], count, p=shares) for _ in range(2)]
    presses = [(own == 0) * rng.integers(0, 4, count) * (rng.random(count) < rng.random()) for own in room]
    return values - room[0], values + room[1], presses[0] - presses[1]


def _conflicting(problem: Constrained, rng: Rng) -> Constrained:
    """Add a row that asks for more than some rows and bounds together allow."""
    (C, lower, upper), x = problem.constraints, problem.x
    rows, low, high = np.vstack([C, np.eye(len(x))]), np.r_[lower, problem.bounds[0]], np.r_[upper, problem.bounds[1]]
    signs = np.where(abs(high) < 1e5, 1, -1 * (abs(low) < 1e5)) * rng.integers(0, 3, len(rows))
    signs *= rng.random(len(rows)) < rng.choice([3 / len(rows), 1])
    most = signs[signs > 0] @ high[signs > 0] + signs[signs < 0] @ low[signs < 0]
    needed = most + 2.0 ** -rng.integers(12)
    constraints = np.vstack([C, signs @ rows]), np.r_[lower, needed], np.r_[upper, np.inf]
    return problem._replace(constraints=constraints, fate=INFEASIBLE)


def _with_ray(problem: Constrained, rng: Rng) -> Constrained:
    """Add two variables that cancel in A and C, and along whose sum b falls."""
    (C, *limits), (lower, upper) = problem.constraints, problem.bounds
    A, C = (np.hstack([M, _whole((len(M), 1), rng) * [1, -1]]) for M in (problem.A, C))
    b, bounds = (
        np.r_[problem.points, 1, -1 - 2.0 ** -rng.integers(8)],
        (np.r_[lower, 0, 0], np.r_[upper, np.inf, np.inf]),
    )
    return Constrained(A, b, bounds, (C, *limits), None, np.r_[problem.x, 0, 0], True, UNBOUNDED)


def draw(m: int, n: int, k: int, is_quadratic: bool, rng: Rng) -> Constrained:
    A, C = _with_dependent_rows(_whole((n, m), rng), rng).T.copy(), _with_dependent_rows(_whole((k, n), rng), rng)
    x = rng.integers(-8, 17, n) / 8 * (rng.random(n) < rng.choice([0, 0.5, 1, 1, 1]))
    (*bounds, of_bounds), (*limits, y) = _limits(x, rng), _limits(C @ x, rng)
    if rng.random() < 0.3:
        bounds, of_bounds = [np.full(n, -np.inf), np.full(n, np.inf)], 0 * x
    has_total = rng.random() < 0.25
    gradient, size = (
        y @ C + of_bounds + has_total * rng.integers(-2, 3),
        rng.choice([0, 1, 1, 2.0 ** rng.integers(-20, 12)]),
    )
    if is_quadratic:
        points = size * gradient - A.T @ (A @ x)
    else:
        rest = np.append(1, rng.integers(-1, 2, m - 1))
        A[0] -= gradient + rest @ A
        points = A @ x + size * rest
    total = x.sum() if has_total else None
    problem = Constrained(A, points, (bounds[0], bounds[1]), (C, *limits), total, x, is_quadratic, SOLVABLE)
    if is_quadratic and rng.random() < 0.1:
        problem = _with_ray(problem, rng)
    return _conflicting(problem, rng) if rng.random() < 0.2 else problem


def in_other_units(problem: Constrained, rng: Rng) -> tuple[np.ndarray, np.ndarray, dict[str, Any], np.ndarray]:
    """Return the matrix, the points and the options to solve, and what turns their x into that of the problem."""
    (C, lower, upper), n = problem.constraints, len(problem.x)
    rows = 2.0 ** rng.integers(-30, 31, len(C)) if rng.random() < 0.5 else np.ones(len(C))
    units = 2.0 ** (rng.integers(-20, 21, n) * (problem.total is None and rng.random() < 0.3) + rng.integers(-20, 21))
    size = 2.0 ** rng.integers(-30, 31)
    A = problem.A * units * size
    options = {
        "bounds": tuple(bound / units for bound in problem.bounds),
        "constraints": (C * rows[:, None] * units, lower * rows, upper * rows),
        "total": None if problem.total is None else problem.total / units[0],
    }
    if problem.is_quadratic:
        return A.T @ A, problem.points * units * size**2, options, units
    return A, problem.points * size, options, units


def verdict(problem: Constrained, x: np.ndarray) -> str:
    """Judge coefficients that are said to have converged."""
    (C, lower, upper), A = problem.constraints, problem.A
    if problem.fate != SOLVABLE or not (problem.bounds[0] <= x).all() or not (x <= problem.bounds[1]).all():
        return WRONG
    values, scale = product(C, x), max(abs(problem.x).max(), 1)
    slack = _FEASIBILITY * (abs(C) @ abs(x) + scale)
    if ((values < lower - slack) | (values > upper + slack)).any():
        return WRONG
    if problem.total is not None and abs(x.sum() - problem.total) > _FEASIBILITY * (abs(x).sum() + scale):
        return WRONG
    move, length = np.linalg.norm(product(A, x - problem.x)), np.linalg.norm(abs(A) @ (abs(problem.x) + _LEAST_SIZE))
    if not problem.is_quadratic:
        return RIGHT if move <= _ACCURACY * (np.linalg.norm(problem.points) + length) else WRONG
    slope, size = problem.points + A.T @ (A @ problem.x), abs(problem.points).sum()
    is_least = abs(slope @ (x - problem.x)) <= (_ACCURACY * size + _ROUNDING * abs(slope).sum()) * scale
    return RIGHT if is_least and move <= _ACCURACY * (length + size) else WRONG
