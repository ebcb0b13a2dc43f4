"""One small problem on the CPU, in one compiled call. At these sizes the general path's set-up outweighs the solve."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._results import Projection
from ..methods.active_set import ActiveSet
from ..problem import judge

ONE_SHOT_UP_TO = 300 * 300  # entries of A
KEPT_CONE_UP_TO = 80 * 80  # beyond this, a Cone's own Gram matrix is the greater saving
_RULE = np.array(judge.face_rule(judge.tolerance(None, single=False)))
_FLOAT64 = np.dtype(np.float64)


@functools.cache
def _solve_once() -> Callable[..., Any]:
    from ..backends.cpu.active_set import solve_once

    return solve_once


def _plain(array: np.ndarray) -> np.ndarray:
    """One type and layout, and never read-only, so that one compilation serves all callers."""
    return array if array.dtype is _FLOAT64 and array.flags.carray else array.astype(_FLOAT64, order="C")


def project_small(A: Any, z: Any, up_to: int = ONE_SHOT_UP_TO, widen: bool = False) -> Projection | None:
    """Return the projection with default options, or None if it needs the general path.

    `widen` says that a float64 result is wanted even for float32 inputs.
    """
    if type(A) is not np.ndarray or type(z) is not np.ndarray:
        return None
    if A.ndim != 2 or z.shape != A.shape[:1] or not 0 < A.size <= up_to:
        return None
    if A.dtype.kind not in "fiub" or z.dtype.kind not in "fiub" or (not widen and A.dtype.char == z.dtype.char == "f"):
        return None
    m, n = A.shape
    point, x = np.empty(m), np.empty(n)
    distance, residual, converged, steps = _solve_once()(_plain(A), _plain(z), _RULE, 10 * n, x, point)
    if not converged:
        return None
    scalars = np.float64(distance), np.float64(residual), np.True_, np.int64(steps)
    return Projection(point, z - point, x, *scalars, ActiveSet.name)
