"""One-off projections."""

from __future__ import annotations

from typing import Any

from ._cones import Cone
from ._results import Projection
from .engine.small import project_small
from .inputs import arrays as _inputs
from .inputs.options import Callback


def project(
    A: Any,
    z: Any,
    *,
    method: str = "auto",
    device: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    x0: Any = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Projection:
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
