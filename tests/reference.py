"""Solves small problems with bounds and a sum by trying every face, and checks large ones by the KKT conditions."""

import itertools

import numpy as np


def by_enumeration(Q, b, lower=0.0, upper=np.inf, total=None):
    """Return the best of the feasible points that are stationary on some face."""
    n = len(b)
    sides = np.array(list(itertools.product(range(3), repeat=n)))
    held = np.choose(sides, [np.zeros(n), lower + np.zeros(n), upper + np.zeros(n)])
    sides, held = (array[np.isfinite(held).all(axis=1)] for array in (sides, held))
    system, right = np.zeros((len(sides), n + 1, n + 1)), np.zeros((len(sides), n + 1))
    system[:, :n, :n], right[:, :n] = np.where(sides[..., None] == 0, Q, np.eye(n)), np.where(sides == 0, -b, held)
    if total is not None:
        system[:, :n, n], system[:, n, :n], right[:, n] = sides == 0, 1, total
    X = (np.linalg.pinv(system, rcond=1e-12) @ right[..., None])[:, :n, 0]
    X = X[((lower - 1e-10 <= X) & (upper + 1e-10 >= X)).all(axis=1)]
    X = X if total is None else X[abs(X.sum(axis=1) - total) <= 1e-10]
    return X[np.argmin((X * (X @ Q / 2 + b)).sum(axis=1))]


def assert_feasible(x, lower=0.0, upper=np.inf, total=None):
    rounding, x = np.finfo(x.dtype).eps, x.astype(float)
    assert ((lower <= x) & (x <= upper)).all()
    if total is not None:
        assert (abs(x.sum(axis=-1) - total) <= 10 * rounding * x.shape[-1] ** 0.5 * abs(x).sum(axis=-1)).all()


def assert_optimal(x, gradient, size, lower=0.0, upper=np.inf, total=None, tol=1e-8):
    """For one problem. `size` is that of the gradient's terms."""
    assert_feasible(x, lower, upper, total)
    may_fall, may_rise = gradient[x > lower].max(initial=-np.inf), gradient[x < upper].min(initial=np.inf)
    assert (max(may_fall, -may_rise) if total is None else may_fall - may_rise) <= tol * size
