"""Fully constrained unmixing: the share of each of three materials in each pixel of a generated scene."""

import matplotlib.pyplot as plt
import numpy as np

import gpuproj

rng = np.random.default_rng(0)
bands = np.linspace(0, 1, 120)[:, None]
spectra = 0.2 + np.exp(-(((bands - [0.25, 0.5, 0.7]) / 0.15) ** 2))  # a material in each column
y, x = np.mgrid[-1:1:200j, -1:1:200j]
shares = np.stack([3.0 * (np.hypot(x, y) < 0.5), np.sin(6 * x).clip(min=0), 0.1 + y.clip(min=0)], axis=-1)
shares /= shares.sum(axis=-1, keepdims=True)
scene = shares @ spectra.T + 0.05 * rng.standard_normal((200, 200, 120))

has_data = np.abs(x + y) < 1.6  # the corners lie outside the sensor's swath
scene[~has_data] = np.nan
scene[:, 60, 30:50] = np.nan  # and one detector has lost some bands

# One call for all 40,000 pixels. The shares are nonnegative and sum to one.
fit = gpuproj.solve_lsq(spectra, scene, total=1, nan_policy="omit")

error = np.abs(fit.x - shares)[has_data].mean()
print(f"mean error of the shares: {error:.4f}; {np.sum(~has_data)} pixels have no data; saved unmixing.png")
assert np.array_equal(fit.converged, has_data) and error < 0.02
figure, axes = plt.subplots(2, 3, figsize=(9, 5.4), layout="compressed")
for row, (name, maps) in zip(axes, {"true": shares, "estimated": fit.x}.items(), strict=True):
    row[0].set_ylabel(name, fontsize="large")
    for i, ax in enumerate(row):
        image = ax.imshow(maps[..., i], vmin=0, vmax=1)
        ax.set(title=f"material {i + 1}" if name == "true" else "", xticks=[], yticks=[])
figure.colorbar(image, ax=axes, label="share of the pixel (white: no data)")
figure.savefig("unmixing.png")
