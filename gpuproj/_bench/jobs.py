"""Synthetic jobs shaped like those of the packages that call a nonnegative solver."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._lsq import solve_lsq
from .._nnls import nnls
from .._qp import solve_qp

Rng = np.random.Generator

_ECHOES, _ECHO_SPACING, _T1 = 32, 0.01, 1.0  # the times are in seconds
_DECAY_TIMES = np.geomspace(0.01, 2, 60)


class Job(NamedTuple):
    """Minimise |Ax - z| over x >= 0, for each row z of Z."""

    A: Any
    """Dense, sparse, or a stack with a matrix for each point."""
    Z: np.ndarray
    total: float | None = None
    """What x must sum to."""
    qp: tuple[scipy.sparse.csr_array, np.ndarray] | None = None
    """Q and b, if users hold the problem in that form."""

    def first(self, points: int) -> Job:
        return self._replace(A=self.A[:points] if self.A.ndim == 3 else self.A, Z=self.Z[:points])

    def solve(self, device: str | None = None) -> np.ndarray:
        """Return a row of coefficients for each point, by the one call that a user would make."""
        if self.qp is not None:
            return solve_qp(*self.qp, device=device).x[None]
        if self.total is not None or self.A.ndim == 3:
            return solve_lsq(self.A, self.Z, total=self.total, device=device).x
        return np.atleast_2d(nnls(self.A, self.Z.T, device=device)[0].T)

    def difference(self, X: np.ndarray, others: np.ndarray) -> float:
        """Return the greatest |A(x - other)| / |z|."""
        apart = np.einsum("kmn,kn->km", self.A, X - others) if self.A.ndim == 3 else (X - others) @ self.A.T
        return float(np.max(np.linalg.norm(apart, axis=1) / np.linalg.norm(self.Z, axis=1)))


def rician(rng: Rng, signal: np.ndarray, noise: float) -> np.ndarray:
    real, imaginary = noise * rng.standard_normal((2, *signal.shape))
    return np.hypot(signal + real, imaginary)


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


def _water_fractions(rng: Rng, voxels: int) -> np.ndarray:
    def drawn(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, (voxels, 1))

    times = np.log(_DECAY_TIMES)
    X = drawn(0.02, 0.25) * _bump(times, np.log(drawn(0.015, 0.03)), 0.15)
    X += _bump(times, np.log(drawn(0.06, 0.1)), 0.15)
    X += drawn(-0.3, 0.15).clip(0) * _bump(times, 0.4, 0.15)
    return X / X.sum(axis=1, keepdims=True)


def relaxometry(rng: Rng, voxels: int = 20_000) -> Job:
    """Myelin-water MRI: 32 echoes and 60 decay times, at a signal-to-noise ratio of 200."""
    A = np.exp(-_ECHO_SPACING * np.arange(1, _ECHOES + 1)[:, None] / _DECAY_TIMES)
    return Job(A, rician(rng, _water_fractions(rng, voxels) @ A.T, 1 / 200))


def relaxometry_by_voxel(rng: Rng, voxels: int = 20_000) -> Job:
    """The same, but each voxel has its own flip angle, and so its own matrix."""
    X = _water_fractions(rng, voxels)
    table, place = _echo_trains(np.linspace(130, 180, 101), _DECAY_TIMES), rng.uniform(0, 100, voxels)
    A = table[place.astype(int)] + (place % 1)[:, None, None] * np.diff(table, axis=0)[place.astype(int)]
    return Job(A, rician(rng, np.einsum("kmn,kn->km", A, X), 1 / 200))


def hemisphere(count: int) -> np.ndarray:
    height, turn = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(turn), radius * np.sin(turn), height])


def diffusion(rng: Rng, voxels: int = 5000) -> Job:
    """Fibre orientations: 100 gradients and 300 tensors, with one to three fibres in a voxel."""
    gradients, strengths = hemisphere(100), np.tile([1.0, 2.5], 50)

    def response(axes: np.ndarray) -> np.ndarray:
        return np.exp(-strengths * (0.3 + 1.4 * (axes @ gradients.T) ** 2))

    fibres = rng.standard_normal((voxels, 3, 3))
    fibres /= np.linalg.norm(fibres, axis=-1, keepdims=True)
    shares = rng.uniform(0.3, 1, (voxels, 3)) * (np.arange(3) < rng.integers(1, 4, (voxels, 1)))
    signal = np.einsum("kf,kfm->km", shares / shares.sum(axis=1, keepdims=True), response(fibres))
    return Job(response(hemisphere(300)).T.copy(), rician(rng, signal, 1 / 30))


def factorisation(rng: Rng, cells: int = 5000, genes: int = 2000, rank: int = 20) -> Job:
    """Half a step of nonnegative matrix factorisation, on Poisson counts."""
    W = rng.lognormal(0, 0.7, (genes, 1)) * (0.3 + rng.gamma(0.4, 2, (genes, rank)))
    H = rng.dirichlet(np.full(rank, 0.15), cells) * rng.lognormal(0, 0.4, (cells, 1))
    Z = rng.poisson(H @ W.T).astype(float)
    return Job(W * rng.lognormal(0, 0.1, W.shape), Z)


def regression(rng: Rng, samples: int = 200_000, features: int = 50) -> Job:
    """Centred, correlated features, of which about half have a positive coefficient."""
    A = rng.standard_normal((samples, features)) + rng.standard_normal((samples, 5)) @ rng.random((5, features))
    z = A @ (rng.standard_normal(features) + 0.3).clip(-0.1) + 3 * rng.standard_normal(samples)
    return Job(A - A.mean(axis=0), (z - z.mean())[None])


def stellar(rng: Rng, pixels: int = 4000) -> Job:
    """A galaxy's spectrum, from templates of 50 ages and 12 metallicities. The answer uses few of them."""

    def by_line(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, (500, 1))

    microns = np.geomspace(0.37, 0.74, pixels)[:, None]
    age, metal = (grid.ravel() for grid in np.meshgrid(np.linspace(0, 1, 50), np.linspace(0, 1, 12)))
    kelvin = 14_000 * (4300 / 14_000) ** (0.85 * age + 0.15 * metal)
    depths = rng.exponential(0.1, (500, 1)) * _bump(age, by_line(-0.2, 1.2), by_line(0.15, 0.7))
    depths *= (0.2 + metal) ** by_line(0, 1.5)
    lines = _bump(np.log(microns), np.log(by_line(0.37, 0.74).T), by_line(4e-4, 1e-3).T)
    A = microns**-5 / np.expm1(14_388 / (microns * kelvin)) * np.exp(-lines @ depths)
    A /= np.median(A, axis=0)
    x = _bump(age, 0.8, 0.08) * _bump(metal, 0.7, 0.15) + 0.2 * _bump(age, 0.25, 0.05) * _bump(metal, 0.4, 0.15)
    z = A @ x / x.sum()
    errors = np.sqrt(z) / 50
    return Job(A / errors[:, None], (z / errors + rng.standard_normal(pixels))[None])


