"""The first stage: every method and kernel against planted answers."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .._bench.planted import Planted
from .._isotonic import isotonic_regression
from .._lsq import solve_lsq
from .._monotone import MonotoneCone
from .._project import project
from .._qp import solve_qp
from ..backends import CPU
from ..engine.plan import METHODS
from . import surroundings
from .items import Item, Target, require_converged, require_planted, require_small

_SLOW_FLOAT64 = {"double_rate": 1e6, "single_rate": 1e9, "bandwidth": 1e10, "least_step_seconds": 0.0}
"""With these speeds, a small cone is treated as a large one is on a consumer card."""
_NO_GRAM = {"double_rate": 1.0, "single_rate": 1.0, "least_step_seconds": 0.0}
_IN_TILES = {"longest_call_seconds": 1e-3, "double_rate": 1e9, "single_rate": 1e9}
_AS_IF_HUGE = {"one_by_one_generators": 1, "working_set_generators": 10**6, "interior_point_generators": 1}


def _counted(points: int) -> str:
    return "one point" if points == 1 else "a batch"


def _projects(
    target: Target,
    family: str,
    size: tuple[int, int, int],
    dtype: str = "float64",
    method: str = "auto",
    **tuning: Any,  # noqa: ANN401
) -> None:
    problem = target.problem(family, *size, dtype)
    with target.tuned(**tuning):
        result = project(problem.A, problem.Z, method=method)
    require_planted(problem, result, result.coefficients)


def _with_terms(target: Target, method: str, n: int) -> None:
    """Moving x and its bounds by one, and asking for the sum that it has anyway, leaves the fit as it is."""
    problem = target.problem("gauss", 2 * n, n, 3)
    A, X = problem.A, problem.X
    bounds, total = (-1, float(X.max())), None if method == "picard" else X.sum(axis=1) - n
    result = solve_lsq(A, problem.Z - A.sum(axis=1), bounds=bounds, total=total, method=method)
    require_planted(problem, result, result.x + 1)


def _with_own_weights(target: Target) -> None:
    problem, xp = target.problem("gauss", 40, 16, 5), target.backend.xp
    roots = 1.0 + xp.arange(problem.Z.size).reshape(problem.Z.shape) % 3
    result = solve_lsq(problem.A / roots[:, :, None], problem.Z / roots, weights=roots**2)
    require_planted(problem, result, result.x)


def _quadratic(target: Target, n: int) -> None:
    problem = target.problem("gauss", 2 * n, n, 3)
    result = solve_qp(problem.A.T @ problem.A, -problem.Z @ problem.A)
    require_planted(problem, result, result.x)


def _with_constraints(target: Target, rows: int) -> None:
    """Bounds become ranges on rows of C. Unless all do, A is a stack, which takes the lifted form."""
    problem, xp = target.problem("gauss", 32, 16, 3), target.backend.xp
    lower, constraints = xp.where(xp.arange(16) < rows, -np.inf, 0.0), (xp.eye(rows, 16), 0, 2 * float(problem.X.max()))
    matrix = problem.A if rows == 16 else xp.stack([problem.A] * 3)
    result = solve_lsq(matrix, problem.Z, bounds=(lower, None), constraints=constraints)
    require_planted(problem, result, result.x.clip(0, None))


def _sparse(target: Target, points: int) -> None:
    """Its blocks are too many for it to be made dense."""
    block, copies, xp = target.problem("orthogonal", 20, 20, points), 30, target.backend.xp
    A = scipy.sparse.block_diag([scipy.sparse.coo_array(CPU.asarray(block.A))] * copies, "csr")
    whole = Planted(target.backend, xp.asarray(A.toarray()), xp.tile(block.Z, copies), xp.tile(block.X, copies))
    result = project(A, whole.Z)
    require_planted(whole, result, result.coefficients)


def _monotone(target: Target, method: str | None, levels: int, run: int) -> None:
    """Each run rises about its level, so pooling it is best."""
    answer = np.arange(levels, 0.0, -1).repeat(run)
    y = target.backend.asarray(answer + np.tile(np.linspace(-3, 3, run), levels))
    if method is None:
        fit = isotonic_regression(y, increasing=False).x
    else:
        result = MonotoneCone(len(y)).project(y, method=method)
        fit = result.point
        require_converged(bool(result.converged))
    require_small(float(np.linalg.norm(CPU.asarray(fit) - answer) / np.linalg.norm(answer)))


def small_items(target: Target) -> Iterator[Item]:
    """Together they launch every kernel."""

    def item(name: str, *arguments: Any, **keywords: Any) -> Item:  # noqa: ANN401
        return Item(name, partial(_projects, target, *arguments, **keywords))

    for method, dtype, points in itertools.product(METHODS[1:], ("float64", "float32"), (1, 5)):
        yield item(f"{method}, {dtype}, {_counted(points)}", "gauss", (24, 12, points), dtype, method)
    for method in METHODS:
        yield Item(
            f"{method} with bounds{'' if method == 'picard' else ' and a total'}",
            partial(_with_terms, target, method, 16),
        )
    yield item("a lane for each point", "gauss", (30, 6, 70))
    yield item("a block for each point", "uniform", (40, 20, 5))
    yield item("a block for each point, in global memory", "uniform", (100, 90, 2))
    yield item("QR", "uniform", (30, 20, 2), launch_work=1e5, filling_points=128)
    yield item(
        "QR with shared passes", "uniform", (30, 20, 1), launch_work=1e5, filling_points=128, shared_pass_entries=0
    )
    yield item("rows in several tiles", "gauss", (8, 2100, 1), method="picard")
    yield item("float64 products with a float32 A", "gauss", (target.size(4000, 64), 32, 1), "float32", "picard")
    yield Item("a matrix and weights for each point", partial(_with_own_weights, target))
    yield Item("a QP", partial(_quadratic, target, 16))
    yield Item("an isotonic fit", partial(_monotone, target, None, 3, 100))
    for method in METHODS:
        yield Item(f"the monotone cone by {method}", partial(_monotone, target, method, 3, 3))


def items(target: Target) -> Iterator[Item]:
    def item(name: str, family: str, points: int, n: int = 520, **keywords: Any) -> Item:  # noqa: ANN401
        return Item(name, partial(_projects, target, family, (n, n, points), **keywords))

    yield from small_items(target)
    for points in (1, 3):
        yield Item(f"a sparse A, {_counted(points)}", partial(_sparse, target, points))
    yield Item("constraints in the dual form", partial(_with_constraints, target, 16))
    yield Item("constraints in the lifted form", partial(_with_constraints, target, 5))
    yield Item("a QP in global memory", partial(_quadratic, target, 100))
    yield item("Picard in one pass", "orthogonal", 1, target.size(4000, 520), speeds=_NO_GRAM, check_interval=1)
    yield item("Picard 2 to the end", "gauss", 40)
    yield item("Picard 2 with float32 solves", "gauss", 40, speeds=_SLOW_FLOAT64)
    yield item("Newton with float32 factors", "gauss", 1, 200, method="newton", speeds=_SLOW_FLOAT64, **_AS_IF_HUGE)
    yield item("an ill-conditioned batch", "blur", 3, 300, method="newton")
    yield item(
        "an ill-conditioned point, factored in tiles", "blur", 1, 300, method="newton", speeds=_IN_TILES, **_AS_IF_HUGE
    )
    yield Item("a working set", partial(_projects, target, "uniform", (20, 4200, 1), working_set_entries=0))
    yield from surroundings.items(target)
