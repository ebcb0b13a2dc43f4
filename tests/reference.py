"""Solves small problems by trying every face, and larger ones by DAQP, or checks them by the KKT conditions."""

import itertools

import numpy as np

from tests.support import fractions, solve_exactly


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


def exactly_with_constraints(Q, b, C, lower, upper):
    """Return x and the multipliers for a definite Q, in rational arithmetic, or None if the limits conflict."""
    Q, b, rows = fractions(Q), fractions(b), fractions(C)
    for signs in sorted(itertools.product((0, 1, -1), repeat=len(C)), key=np.count_nonzero):
        held, limits = np.flatnonzero(signs), np.where(np.array(signs) > 0, lower, upper)
        if len(held) > len(b) or not np.isfinite(limits[held]).all():
            continue
        system = np.block([[Q, -rows[held].T], [rows[held], fractions(np.zeros((len(held),) * 2))]])
        found = solve_exactly(np.column_stack([system, np.r_[-b, fractions(limits[held])]]))
        if found is not None:
            x, y = found[: len(b)], np.zeros(len(C))
            y[held] = found[len(b) :]
            if (y * signs >= 0).all() and ((lower <= rows @ x) & (rows @ x <= upper)).all():
                return x.astype(float), y
    return None


def by_daqp(Q, b, bounds, constraints, total=None):
    """For one problem with a definite Q."""
    import daqp

    C, n = np.atleast_2d(constraints[0]), len(b)
    sums = [] if total is None else [total]
    lower, upper = (
        np.r_[bound + np.zeros(n), limit + np.zeros(len(C)), sums].clip(-1e30, 1e30)
        for bound, limit in zip(bounds, constraints[1:], strict=True)
    )
    rows, senses = np.vstack([C, np.ones((len(sums), n))]), np.where(lower == upper, 5, 0).astype(np.intc)
    x, _, flag, _ = daqp.solve(np.array(Q, float), np.array(b, float), rows, upper, lower, senses, primal_tol=1e-11)
    assert flag == 1
    return x


def assert_meets_constraints(x, y, gradient, bounds, constraints, total=None, tol=1e-9):
    """The KKT conditions for one problem whose terms are all near one."""
    C, lower, upper = constraints
    values, lower, upper = C @ x, lower + 0 * y, upper + 0 * y
    assert ((lower - tol <= values) & (values <= upper + tol)).all()
    assert (abs(values - lower)[y > 0] <= tol).all() and (abs(values - upper)[y < 0] <= tol).all()
    assert ((bounds[0] <= x) & (x <= bounds[1])).all() and (total is None or abs(x.sum() - total) <= tol)
    pull = gradient - C.T @ y
    may_fall, may_rise = pull[x > bounds[0]].max(initial=-np.inf), pull[x < bounds[1]].min(initial=np.inf)
    assert (max(may_fall, -may_rise) if total is None else may_fall - may_rise) <= tol * (1 + abs(gradient).max())