def orbits(rng: Rng, count: int = 20_000) -> Job:
    """A galaxy's mass and four velocity moments in 200 apertures, from a library of orbits.

    Each row is divided by its error, and the first holds the total mass to 0.1%.
    """
    radius = np.repeat(np.geomspace(0.05, 1, 20), 10)[:, None]
    angle = np.tile(np.linspace(0, np.pi, 10), 20)[:, None]
    size = rng.uniform(np.log(0.04), np.log(1.3), count)
    spin, tilt = rng.uniform(-1, 1, count), rng.uniform(0, np.pi, count)
    mass = _bump(np.log(radius), size, 0.08 + 0.5 * (1 - abs(spin)))
    mass *= np.exp(rng.uniform(0, 3, count) * np.cos(2 * (angle - tilt)))
    mass *= rng.lognormal(0, 0.1, mass.shape)
    mass /= mass.sum(axis=0)
    v = 1.8 * spin * np.cos(angle - 0.3 * tilt) + 0.15 * rng.standard_normal(mass.shape)
    hermite = v, (v**2 - 1) / 2**0.5, (v**3 - 3 * v) / 6**0.5, (v**4 - 6 * v**2 + 3) / 24**0.5
    A = np.vstack([mass, *(mass * moment * np.exp(-(v**2) / 4) for moment in hermite)])
    x = rng.gamma(0.5, 1, count) * (1.2 + spin) * _bump(size, -1.3, 1)
    z = A @ (x / x.sum())
    errors = np.tile(z[:200], 5) * np.repeat([0.02, 0.04, 0.04, 0.04, 0.04], 200)
    A, z = A / errors[:, None], z / errors + rng.standard_normal(1000) * (np.arange(1000) >= 200)
    A[0], z[0] = 1e3, 1e3
    return Job(A, z[None])


