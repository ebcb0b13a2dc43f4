"""An isotonic fit to a noisy dose-response curve."""

import matplotlib.pyplot as plt
import numpy as np

import gpuproj

dose = np.linspace(0, 10, 400)
truth = 1 / (1 + np.exp(5 - dose))
response = truth + 0.15 * np.random.default_rng(0).standard_normal(dose.size)

fit = gpuproj.isotonic_regression(response).x

before, after = (np.sqrt(np.mean((values - truth) ** 2)) for values in (response, fit))
print(f"RMS error {before:.3f} before and {after:.3f} after; saved isotonic.png")
assert after < before / 3
figure, ax = plt.subplots(layout="constrained")
ax.plot(dose, response, ".", color="0.7", label="data")
ax.plot(dose, truth, "--", label="truth")
ax.step(dose, fit, where="mid", label="isotonic fit")
ax.set(xlabel="dose", ylabel="response")
ax.legend()
figure.savefig("isotonic.png")
