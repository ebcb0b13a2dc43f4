"""Spectral unmixing: how much of each of three materials is in each pixel of a generated scene."""

import matplotlib.pyplot as plt
import numpy as np

import gpuproj

rng = np.random.default_rng(0)
bands = np.linspace(0, 1, 120)[:, None]
spectra = 0.2 + np.exp(-(((bands - [0.25, 0.5, 0.7]) / 0.15) ** 2))  # a material in each column
y, x = np.mgrid[-1:1:200j, -1:1:200j]
amounts = np.stack([np.hypot(x, y) < 0.5, np.sin(6 * x).clip(min=0), y.clip(min=0)], axis=-1)
scene = amounts @ spectra.T + 0.05 * rng.standard_normal((200, 200, 120))

result = gpuproj.project(spectra, scene)  # one call for all 40,000 pixels

error = np.abs(result.coefficients - amounts).mean()
print(f"mean error of the amounts: {error:.4f}; saved unmixing.png")
assert result.converged.all() and error < 0.02
figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
for i, ax in enumerate(axes):
    ax.imshow(result.coefficients[..., i], vmin=0, vmax=1)
    ax.set(title=f"material {i + 1}", xticks=[], yticks=[])
figure.savefig("unmixing.png")