def spectrogram(rng: Rng, frames: int = 1000) -> Job:
    """Inverts 128 triangular mel filters on 1,025 frequencies. Every z is in the cone, so x is not unique."""
    hertz, mels = np.linspace(0, 11_025, 1025), np.linspace(0, 15 + 27 * np.log(11.025) / np.log(6.4), 130)
    edges = np.where(mels < 15, mels * 200 / 3, 1000 * 6.4 ** ((mels - 15) / 27))[:, None]
    low, middle, high = edges[:-2], edges[1:-1], edges[2:]
    A = np.minimum((hertz - low) / (middle - low), (high - hertz) / (high - middle)).clip(0) * 2 / (high - low)
    pitch = rng.uniform(100, 500, (frames, 1))
    spectra = (_bump((hertz + pitch / 2) % pitch, pitch / 2, 12) + 0.02) / (1 + hertz / 800) ** 2
    return Job(A, (spectra * rng.rayleigh(1, spectra.shape)) @ A.T)


def deblurring(rng: Rng, side: int = 128) -> Job:
    """An image of rings and stars under a 7 x 7 Gaussian blur, with rows of damping. A is sparse."""
    pixels, offsets = side * side, np.arange(-3, 4)
    taps = _bump(offsets, 0, 1.3)
    line = scipy.sparse.diags_array(list(taps / taps.sum()), offsets=list(offsets), shape=(side, side))
    blur = scipy.sparse.kron(line, line, "csr")
    radius = np.hypot(*np.meshgrid(np.linspace(-1, 1, side), np.linspace(-1, 1, side))).ravel()
    image = (np.cos(14 * radius) > 0.3) * (radius < 0.8) + 5.0 * (rng.random(pixels) < 0.005)
    A = scipy.sparse.vstack([blur, 0.02 * scipy.sparse.eye_array(pixels)], "csr")
    return Job(A, np.append(blur @ image + 0.005 * rng.standard_normal(pixels), np.zeros(pixels))[None])


def obstacle(rng: Rng, side: int = 128) -> Job:
    """The height of a membrane above some hills. A takes the grid's differences, and Q is the five-point Laplacian."""
    y, x = (grid.ravel() for grid in np.mgrid[1 : side + 1, 1 : side + 1] / (side + 1))
    tops = rng.uniform(0.2, 0.8, (5, 2))
    hills = sum(rng.uniform(0.5, 1) * _bump(np.hypot(x - across, y - down), 0, 0.12) for across, down in tops)
    hills = (hills - 0.3) * np.sin(np.pi * x) * np.sin(np.pi * y)
    line, same = (
        scipy.sparse.diags_array([1.0, -1], offsets=[0, -1], shape=(side + 1, side)),
        scipy.sparse.eye_array(side),
    )
    A = scipy.sparse.vstack([scipy.sparse.kron(same, line, "csr"), scipy.sparse.kron(line, same, "csr")], "csr")
    Q = scipy.sparse.csr_array(A.T @ A)
    return Job(A, -(A @ hills)[None], qp=(Q, Q @ hills))


def unmixing(rng: Rng, pixels: int = 100_000) -> Job:
    """Eight similar smooth spectra in 200 bands, mixed in shares that sum to one, under uneven light."""
    wave, peaks = np.linspace(0, 1, 200)[:, None, None], (8, 6)
    bumps = rng.uniform(0, 0.25, peaks) * _bump(wave, rng.uniform(0, 1, peaks), rng.uniform(0.03, 0.3, peaks))
    A = 0.1 + 0.3 * wave[:, 0] + bumps.sum(axis=-1)
    Z = rng.dirichlet(np.full(8, 0.3), pixels) * rng.uniform(0.95, 1.05, (pixels, 1)) @ A.T
    return Job(A, Z + 0.01 * rng.standard_normal(Z.shape), total=1.0)


JOBS: dict[str, Callable[[Rng], Job]] = {
    "MRI relaxometry": relaxometry,
    "MRI with a matrix for each voxel": relaxometry_by_voxel,
    "MRI fibre orientations": diffusion,
    "unmixing with a sum of one": unmixing,
    "matrix factorisation": factorisation,
    "regression": regression,
    "stellar spectrum": stellar,
    "galaxy orbits": orbits,
    "mel spectrogram": spectrogram,
    "deblurring, sparse": deblurring,
    "obstacle, a sparse QP": obstacle,
}
