"""Random problems of the kinds that break NNLS solvers. The stress run and the tests both draw from here."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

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


def _split(m: int, n: int, rng: Rng) -> np.ndarray:
    """A few free variables as [B, -B], where the copy went through float32."""
    A, count = _gauss(m, n, rng), min(n // 2, rng.integers(1, 6))
    A[:, n - count :] = -A[:, :count].astype("float32")
    return A


def _weak_pair(m: int, n: int, rng: Rng) -> np.ndarray:
    """An easy cone but for one direction, which hardly shows in a residual."""
    A = _gauss(m, n, rng)
    A[:, -1] = 10 ** rng.uniform(-12, -6) * A[:, -1] - A[:, 0]
    return A


def _scattered(m: int, n: int, rng: Rng) -> np.ndarray:
    return (_gauss(m, n, rng) + rng.choice([0, 2])) * (rng.random((m, n)) < rng.uniform(3, 10) / min(m, n))


def _band(m: int, n: int, rng: Rng) -> np.ndarray:
    offsets = np.subtract.outer(np.arange(m) * n / m, np.arange(n)) / rng.uniform(0.5, 3)
    return np.exp(-0.5 * offsets**2) * (abs(offsets) < 5)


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
    "split": _split,
    "weak pair": _weak_pair,
    "scattered": _scattered,
    "band": _band,
    "bumps": _bumps,
    "decays": lambda m, n, rng: np.exp(-np.outer(np.linspace(0, 5, m), np.logspace(-1, rng.uniform(0, 2), n))),
    "powers": lambda m, n, rng: np.vander(np.linspace(0, 1, m + 1)[1:], n),
}
POINTS = ("random", "inside", "face", "near", "cancelling", "polar", "zero")
SCALES = ("plain", "columns", "tiny", "huge")
WEIGHTINGS = ("sum", "sum of some", "equations", "half", "graded")
QPS = ("in range", "with multipliers", "unbounded")


def _operator(A: np.ndarray) -> LinearOperator:
    return LinearOperator(A.shape, lambda x: A @ x, lambda r: r @ A, dtype=A.dtype)


FORMS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array, "operator": _operator}


def point(kind: str, A: np.ndarray, rng: Rng) -> np.ndarray:
    m, n = A.shape
    if kind in ("random", "zero"):
        return rng.standard_normal(m) * (kind == "random")
    if kind == "polar":
        return -np.linalg.pinv(A.T, rcond=1e-6) @ rng.random(n)
    if kind == "cancelling":  # the first and last generators are opposite in some cones
        x = rng.random(n)
        x[[0, -1]] += 10 ** rng.uniform(1, 5)
        return A @ x
    z = A @ (rng.random(n) if kind == "inside" else rng.standard_normal(n).clip(min=0))
    return z + 10 ** rng.uniform(-10, -1) * abs(z).max() * rng.standard_normal(m) if kind == "near" else z


def weighted(kind: str, A: np.ndarray, Z: np.ndarray, rng: Rng) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return A and the points, perhaps with rows added, and weights for the rows of up to 1e10."""
    (m, n), heaviest = A.shape, 10 ** rng.uniform(1, 10)
    if kind in ("half", "graded"):
        return A, Z, heaviest ** (rng.random(m) if kind == "graded" else rng.integers(2, size=m))
    added = {
        "sum": np.ones((1, n)),
        "sum of some": 1.0 * (np.arange(n)[None] % 2 == 0),
        "equations": _gauss(rng.integers(1, 4), n, rng),
    }[kind]
    order = rng.permutation(m + len(added))
    A, Z = np.vstack([A, added]), np.hstack([Z, rng.random((len(Z), n)) @ added.T])
    return A[order], Z[:, order], np.append(np.ones(m), np.full(len(added), heaviest))[order]


def qp(kind: str, A: np.ndarray, rng: Rng) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return A for a singular Q = A'A, and b, and a solution if there is one."""
    A = A[: max(1, A.shape[1] - 1)]
    A = A * (abs(A).max(axis=0) > 1e-100)  # Q could not hold the square of a shorter column
    if kind == "unbounded":
        A = np.column_stack([A, -A[:, 0] / 3])
    u, lengths = rng.standard_normal(A.shape[1]), np.linalg.norm(A, axis=0)
    x, y = u.clip(min=0), (-u).clip(min=0) * lengths * 10 ** rng.uniform(-3, 3) * (kind == "with multipliers")
    b = y - A.T @ (A @ x)
    if kind != "unbounded":
        return A, b, x
    b[-1] -= 10 ** rng.uniform(-6, 0) * (lengths[-1] or 1) * (np.linalg.norm(abs(A) @ x) or 1)
    return A, b, None


def scale_factors(kind: str, n: int, rng: Rng) -> tuple[np.ndarray, float]:
    """Return powers of two for the generators and for z. They change the answer only by known factors."""
    if kind == "columns":
        return 2.0 ** rng.integers(-40, 41, n), 1.0
    extreme = {"plain": 1.0, "tiny": 2.0**-565, "huge": 2.0**565}[kind]
    for_generators, for_z = [(extreme, extreme), (extreme, 1.0), (1.0, extreme)][rng.integers(3)]
    return np.full(n, for_generators), for_z
