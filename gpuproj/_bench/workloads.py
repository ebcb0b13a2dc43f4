"""The problem families of the benchmarks, and the accuracy measure by which every solver is judged."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
import scipy.sparse

Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_array

DENSE = ("paper", "gauss", "uniform", "cond3", "cond6", "blur", "degenerate", "wide")
ACCURACY = {"float64": 1e-8, "float32": 1e-3}


def near_orthogonal(m: int, departure: float, rng: np.random.Generator) -> np.ndarray:
    """Return the paper's random A, for which |A'A - I| is `departure`."""
    left, values, right = np.linalg.svd(rng.uniform(-1e6, 1e6, (m, m)))
    return (left * np.sqrt(1 + departure * values / values[0])) @ right


def generators(family: str, m: int, rng: np.random.Generator) -> Matrix:
    match family:
        case "paper":
            return near_orthogonal(m, 0.2, rng)
        case "gauss" | "degenerate":
            return rng.standard_normal((m, m)) / np.sqrt(m)
        case "uniform" | "wide":
            return rng.random((m, 2 * m if family == "wide" else m))
        case "blur":
            return np.exp(-0.5 * (np.subtract.outer(np.arange(m), np.arange(m)) / 1.5) ** 2)
        case "sparse":
            places = np.arange(m).repeat(5), rng.integers(m, size=5 * m)
            entries = scipy.sparse.csr_array((0.25 * rng.standard_normal(5 * m), places), (m, m))
            return (entries + scipy.sparse.eye_array(m)).tocsr()
    if not (family.startswith("cond") and family[4:].isdigit()):
        raise ValueError(f"unknown family {family!r}: use one of {', '.join(DENSE)}, sparse or condN")
    left, right = (np.linalg.qr(rng.standard_normal((m, m)))[0] for _ in range(2))
    return (left * np.logspace(0, -int(family[4:]), m)) @ right


def make(family: str, m: int, *, points: int | None = None, seed: int = 0) -> tuple[Matrix, np.ndarray]:
    """Return A and z, which is one point or has `points` rows."""
    rng = np.random.default_rng(seed)
    A, batch = generators(family, m, rng), () if points is None else (points,)
    if family in ("paper", "gauss", "sparse"):
        return A, rng.standard_normal((*batch, m))
    inside = rng.standard_normal((*batch, A.shape[1])).clip(min=0) @ A.T
    if family == "degenerate":
        return A, inside
    return A, inside + (1.0 if family == "wide" else 0.01) * inside.std() * rng.standard_normal(inside.shape)


def error(A: Matrix, z: np.ndarray, x: np.ndarray, reference: np.ndarray) -> float:
    """Return |A (x - reference)| / |z| for one point, less the rounding in A @ reference. Infeasible x gives inf."""
    x = np.asarray(x, dtype=float)
    if not np.all(np.isfinite(x) & (x >= 0)):
        return np.inf
    peak = float(np.max(np.abs(z), initial=0)) or 1.0
    apart, forgiven, size = (
        np.linalg.norm(v / peak) for v in (A @ (x - reference), abs(A) @ reference, z.astype(float))
    )
    return float(max(apart - 100 * np.finfo(float).eps * forgiven, 0) / (size or 1.0))
