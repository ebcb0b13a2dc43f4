"""Deblurs a 512 x 512 image under nonnegativity. As a dense matrix, the blur alone would take 550 GB."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator

import gpuproj

SIDE, DAMPING = 512, 0.05
n, rng = SIDE * SIDE, np.random.default_rng(0)
y, x = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
radius = np.hypot(x, y)
image = ((np.sin(90 * radius**2) > 0.6) & (radius < 0.9)) + 3.0 * (rng.random((SIDE, SIDE)) < 0.001)


def blur(pixels: np.ndarray) -> np.ndarray:
    """With zeros beyond the edge, this is its own transpose."""
    return gaussian_filter(pixels.reshape(SIDE, SIDE), 2.5, mode="constant").ravel()


blurred = blur(image) + 0.002 * rng.standard_normal(n)
# The extra rows damp the noise, which the blur's inverse would amplify without bound.
A = LinearOperator(
    (2 * n, n), lambda v: np.append(blur(v), DAMPING * v), lambda r: blur(r[:n]) + DAMPING * r[n:], dtype=float
)

result = gpuproj.project(A, np.append(blurred, np.zeros(n)), tol=1e-3)

before, after = (np.linalg.norm(v - image.ravel()) / np.linalg.norm(image) for v in (blurred, result.coefficients))
print(f"error {before:.0%} before and {after:.0%} after {result.iterations} steps; saved deblurring.png")
assert result.converged and after < 0.7 * before
figure, axes = plt.subplots(1, 2, figsize=(10.6, 5.5), layout="constrained")
for ax, title, pixels in zip(axes, ("before", "after"), (blurred, result.coefficients), strict=True):
    ax.imshow(pixels.reshape(SIDE, SIDE), cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("deblurring.png")
