"""States an LCP whose matrix M is not symmetric as a QP: minimise x'(Mx + b) over x >= 0 with Mx + b >= 0.

If M + M' is semidefinite, that is convex. Its minimum is then zero, unless it is infeasible.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .. import backends
from .._errors import NotSemidefinite
from ..backends.base import Backend
from ..backends.types import Array, Matrix, is_single
from ..engine.solution import QuadraticSolution
from ..problem.blocks import DenseBlock, block_of
from ..problem.quadratic import precision_of
from . import arrays
from .options import Options
from .statement import Statement

_SKEW_ROUNDINGS = 8  # of the skew part; an entry of M + M' that is no more was meant to cancel


def _entries(matrix: Matrix) -> Any:  # noqa: ANN401 - dense or sparse
    home = backends.home_of(matrix)
    if arrays.is_sparse(matrix):
        return home.csr(matrix).astype("float32" if is_single(matrix) else "float64")
    if arrays.is_linear_operator(matrix):
        home.require_memory(8 * math.prod(matrix.shape), "A dense copy of an asymmetric Q")
        return block_of(home, arrays.generators(matrix)).times(home.xp.eye(matrix.shape[0])).T
    return matrix if is_single(matrix) else home.asarray(matrix, "float64")  # type: ignore[arg-type]


def _twice_symmetric_part(M: Any) -> Matrix:  # noqa: ANN401
    turned = M.T if len(M.shape) == 2 else M.swapaxes(-1, -2)
    total, sizes, noise = M + turned, abs(M - turned), _SKEW_ROUNDINGS * precision_of(M)
    if arrays.is_sparse(M):
        return total.multiply(abs(total) > noise * sizes)
    lengths = (sizes * sizes).sum(axis=-1, keepdims=True) ** 0.25
    return total * (abs(total) > noise * lengths * lengths.swapaxes(-1, -2))


def _times(home: Backend, M: Matrix, x: Array) -> Array:
    block = block_of(home, arrays.as_generators(M, x.shape[:-1], is_quadratic=False))
    if isinstance(block, DenseBlock) and block.entries.size > math.prod(block.shape):
        return home.xp.matmul(block.entries, x[..., None])[..., 0]
    return block.times(x.reshape(-1, x.shape[-1])).reshape(x.shape)


def solve(
    matrix: Matrix, b: object, options: Options, minimise: Callable[[Matrix, Array, Statement], QuadraticSolution]
) -> QuadraticSolution:
    with backends.home_of(matrix).active():
        M = _entries(matrix)
        Q = _twice_symmetric_part(M)
    home = backends.home_of(b := arrays.written_out(b, "b"))
    with home.active():
        try:
            found = minimise(Q, b, Statement(C=M, C_lower=-b.astype("float64"), C_upper=math.inf))
        except NotSemidefinite as error:
            raise NotSemidefinite(f"Q is not symmetric, so Q + Q.T takes its place in what follows. {error}") from None
        xp, x = home.xp, home.xp.asarray(found.coefficients, "float64")
        y, terms = _times(home, M, x) + b, _times(home, abs(M), x) + abs(b)
        # The QP's certificate bounds x'y, which leaves room for an x and a y that are both near its root.
        x_share, y_share = (xp.nan_to_num(v / sizes.max(axis=-1, keepdims=True)) for v, sizes in ((x, x), (y, terms)))
        overlap, real = xp.minimum(x_share, y_share).max(axis=-1), found.coefficients.dtype
        converged = found.converged & (overlap <= options.tolerance(is_single(found.coefficients)))
        return replace(
            found,
            gradient=y.astype(real),
            objective=((x * (y + b)).sum(axis=-1) / 2).astype(real),
            residual=xp.maximum(found.residual, overlap).astype(real),
            converged=converged,
            all_converged=bool(converged.all()),
        )
