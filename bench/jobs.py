"""Synthetic jobs shaped like those of the packages that call a constrained solver."""

from __future__ import annotations

import numpy as np
import scipy.sparse

_ECHOES, _ECHO_SPACING, _T1 = 32, 0.01, 1.0  # the times are in seconds


def _bump(x: np.ndarray, centre: np.ndarray | float, width: np.ndarray | float) -> np.ndarray:
    return np.exp(-0.5 * ((x - centre) / width) ** 2)


def _echo_trains(degrees: np.ndarray, t2: np.ndarray) -> np.ndarray:
    """Return echo amplitudes by extended phase graphs, for each flip angle, echo and T2."""
    angle = np.radians(degrees)[:, None, None]
    across, lengthwise = np.exp(-_ECHO_SPACING / 2 / t2)[:, None], np.exp(-_ECHO_SPACING / 2 / _T1)
    up, down, along = np.zeros((3, len(angle), len(t2), _ECHOES + 1))
    up[..., 0] = across[:, 0]
    kept, swapped, echoes = np.cos(angle / 2) ** 2, np.sin(angle / 2) ** 2, []
    for _ in range(_ECHOES):
        up, down, along = (
            kept * up + swapped * down + np.sin(angle) * along,
            swapped * up + kept * down - np.sin(angle) * along,
            np.sin(angle) * (down - up) / 2 + np.cos(angle) * along,
        )
        echoes.append(abs(down[..., 0]) * across[:, 0])
        up = np.concatenate([down[..., :1], up[..., :-1]], -1) * across**2
        down = np.concatenate([down[..., 1:], 0 * down[..., :1]], -1) * across**2
        along = along * lengthwise**2
    return np.stack(echoes, 1)


def relaxometry(rng: np.random.Generator, voxels: int = 20_000) -> tuple[np.ndarray, np.ndarray]:
    """Myelin-water MRI: 32 echoes and 60 decay times. Each voxel has its own flip angle, and so its own matrix."""
    times = np.geomspace(0.01, 2, 60)

    def drawn(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, (voxels, 1))

    X = drawn(0.02, 0.25) * _bump(np.log(times), np.log(drawn(0.015, 0.03)), 0.15)
    X += _bump(np.log(times), np.log(drawn(0.06, 0.1)), 0.15)
    X += drawn(-0.3, 0.15).clip(0) * _bump(np.log(times), 0.4, 0.15)
    table, place = _echo_trains(np.linspace(130, 180, 101), times), rng.uniform(0, 100, voxels)
    A = table[place.astype(int)] + (place % 1)[:, None, None] * np.diff(table, axis=0)[place.astype(int)]
    signal = np.einsum("kmn,kn->km", A, X / X.sum(axis=1, keepdims=True))
    noise = rng.standard_normal((2, *signal.shape)) / 200
    return A, np.hypot(signal + noise[0], noise[1])


def unmixing(rng: np.random.Generator, pixels: int = 100_000) -> tuple[np.ndarray, np.ndarray]:
    """Eight similar smooth spectra in 200 bands, mixed in shares that sum to one, under uneven light."""
    wave, peaks = np.linspace(0, 1, 200)[:, None, None], (8, 6)
    bumps = rng.uniform(0, 0.25, peaks) * _bump(wave, rng.uniform(0, 1, peaks), rng.uniform(0.03, 0.3, peaks))
    A = 0.1 + 0.3 * wave[:, 0] + bumps.sum(axis=-1)
    Z = rng.dirichlet(np.full(8, 0.3), pixels) * rng.uniform(0.95, 1.05, (pixels, 1)) @ A.T
    return A, Z + 0.01 * rng.standard_normal(Z.shape)


def obstacle(rng: np.random.Generator, side: int = 128) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """Return Q and b for the height of a membrane above some hills. Q is the five-point Laplacian."""
    y, x = (grid.ravel() for grid in np.mgrid[1 : side + 1, 1 : side + 1] / (side + 1))
    tops = rng.uniform(0.2, 0.8, (5, 2))
    hills = sum(rng.uniform(0.5, 1) * _bump(np.hypot(x - across, y - down), 0, 0.12) for across, down in tops)
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    Q = scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))
    return Q, Q @ ((hills - 0.3) * np.sin(np.pi * x) * np.sin(np.pi * y))
