"""SciPy, DAQP and PIQP on any case of the sweep. Each shares its set-up between points that share their matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

from . import peers
from .cliff_cases import Case

_UNBOUNDED, _EQUALITY = 1e30, 5  # in DAQP
_PIQP_TOL = 1e-11
_MOST_DENSE = 3000  # columns of a sparse matrix, for the rivals that need a dense copy

Solver = Callable[[Case], np.ndarray]


class Fit(NamedTuple):
    """Points that share a matrix, into which their weights and ridge have been put."""

    A: Any
    Z: np.ndarray


def fits(case: Case) -> Iterator[Fit]:
    varies = case.storage == "stack" or "nan_policy" in case.options or set(case.own) - {"x0"}
    for point in range(len(case.Z)) if varies else [0]:
        A, options = case.A[point] if case.storage == "stack" else case.A, case.options_of(point)
        A, Z = A.astype(float, copy=False), (case.Z[point : point + 1] if varies else case.Z).astype(float, copy=False)
        if "weights" in options or "nan_policy" in options:
            roots = np.sqrt(options.get("weights", 1.0) * ~np.isnan(Z[0]))
            A, Z = A * roots[:, None], np.nan_to_num(Z) * roots
        if "ridge" in options:
            stack, eye = (np.vstack, np.eye) if isinstance(A, np.ndarray) else (scipy.sparse.vstack, scipy.sparse.eye)
            below = options["ridge"] ** 0.5 * (options["penalty"] if "penalty" in options else eye(A.shape[1]))
            A, Z = stack([A, below]), np.hstack([Z, np.zeros((len(Z), below.shape[0]))])
        yield Fit(A, Z)


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def _csc(matrix: Any) -> scipy.sparse.csc_matrix:
    """PIQP silently misreads one whose indices are not sorted."""
    return scipy.sparse.csc_matrix(matrix, dtype=float).sorted_indices()


def _quadratics(case: Case) -> Iterator[tuple[Any, np.ndarray]]:
    if case.is_quadratic:
        yield case.matrix, case.points
    else:
        yield from ((A.T @ A, case.options.get("l1", 0) - Z @ A) for A, Z in fits(case))


def _limits(case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows of the constraints, and the limits on x followed by theirs."""
    n, options = case.A.shape[-1], case.options
    C, *sides = options.get("constraints", (np.zeros((0, n)), 0, 0))
    if "total" in options:
        C, sides = np.ones((1, n)), [options["total"]] * 2
    bounds = options.get("bounds", (0.0, np.inf))
    lower, upper = (
        np.r_[np.full(n, bound), side + np.zeros(len(C))] for bound, side in zip(bounds, sides, strict=True)
    )
    return C, lower, upper


def _by_scipy(case: Case) -> np.ndarray:
    def solve(A: np.ndarray, Z: np.ndarray) -> Any:
        if "bounds" not in case.options:
            return peers.scipy_nnls(A, Z)
        return [scipy.optimize.lsq_linear(A, z, case.options["bounds"], "bvls", tol=1e-12).x for z in Z]

    return np.concatenate([solve(_dense(A), Z) for A, Z in fits(case)])


def _by_daqp(case: Case) -> np.ndarray:
    import daqp

    (C, lower, upper), found = _limits(case), []
    kinds = np.where(lower == upper, _EQUALITY, 0).astype(np.intc)
    for Q, B in _quadratics(case):
        model = daqp.Model()
        model.settings = {"primal_tol": 1e-10, "iter_limit": 100_000}
        model.setup(_dense(Q).copy(), B[0].copy(), C, upper.clip(None, _UNBOUNDED), lower.clip(-_UNBOUNDED), kinds)
        for b in B:
            model.update(f=b.copy())
            found.append(model.solve()[0].copy())
    return np.array(found)


def _by_piqp(case: Case) -> np.ndarray:
    (C, lower, upper), n, found = _limits(case), case.A.shape[-1], []
    for Q, B in _quadratics(case):
        is_sparse = scipy.sparse.issparse(Q)
        form = _csc if is_sparse else partial(np.array, order="F")
        rows = {"A": form(C), "b": upper[n:]} if "total" in case.options else {"G": form(C), "h_u": upper[n:]}
        solver = peers.piqp_solver(_PIQP_TOL, is_sparse)
        solver.setup(form(Q), B[0], x_l=lower[:n], x_u=upper[:n], **(rows if len(C) else {}))
        for b in B:
            solver.update(c=b)
            solver.solve()
            found.append(solver.result.x.copy())
    return np.array(found)


def _by_lifted_piqp(case: Case) -> np.ndarray:
    """The misfit is a variable of its own, so that A'A is never formed."""
    m, n = case.A.shape
    curvature = scipy.sparse.diags_array(np.r_[np.full(n, case.options.get("ridge", 0.0)), np.ones(m)])
    rows = _csc(scipy.sparse.hstack([_csc(case.A), -scipy.sparse.eye_array(m)]))
    solver, found = peers.piqp_solver(_PIQP_TOL, True), []
    points, lower = case.Z.astype(float), np.r_[np.zeros(n), np.full(m, -np.inf)]
    solver.setup(_csc(curvature), np.zeros(n + m), A=rows, b=points[0], x_l=lower)
    for z in points:
        solver.update(b=z)
        solver.solve()
        found.append(solver.result.x[:n].copy())
    return np.array(found)


def rivals_for(case: Case) -> dict[str, Solver]:
    """None of them takes a LinearOperator."""
    rivals: dict[str, Solver] = {} if case.storage == "operator" else {"PIQP": _by_piqp}
    if case.storage in ("dense", "sparse") and not case.own and set(case.options) <= {"ridge"}:
        rivals["PIQP, lifted"] = _by_lifted_piqp
    if rivals and case.A.shape[-1] <= _MOST_DENSE:
        rivals["DAQP"] = _by_daqp
        if not (case.is_quadratic or {"total", "constraints", "l1"} & set(case.options)):
            rivals["SciPy"] = _by_scipy
    return rivals
