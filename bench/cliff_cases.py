"""Seeded random problems over shape, storage, conditioning, support, batch size, type and each option."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import gpuproj

T = TypeVar("T")

STORAGES = ("dense",) * 5 + ("stack", "dense QP", "dense QP", "sparse", "sparse", "sparse QP", "operator")
OPTIONS = ("plain", "plain", "bounds", "total", "x0", "constraints")
FIT_OPTIONS = (*OPTIONS, "weights", "own weights", "gaps", "ridge", "ridges", "penalty", "l1")
_ROWS_PER_COLUMN = {"wide": (0.03, 0.5), "square": (1, 2), "tall": (3, 100)}
_MOST_DENSE, _MOST_SPARSE, _MOST_POINTS = 1500, 20_000, 5000
_MOST_ENTRIES, _MOST_WORK = 4e6, 4e9  # so that a case takes about a second at most
_NONZEROS = 6  # in a row of a random sparse matrix


class Case(NamedTuple):
    label: str
    storage: str
    A: Any
    """Dense, a stack or sparse. A QP is that of its Gram matrix."""
    matrix: Any
    """What gpuproj is given."""
    Z: np.ndarray
    points: np.ndarray
    """Z, or for a QP b."""
    options: dict[str, Any]
    own: tuple[str, ...]
    """The options that have an entry for each point."""

    @property
    def is_quadratic(self) -> bool:
        return "QP" in self.storage

    def solve(self, matrix: Any, points: np.ndarray, **options: Any) -> Any:
        return (gpuproj.solve_qp if self.is_quadratic else gpuproj.solve_lsq)(matrix, points, **options)

    def options_of(self, point: int) -> dict[str, Any]:
        return {name: value[point] if name in self.own else value for name, value in self.options.items()}


def _pick(rng: np.random.Generator, choices: Sequence[T]) -> T:
    return choices[rng.integers(len(choices))]


def _between(rng: np.random.Generator, least: float, most: float) -> float:
    return float(np.exp(rng.uniform(np.log(least), np.log(max(most, least)))))


def _dense(rng: np.random.Generator, family: str, m: int, n: int) -> np.ndarray:
    if family == "Gaussian":
        return rng.standard_normal((m, n))
    if family == "correlated":
        return rng.random((m, n))
    if family == "smooth":
        gaps = np.subtract.outer(np.linspace(0, 1, m), np.linspace(0, 1, n)) * min(m, n)
        return np.exp(-0.5 * np.minimum((gaps / 1.5) ** 2, 100))
    left, right = (np.linalg.qr(rng.standard_normal((size, min(m, n))))[0] for size in (m, n))
    return (left * np.logspace(0, -4, min(m, n))) @ right.T


def _sparse(rng: np.random.Generator, family: str, n: int) -> scipy.sparse.csr_array:
    same = scipy.sparse.eye_array(n)
    if family == "scattered":
        return (0.25 * scipy.sparse.random_array((n, n), density=_NONZEROS / n, random_state=rng) + same).tocsr()
    if family == "sums":
        groups = [np.arange(n) % count == np.arange(count)[:, None] for count in (1, 7, 20)]
        return scipy.sparse.vstack([scipy.sparse.csr_array(np.vstack(groups).astype(float)), same], "csr")
    if family == "blur":
        taps = np.arange(-6, 7)
        return scipy.sparse.diags_array(np.exp(-(taps**2) / 4.5), offsets=taps, shape=(n, n)).tocsr()
    side = round(n**0.5)
    step, same = scipy.sparse.diags_array([1.0, -1], offsets=[0, -1], shape=(side + 1, side)), scipy.sparse.eye(side)
    return scipy.sparse.csr_array(scipy.sparse.vstack([scipy.sparse.kron(step, same), scipy.sparse.kron(same, step)]))


def _matrix(rng: np.random.Generator, storage: str) -> tuple[str, Any, int]:
    """Return the family, one matrix, and the number of points."""
    if "dense" in storage or storage == "stack":
        family, n = _pick(rng, ["Gaussian", "correlated", "smooth", "condition 1e4"]), _between(rng, 4, _MOST_DENSE)
        m = np.clip(n * _between(rng, *_ROWS_PER_COLUMN[_pick(rng, list(_ROWS_PER_COLUMN))]), 3, _MOST_ENTRIES / n)
        A = _dense(rng, family, int(m), int(n))
        most_points = min(_MOST_WORK / (n * (n * n + 20 * m)), _MOST_ENTRIES / (m * (n if storage == "stack" else 1)))
    else:
        family, n = _pick(rng, ["scattered", "sums", "blur", "grid"]), _between(rng, 200, _MOST_SPARSE)
        A, most_points = _sparse(rng, family, int(n if "QP" not in storage or family != "sums" else n**0.7)), 5e4 / n
    is_batch = storage == "stack" or rng.random() < 0.6
    return family, A, int(_between(rng, 2, min(most_points, _MOST_POINTS))) if is_batch else 1


def _options(rng: np.random.Generator, name: str, A: Any, X: np.ndarray, Z: np.ndarray) -> dict[str, Any]:
    (k, n), m, squares = X.shape, Z.shape[1], float((A * A).sum()) / X.shape[1]
    ridge, C = squares * _between(rng, 1e-6, 1), rng.random((min(5, n // 2), n))
    differences = scipy.sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(n - 1, n))
    choices = {
        "bounds": {"bounds": _pick(rng, [(0.0, 0.7), (-0.5, 0.5), (-5.0, 5.0)])},
        "total": {"total": float(X.sum(axis=1).mean())},
        "x0": {"x0": X},
        "constraints": {"constraints": (C, -np.inf, 0.9 * (X @ C.T).mean(axis=0))},
        "weights": {"weights": rng.uniform(0.2, 5, m)},
        "own weights": {"weights": rng.uniform(0.2, 5, (k, m))},
        "gaps": {"nan_policy": "omit"},
        "ridge": {"ridge": ridge},
        "ridges": {"ridge": ridge * rng.uniform(0.1, 1, k)},
        "penalty": {"ridge": ridge, "penalty": differences if scipy.sparse.issparse(A) else differences.toarray()},
        "l1": {"l1": 0.02 * float(abs(Z @ A).max(axis=1).mean())},
    }
    return choices.get(name, {})


def draw(seed: int, number: int) -> Case:
    rng = np.random.default_rng([seed, number])
    storage = _pick(rng, STORAGES)
    (family, A, k), is_quadratic = _matrix(rng, storage), "QP" in storage
    (m, n), option = A.shape, _pick(rng, OPTIONS if is_quadratic else FIT_OPTIONS)
    support, noise = _pick(rng, [max(n // 50, 2), n // 2, n]), _pick(rng, [0, 0.01, 0.01, 1])
    dtype = "float32" if rng.random() < 0.15 and storage in ("dense", "stack") else "float64"
    X = rng.uniform(0.1, 1, (k, n)) * (rng.random((k, n)).argsort(axis=1) < support)
    Z = X @ A.T
    Z += noise * Z.std() * rng.standard_normal((k, m))
    options = _options(rng, option, A, X, Z)
    if option == "gaps":
        Z[np.arange(k), rng.integers(m, size=k)] = np.nan
    if storage == "stack":
        A = A * rng.uniform(0.9, 1.1, (k, m, 1))
    A, Z = A.astype(dtype), Z.astype(dtype)
    matrix, points = (A.T @ A, -(Z @ A)) if is_quadratic else (A, Z)
    if storage == "operator":
        matrix = scipy.sparse.linalg.LinearOperator(A.shape, A.dot, A.T.tocsr().dot, dtype=A.dtype)
    own = {"x0": ("x0",), "own weights": ("weights",), "ridges": ("ridge",)}.get(option, ())
    label = f"{storage}, {family}, {m} x {n}, {k} in {dtype}, support {support}, noise {noise}, {option}"
    return Case(label, storage, A, matrix, Z, points, options, own)
