"""Projects 500 points onto a cone with 256 generators, and times SciPy on the same job."""

import time

import numpy as np
import scipy.optimize

import gpuproj

rng = np.random.default_rng(0)
A, Z = rng.standard_normal((256, 256)), rng.standard_normal((500, 256))

start = time.perf_counter()
result = gpuproj.project(A, Z)
ours = time.perf_counter() - start

start = time.perf_counter()
expected = np.array([scipy.optimize.nnls(A, z)[0] for z in Z]) @ A.T
theirs = time.perf_counter() - start

difference = (np.linalg.norm(result.point - expected, axis=1) / np.linalg.norm(Z, axis=1)).max()
print(f"first projection    {result.point[0, :4].round(4)} ..., at distance {result.distance[0]:.4f}")
print(f"converged           {result.converged.sum()} of {len(Z)}, by {result.method}")
print(f"worst KKT residual  {result.residual.max():.1e}")
print(f"differs from SciPy  by {difference:.1e}")
print(f"time                {ours:.3f} s; a loop over scipy.optimize.nnls {theirs:.3f} s ({theirs / ours:.0f}x)")
assert result.converged.all() and difference < 1e-8
