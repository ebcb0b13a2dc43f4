"""What users' editors and type checkers see. mypy checks this file; it is never run."""

from typing import Any, assert_type

import dask.array as da
import numpy as np
import xarray
from matplotlib.axes import Axes
from numpy.typing import NDArray

import gpuproj

Reals = NDArray[np.floating[Any]]
Flags = NDArray[np.bool_]
Counts = NDArray[np.int64]


def on_the_host(A: NDArray[np.float64], Z: NDArray[np.float64]) -> None:
    result = gpuproj.project(A, Z, method="newton", tol=1e-6)
    assert_type(result.point, Reals)
    assert_type(result.converged, Flags)
    assert_type(result.iterations, Counts)
    assert_type(gpuproj.Cone([[1, 0], [0, 1]]).dual().project([1, 2], x0=result).coefficients, Reals)
    assert_type(gpuproj.MonotoneCone(3).polar(), gpuproj.MonotoneCone)
    assert_type(gpuproj.Cone(A).contains(Z), Flags)
    assert_type(gpuproj.nnls(A, Z)[0], NDArray[np.float64])
    assert_type(gpuproj.solve_qp(A, Z, x0=gpuproj.solve_lcp(A, Z)).x, Reals)
    assert_type(gpuproj.solve_lsq(A, Z, bounds=(None, [1, 2]), total=1, x0=gpuproj.solve_lsq(A, Z)).x, Reals)
    assert_type(gpuproj.solve_qp(A, Z, constraints=[(A, 0, None), (A, Z, 1)]).multipliers, Reals | None)
    assert_type(gpuproj.solve_lsq(gpuproj.Cone(A), Z, constraints=(A, 0, 1)).infeasible, Flags)
    assert_type(gpuproj.choose_ridge(A, Z, growth=1.02, penalty=A), NDArray[np.float64])
    assert_type(gpuproj.Cone.from_inequalities(A), gpuproj.Cone)
    assert_type(gpuproj.isotonic_regression(Z, at=Z, bounds=(0, None), axis=0).x, Reals)
    assert_type(gpuproj.plot.cone(A), Axes)


def lazily(A: NDArray[np.float64], Z: da.Array) -> None:
    assert_type(gpuproj.project(A, Z).point, da.Array)
    assert_type(gpuproj.solve_lsq(A, Z, weights=Z).x, da.Array)
    assert_type(gpuproj.Cone(A).contains(Z), da.Array)


def with_labels(A: NDArray[np.float64], Z: xarray.DataArray) -> None:
    gpuproj.solve_lsq(A, Z).x.sel(generator=0)


def in_annotations(result: gpuproj.Projection, state: gpuproj.Iterate, error: gpuproj.ConvergenceError) -> None:
    assert_type(result.polar, Reals)
    assert_type(state.indices, Counts)
    assert_type(error.result.converged, Flags)


def mistakes(A: NDArray[np.float64]) -> None:
    """mypy reports an ignore that is not needed, so each of these must be an error."""
    gpuproj.project(A, A, max_iters=3)  # type: ignore[call-overload]
    gpuproj.project(A, A, tol="small")  # type: ignore[call-overload]
    gpuproj.projects(A, A)  # type: ignore[attr-defined]
    gpuproj.project(A, None)  # type: ignore[call-overload]
