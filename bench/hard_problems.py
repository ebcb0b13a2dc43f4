"""Random problems of the kinds that break NNLS solvers. The stress run and the tests both draw from here."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Rng = np.random.Generator


def _gauss(m: int, n: int, rng: Rng) -> np.ndarray:
    return rng.standard_normal((m, n))


def _graded(m: int, n: int, rng: Rng) -> np.ndarray:
    left, values, right = np.linalg.svd(_gauss(m, n, rng), full_matrices=False)
    return (left * np.logspace(0, -rng.uniform(1, 12), len(values))) @ right


def _copies(factor: float, blur: bool = False) -> Callable[[int, int, Rng], np.ndarray]:
    def make(m: int, n: int, rng: Rng) -> np.ndarray:
        A, count = _gauss(m, n, rng), max(1, n // 3)
        noise = 10 ** rng.uniform(-12, -3) * _gauss(m, count, rng) if blur else 0
        A[:, rng.choice(n, count, replace=False)] = factor * A[:, rng.integers(n, size=count)] + noise
        return A

    return make


def _dependent(m: int, n: int, rng: Rng) -> np.ndarray:
    base = _gauss(m, (n + 1) // 2, rng)
    return rng.permutation(np.hstack([base, base @ rng.integers(-1, 3, (base.shape[1], n // 2))]), axis=1)


def _low_rank(m: int, n: int, rng: Rng) -> np.ndarray:
    rank, draw = rng.integers(1, min(m, n) // 2 + 2), rng.random if rng.random() < 0.5 else rng.standard_normal
    return draw((m, rank)) @ draw((rank, n))


def _bumps(m: int, n: int, rng: Rng) -> np.ndarray:
    return np.exp(-((np.subtract.outer(np.linspace(0, 1, m), np.linspace(0, 1, n)) / rng.uniform(0.06, 1)) ** 2))


CONES: dict[str, Callable[[int, int, Rng], np.ndarray]] = {
    "gauss": _gauss,
    "positive": lambda m, n, rng: rng.random((m, n)),
    "integer": lambda m, n, rng: rng.integers(-2, 3, (m, n)).astype(float),
    "graded": _graded,
    "duplicate": _copies(1),
    "opposite": _copies(-1),
    "zero": _copies(0),
    "near-duplicate": _copies(1, blur=True),
    "near-opposite": _copies(-1, blur=True),
    "dependent": _dependent,
    "low-rank": _low_rank,
    "bumps": _bumps,
    "decays": lambda m, n, rng: np.exp(-np.outer(np.linspace(0, 5, m), np.logspace(-1, rng.uniform(0, 2), n))),
    "powers": lambda m, n, rng: np.vander(np.linspace(0, 1, m + 1)[1:], n),
}
POINTS = ("random", "inside", "face", "near", "polar", "zero")
SCALES = ("plain", "columns", "tiny", "huge")


def point(kind: str, A: np.ndarray, rng: Rng) -> np.ndarray:
    m, n = A.shape
    if kind in ("random", "zero"):
        return rng.standard_normal(m) * (kind == "random")
    if kind == "polar":
        return -np.linalg.pinv(A.T, rcond=1e-6) @ rng.random(n)
    z = A @ (rng.random(n) if kind == "inside" else rng.standard_normal(n).clip(min=0))
    return z + 10 ** rng.uniform(-10, -1) * abs(z).max() * rng.standard_normal(m) if kind == "near" else z


def scale_factors(kind: str, n: int, rng: Rng) -> tuple[np.ndarray, float]:
    """Return powers of two for the generators and for z. They change the answer only by known factors."""
    if kind == "columns":
        return 2.0 ** rng.integers(-40, 41, n), 1.0
    extreme = {"plain": 1.0, "tiny": 2.0**-565, "huge": 2.0**565}[kind]
    for_generators, for_z = [(extreme, extreme), (extreme, 1.0), (1.0, extreme)][rng.integers(3)]
    return np.full(n, for_generators), for_z
