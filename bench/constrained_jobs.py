"""Synthetic jobs shaped like those of the packages that need linear constraints."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special

import gpuproj
from gpuproj._bench.jobs import Rng, hemisphere, rician

_FREE = -np.inf, np.inf
_DEGREES = range(0, 9, 2)  # of the harmonics; a density of fibres is even


class Job(NamedTuple):
    """The arguments of `solve_lsq`, or of `solve_qp`."""

    matrix: Any
    points: np.ndarray
    options: dict[str, Any]
    is_quadratic: bool = False

    def solve(self) -> np.ndarray:
        solve: Any = gpuproj.solve_qp if self.is_quadratic else gpuproj.solve_lsq
        return solve(self.matrix, self.points, **self.options).x


def _harmonics(directions: np.ndarray) -> np.ndarray:
    polar, azimuth = np.arccos(directions[:, 2]), np.arctan2(directions[:, 1], directions[:, 0])
    columns = []
    for degree in _DEGREES:
        for order in range(-degree, degree + 1):
            value = scipy.special.sph_harm_y(degree, abs(order), polar, azimuth) * (2**0.5 if order else 1)
            columns.append(value.imag if order < 0 else value.real)
    return np.column_stack(columns)


def deconvolution(rng: Rng, voxels: int = 2000) -> Job:
    """Diffusion MRI: 45 harmonics of a density that is nonnegative in 300 directions, and two other tissues."""
    gradients, strengths = hemisphere(190), np.r_[np.zeros(10), np.tile([1.0, 2, 3], 60)]

    def response(axes: np.ndarray) -> np.ndarray:
        return np.exp(-strengths * (0.3 + 1.4 * (axes @ gradients.T) ** 2))

    grid, others = hemisphere(2000), np.exp(-np.outer(strengths, [0.8, 3]))
    A = np.hstack([response(grid).T @ _harmonics(grid) * (4 * np.pi / len(grid)), others])
    fibres = rng.standard_normal((voxels, 3, 3))
    fibres /= np.linalg.norm(fibres, axis=-1, keepdims=True)
    shares = rng.uniform(0.3, 1, (voxels, 3)) * (np.arange(3) < rng.integers(1, 4, (voxels, 1)))
    of_fibres = np.einsum("kf,kfm->km", shares / shares.sum(axis=1, keepdims=True), response(fibres))
    tissues = rng.dirichlet([3, 1, 0.5], voxels)
    Z = rician(rng, tissues[:, :1] * of_fibres + tissues[:, 1:] @ others.T, 1 / 30)
    C = scipy.linalg.block_diag(_harmonics(hemisphere(300)), np.eye(2))
    return Job(A, Z, {"bounds": _FREE, "constraints": (C, 0.0, np.inf)})


def portfolios(rng: Rng, assets: int = 200, scenarios: int = 500) -> Job:
    """Shares that sum to one, with at most 5% in an asset and from 5% to 13% in each of ten sectors."""
    loadings = np.column_stack([rng.normal(0.16, 0.04, assets), rng.normal(0, 0.05, (assets, 9))])
    Q = loadings @ loadings.T + np.diag(rng.uniform(0.15, 0.4, assets) ** 2)
    returns = 0.4 * loadings[:, 0] + rng.normal(0, 0.02, assets) + rng.normal(0, 0.02, (scenarios, assets))
    sectors = 1.0 * (np.arange(assets) % 10 == np.arange(10)[:, None])
    return Job(Q, -returns / 3, {"bounds": (0.0, 0.05), "total": 1.0, "constraints": (sectors, 0.05, 0.13)}, True)


def control(rng: Rng, states: int = 5000, horizon: int = 30) -> Job:
    """Bounded pushes bring a cart to rest from many states, each of which moves the limits on its speed."""
    steps, interval = np.arange(1, horizon + 1), 0.2
    speeds, places = interval * np.tri(horizon), interval**2 * np.tril(steps[:, None] - steps + 0.5)
    place, speed = rng.uniform(-5, 5, (states, 1)), rng.uniform(-0.9, 0.9, (states, 1)) + np.zeros(horizon)
    A = np.vstack([places, 0.3 * speeds, 0.3 * np.eye(horizon)])
    Z = -np.hstack([place + speed * interval * steps, 0.3 * speed, 0 * speed])
    return Job(A, Z, {"bounds": (-1.0, 1.0), "constraints": (speeds, -1 - speed, 1 - speed)})


def convex(rng: Rng, length: int = 2000) -> Job:
    """The nearest curve to a noisy one whose second differences are not negative."""
    t = np.linspace(-1, 1, length)
    C = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(length - 2, length)).tocsr()
    z = t**2 + abs(t - 0.3) + 0.2 * rng.standard_normal(length)
    return Job(scipy.sparse.eye_array(length).tocsr(), z[None], {"bounds": _FREE, "constraints": (C, 0.0, np.inf)})


JOBS: dict[str, Callable[[Rng], Job]] = {
    "spherical deconvolution": deconvolution,
    "portfolios": portfolios,
    "predictive control": control,
    "a convex fit, sparse": convex,
}
