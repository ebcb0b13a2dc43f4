"""The second stage: sizes at which a count of entries no longer fits in 32 bits, in our kernels or in a library."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import partial

from .._bench import large, planted
from .._project import project
from ..backends import tiles
from ..backends.types import Array
from .items import Figures, Item, Target, Wrong, require_planted, require_small

_PAST_32_BITS = 46_400  # the order of a matrix with more than 2**31 entries
_LARGEST_DECOMPOSED = 20_000  # that the CUDA backend gives to cuSOLVER
_SUSPECT_DECOMPOSED = 27_000  # beyond the order at which `eigvalsh` has been reported to fail
_TIMED_ORDER = 10_000
_COPIES_FOR_EIGENVALUES = 5  # the matrix, CuPy's copy of it, and the workspace


def _with_known_eigenvalues(target: Target, n: int, dtype: str, copies: float) -> tuple[Array, Array]:
    """Return a reflection of a diagonal matrix, which is full, and the diagonal."""
    xp = target.backend.xp
    target.require_room(copies * n * n * xp.dtype(dtype).itemsize)
    values, normal = xp.linspace(1, 2, n), planted.draws(target.backend, 0).normal((n,))
    normal /= xp.sqrt((normal**2).sum())
    other, matrix = 2 * ((values * normal**2).sum() - values) * normal, xp.empty((n, n), dtype)
    for strip in planted.strips(matrix):
        matrix[strip] = normal[strip, None] * other + other[strip, None] * normal
    matrix.reshape(-1)[:: n + 1] += values
    return matrix, values


def _factors(target: Target, n: int, in_one_call: bool) -> None:
    """It is in float32, which is quick on any card and has the same counts."""
    backend, (matrix, answer) = target.backend, _with_known_eigenvalues(target, n, "float32", 1.2)
    rows = planted.times(backend, matrix, answer[None]).astype("float32")
    if backend.routines().factor(matrix)[0] if in_one_call else backend.cholesky(matrix) is None:
        raise Wrong("the factorisation has failed")
    require_small(float(abs(backend.cholesky_solve(matrix, rows) - answer).max()), "float32")


def _finds_eigenvalues(target: Target, n: int, dtype: str) -> None:
    matrix, values = _with_known_eigenvalues(target, n, dtype, _COPIES_FOR_EIGENVALUES)
    require_small(float(abs(sys.modules["cupy"].linalg.eigvalsh(matrix) - values).max()), dtype)


def _projects(target: Target, n: int) -> None:
    target.require_room(1.2 * 4 * n * n)
    problem = target.problem("gauss", n, n, dtype="float32")
    result = project(problem.A, problem.Z)
    require_planted(problem, result, result.coefficients)


def _times_triangles(target: Target, n: int) -> Figures:
    backend, (matrix, _) = target.backend, _with_known_eigenvalues(target, n, "float64", 2.2)
    upper = large.seconds_of(backend, lambda: backend.routines().factor(matrix.copy()), 1)
    lower = large.seconds_of(backend, lambda: backend.routines().factor(matrix.copy().T), 1)
    return Figures(
        f"upper {upper:.3g} s, lower {lower:.3g} s", {"n": n, "upper_seconds": upper, "lower_seconds": lower}
    )


def items(target: Target) -> Iterator[Item]:
    huge = target.size(_PAST_32_BITS, 100)
    yield Item("an A of more than 2**31 entries", partial(_projects, target, huge))
    if not target.is_gpu:
        return
    largest, decomposed = target.size((tiles.LARGEST_ORDER, _LARGEST_DECOMPOSED), (50, 50))
    yield Item("a factor of more than 2**31 entries, in tiles", partial(_factors, target, huge, in_one_call=False))
    yield Item("the largest potrf that gpuproj calls", partial(_factors, target, largest, in_one_call=True))
    yield Item("the largest eigvalsh that gpuproj calls", partial(_finds_eigenvalues, target, decomposed, "float64"))
    yield Item("potrf on either triangle", partial(_times_triangles, target, target.size(_TIMED_ORDER, 50)))
    suspect = target.size(_SUSPECT_DECOMPOSED, 50)
    yield Item("eigvalsh past its reported limit", partial(_finds_eigenvalues, target, suspect, "float32"), True)
    yield Item("potrf past 2**31 entries", partial(_factors, target, huge, in_one_call=True), is_probe=True)
