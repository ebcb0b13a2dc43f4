"""One-off projections."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from . import _inputs
from ._cones import Cone
from ._options import DEFAULT_TOL, Callback
from ._results import Projection
from .methods.active_set import ActiveSet

_ONE_CALL_UP_TO = 300 * 300  # entries of A
_FLOAT64 = np.dtype(np.float64)


@functools.cache
def _solve_once() -> Callable[..., Any]:
    from .backends.cpu.active_set import solve_once

    return solve_once


def project_small(A: Any, z: Any) -> Projection | None:
    """Solve one small float64 problem in one compiled call, or return None if it needs the general path.

    At these sizes that path's set-up would cost more than the solve.
    """
    if type(A) is not np.ndarray or type(z) is not np.ndarray or A.dtype != _FLOAT64 or z.dtype != _FLOAT64:
        return None
    if A.ndim != 2 or z.shape != A.shape[:1] or not 0 < A.size <= _ONE_CALL_UP_TO:
        return None
    m, n = A.shape
    point, polar, x = np.empty(m), np.empty(m), np.empty(n)
    # One layout and no read-only variant, so that one compilation serves all callers.
    A, z = A if A.flags.carray else A.copy(), z if z.flags.carray else z.copy()
    distance, residual, converged, steps = _solve_once()(A, z, DEFAULT_TOL, point, polar, x)
    if not converged:
        return None
    scalars = np.float64(distance), np.float64(residual), np.True_, np.int64(steps)
    return Projection(point, polar, x, *scalars, ActiveSet.name)


def project(A: Any, z: Any, *, method: str = "auto", device: str | None = None, tol: float | None = None,
            max_iter: int | None = None, x0: Any = None, callback: Callback | None = None,
            progress: bool = False) -> Projection:  # fmt: skip
    """Project points onto the cone {Ax : x >= 0}.

    Parameters
    ----------
    A : (m, n) array, sparse matrix or LinearOperator
        The generators, in columns. Any shape and rank.
    z : (m,) or (..., m) array
        The points, in rows. The result is the same kind of array: NumPy, CuPy or Dask.
    method : {"auto", "picard", "picard2", "newton"}
        "auto" chooses from the shape, the batch size and the progress that it sees.
    device : {None, "cpu", "cuda", "cuda:N", "auto"}
        None computes on A's GPU, or else on z's, or else on the CPU. "auto" also moves a large job to a GPU.
    tol : float, optional
        The error allowed in `point`, relative to ``|z|``. By default 1e-8, or 1e-3 if A and z are both float32.
    max_iter : int, optional
        The most iterations for a point, over all methods.
    x0 : (n,) or (..., n) array or Projection, optional
        Coefficients to start from.
    callback : callable, optional
        Called with an `Iterate` after each step. It may raise StopIteration to end the solve.
    progress : bool
        Show a progress bar.

    Returns
    -------
    Projection

    Warns
    -----
    ConvergenceWarning
        If some points could not be certified. They are still feasible, and their `converged` is false.

    Notes
    -----
    With G = A'A and b = A'z, the projection is A u+, where u solves (G - I) u+ + u = b.
    """
    plain = tol is None and max_iter is None and x0 is None and callback is None and not progress
    if plain and method == "auto" and device in (None, "cpu", "auto") and (result := project_small(A, z)):
        return result
    # A lazy result outlives this call, and its device is the workers'.
    cone = Cone(A) if _inputs.is_dask(z) else Cone(A, device, copy=False)
    return cone.project(
        z, method=method, device=device, tol=tol, max_iter=max_iter, x0=x0, callback=callback, progress=progress
    )
