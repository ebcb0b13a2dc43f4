"""One-off projections."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, Unpack, cast, overload

from ._cones import Cone
from ._results import Projection
from .inputs import arrays, blocked, call, labelled
from .inputs.alignment import Alignment
from .inputs.options import Options
from .inputs.statement import PLAIN, Statement
from .inputs.types import Callback, CudaArray, DaskArray, MatrixInput, PointsInput, ProjectKeywords, Start

if TYPE_CHECKING:
    import dask.array


@overload
def project(
    A: MatrixInput, z: DaskArray, **options: Unpack[ProjectKeywords]
) -> Projection[dask.array.Array, dask.array.Array, dask.array.Array]: ...
@overload
def project(A: MatrixInput, z: CudaArray, **options: Unpack[ProjectKeywords]) -> Projection[Any, Any, Any]: ...
@overload
def project(A: MatrixInput, z: PointsInput, **options: Unpack[ProjectKeywords]) -> Projection: ...
def project(
    A: MatrixInput,
    z: PointsInput | DaskArray,
    *,
    method: str = "auto",
    device: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    x0: Start | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Projection[Any, Any, Any]:
    """Project points onto the cone {Ax : x >= 0}: find the x >= 0 that brings Ax nearest to each point z.

    Parameters
    ----------
    A : (m, n) array, sparse matrix or LinearOperator, or (..., m, n) array
        The generators, in columns. Any shape and rank. A stack of matrices broadcasts against the points.
        A large Dask array stays in its blocks, and is solved for at once even if z is lazy.
    z : (m,) or (..., m) array, or (k, m) sparse matrix
        The points, in rows. The result is the same kind of array: NumPy, CuPy or Dask. If both have pandas or xarray
        labels, the coordinates are matched to the rows of A by them.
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

    Examples
    --------
    >>> result = gpuproj.project([[1, 1], [0, 1]], [[0, 2], [3, 1]])  # two points
    >>> result.point
    array([[1., 1.],
           [3., 1.]])
    >>> result.converged
    array([ True,  True])
    """
    options = Options(method, device, tol, max_iter, callback, progress)
    if not labelled.any_has_labels(A, z, x0):
        return _project_plain(A, z, options, x0)
    given = Alignment(labelled.unwrapped(A), z)
    return given.in_order_of_z(_project_plain(given.matrix, given.points, options, given.start(x0)))


def _project_plain(A: MatrixInput, z: object, options: Options, x0: object) -> Projection[Any, Any, Any]:
    if arrays.is_dask(z):
        return _project_lazily(A, z, options, x0)
    return call.projection(call.solve(call.PROJECT, A, z, options, x0), options)


def _project_block(A: object, z: object, statement: Statement, x0: object, options: Options) -> Projection:
    return call.projection(call.solve(call.PROJECT, A, z, options, x0), options)


def _project_lazily(
    A: MatrixInput, z: dask.array.Array, options: Options, x0: object
) -> Projection[dask.array.Array, dask.array.Array, dask.array.Array]:
    from .inputs import lazy

    if blocked.is_blocked(A := blocked.matrix(A, z)):
        return lazy.wrapped(cast(Projection[Any, Any, Any], _project_block(A, z, PLAIN, x0, options)))
    kept = lazy.kept_matrix(A)
    if len(kept.shape) == 2:
        return Cone(kept, copy=False)._project_lazily(z, options, x0)  # type: ignore[arg-type]
    results = lazy.map_problems(functools.partial(_project_block, options=options), kept, z, PLAIN, x0, options)
    return lazy.projection(results, z, kept.shape, lazy.real_type(kept, z), options.method)
