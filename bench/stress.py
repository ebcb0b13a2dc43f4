"""Random hard problems, judged independently. It fails if any answer is wrong and yet marked converged."""

from __future__ import annotations

import argparse
import functools
import multiprocessing
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import scipy.sparse

import gpuproj

from . import common, constrained_problems, exact_problems, hard_problems, planted, verdicts
from .hard_problems import Rng

UNCONVERGED = "unconverged"
OUTCOMES = (verdicts.RIGHT, verdicts.NEARER, verdicts.ILL_POSED, verdicts.NO_REFERENCE, UNCONVERGED, verdicts.WRONG)
# With their shares. The first are judged against SciPy or a rounded answer, and the others against an exact one.
_ROUNDED_KINDS = {"plain": 0.3, "weighted rows": 0.2, "semidefinite QP": 0.1, "`solve_lsq`": 0.3, "QP with bounds": 0.1}
_EXACT_KINDS = ("groups", "wild fit", "wild QP")
_CONSTRAINED_KINDS = ("fit with constraints", "QP with constraints", "cone as constraints")
KINDS = (*_ROUNDED_KINDS, *_EXACT_KINDS, *_CONSTRAINED_KINDS)
_EXACT_ONE_IN = 4  # problems of a run
_OPTIONS = ("total", "weights", "gaps", "ridge", "l1")
_JUDGED_POINTS = 3  # of a batch; all of its points must converge

_SHORTEST_PLANTED = 1e-100  # a shorter column is set to zero, since planting a solution would underflow

SIZES = ("small", "large", "tall", "batch", "large batch", "constrained", "large constrained")
_LARGEST_SMALL = 120
_LANE_GENERATORS, _LANE_POINTS = 26, 9  # just past the most that get a lane for each point, and the fewest points
# The last size before each change of plan, in generators, rows and points. One more is drawn as often.
_GENERATOR_EDGES = {128: 0.1, 199: 0.1, 300: 0.15, 512: 0.45, 799: 0.12, 1024: 0.05, 1500: 0.03}  # with their shares
_ROW_EDGE, _WIDE_RATIO, _BATCH_EDGE = 1024, 1.5, 31
# A tall cone has about the entries from which one point is solved in its span, or a batch of this many points is.
_TALL_GENERATORS, _TALL_ENTRIES = 150, {1: 500_000, 40: 100_000}
# The fewest generators at which a batch stays with the Picard methods, and points on both sides of a sixteenth of them.
_LARGE_BATCH_GENERATORS, _LARGE_BATCH_POINTS = 513, (4, 16, 32, 40)
# The most generators, and rows of C. Large ones lie on both sides of the sizes at which a form changes its storage.
_CONSTRAINED_SIZES = {"constrained": ((1, 40), (1, 80)), "large constrained": ((20, 600), (20, 1300))}


def _shape(size: str, rng: Rng) -> tuple[int, int, int]:
    """Return the numbers of rows, generators and points."""
    if size == "small":
        m, n = np.exp(rng.uniform(0, np.log(_LARGEST_SMALL), 2)).round().astype(int)
        return m, n, rng.choice([1, 1, 1, 3])
    if size == "batch":
        n = round(_LANE_GENERATORS ** rng.uniform(0.2, 1))
        return round(n * (_LARGEST_SMALL / n) ** rng.random()), n, _LANE_POINTS
    if size == "large batch":
        n = _LARGE_BATCH_GENERATORS + rng.integers(50)
        return round(n * rng.choice([0.8, 1, 1, 1.4])), n, rng.choice(_LARGE_BATCH_POINTS)
    if size == "tall":
        n, points = round(_TALL_GENERATORS ** rng.uniform(0.3, 1)), rng.choice(list(_TALL_ENTRIES))
        return round(_TALL_ENTRIES[points] * rng.uniform(0.95, 1.5) / n), n, points
    n = rng.choice(list(_GENERATOR_EDGES), p=list(_GENERATOR_EDGES.values())) + rng.integers(2)
    m = rng.choice([n // 5, int(n / _WIDE_RATIO), n, min(int(1.4 * n), 1500), _ROW_EDGE]) + rng.integers(2)
    return m, n, _BATCH_EDGE + rng.integers(2) if n < 799 and rng.random() < 0.1 else rng.choice([1, 1, 1, 1, 2])


def _projections(A: np.ndarray, points: int, weighted: bool, rng: Rng, options: dict[str, Any]) -> Iterator[str]:
    Z = np.array([hard_problems.point(name, A, rng) for name in rng.choice(hard_problems.POINTS, points)])
    weights = np.ones(len(A))
    if weighted:
        A, Z, weights = hard_problems.weighted(rng.choice(hard_problems.WEIGHTINGS), A, Z, rng)
    # SciPy gets the problem before it is scaled by powers of two, which it would not always survive.
    for_generators, for_z = hard_problems.scale_factors(rng.choice(hard_problems.SCALES), A.shape[1], rng)
    form = hard_problems.FORMS[rng.choice(["dense", *hard_problems.FORMS])]
    given = (Z[0] if points == 1 else Z) * weights * for_z
    result = gpuproj.project(form(A * weights[:, None] * for_generators), given, **options)
    answers = np.atleast_2d(result.coefficients) / for_z * for_generators
    for i, converged in enumerate(np.atleast_1d(result.converged)):
        if not converged:
            yield UNCONVERGED
        elif i < _JUDGED_POINTS:
            yield verdicts.of_projection(A, Z[i], weights, answers[i])


def _qp(A: np.ndarray, rng: Rng, options: dict[str, Any]) -> str:
    A, b, solution = hard_problems.qp(rng.choice(hard_problems.QPS), A, rng)
    units = 2.0 ** rng.integers(-20, 21, len(b))
    try:
        result = gpuproj.solve_qp(A.T @ A * units * units[:, None], b * units, **options)
    except ValueError as error:
        return verdicts.RIGHT if solution is None and "unbounded" in str(error) else verdicts.WRONG
    if not result.converged:
        return UNCONVERGED
    return verdicts.WRONG if solution is None else verdicts.of_qp(A, solution, result.x * units, {})


def _stacked(matrix: np.ndarray) -> np.ndarray:
    return np.stack([matrix, matrix])


_FORMS = [np.asarray, _stacked, *hard_problems.FORMS.values()]


def _fit(A: np.ndarray, points: int, rng: Rng, options: dict[str, Any]) -> str:
    """The points are one problem at several scales, and its weights may be at several too."""
    A = A * (abs(A).max(axis=0) > _SHORTEST_PLANTED) * 2.0 ** (rng.integers(-10, 11, A.shape[1]) * (rng.random() < 0.2))
    fit = planted.fit(A, {name for name in _OPTIONS if rng.random() < 0.4}, rng.choice(planted.BOUNDS), rng)
    form, given = _FORMS[rng.integers(len(_FORMS))], dict(fit.options)
    scales = 2.0 ** (rng.integers(-3, 4, 2 if form is _stacked else points) + rng.choice([0, 0, 0, -400, 400]))
    heavier = 4.0 ** np.arange(len(scales)) if "weights" in given and len(scales) <= 3 else np.ones(len(scales))
    given["bounds"] = tuple(np.outer(scales, bound) for bound in given["bounds"])
    given["ridge"], given["l1"] = (
        heavier * given["ridge"] if heavier[-1] > 1 else given["ridge"],
        heavier * scales * given["l1"],
    )
    given |= {"total": scales * given["total"]} if "total" in given else {}
    given |= {"weights": np.outer(heavier, given["weights"])} if heavier[-1] > 1 else {}
    result = gpuproj.solve_lsq(form(fit.A), np.outer(scales, fit.z), **given, **options)
    return verdicts.of_fit(fit, result.x[-1] / scales[-1]) if result.converged.all() else UNCONVERGED


def _bounded_qp(A: np.ndarray, rng: Rng, options: dict[str, Any]) -> str:
    A = A * (abs(A).max(axis=0) > _SHORTEST_PLANTED) * 2.0 ** (rng.integers(-5, 6, A.shape[1]) * (rng.random() < 0.2))
    b, given, solution = planted.qp(A, rng.random() < 0.5, rng.choice(planted.BOUNDS), rng)
    try:
        result = gpuproj.solve_qp(_FORMS[rng.integers(len(_FORMS))](A.T @ A), b, **given, **options)
    except ValueError:
        return verdicts.WRONG
    return verdicts.of_qp(A, solution, np.atleast_2d(result.x)[-1], given) if result.converged.all() else UNCONVERGED


def _exact_fit(fit: exact_problems.ExactFit, points: int, rng: Rng, options: dict[str, Any]) -> str:
    form = _FORMS[rng.integers(len(_FORMS))]
    Z = np.tile(fit.z, (2 if form is _stacked else points, 1))
    result = gpuproj.solve_lsq(form(fit.A), Z, **fit.options, **options)
    return verdicts.of_exact_fit(fit, result.x[-1]) if result.converged.all() else UNCONVERGED


def _exact_qp(qp: exact_problems.ExactQP, rng: Rng, options: dict[str, Any]) -> str:
    try:
        result = gpuproj.solve_qp(_FORMS[rng.integers(len(_FORMS))](qp.A.T @ qp.A), qp.b, **qp.options, **options)
    except ValueError as error:
        return verdicts.RIGHT if qp.x is None and "unbounded" in str(error) else verdicts.WRONG
    return verdicts.of_exact_qp(qp, np.atleast_2d(result.x)[-1]) if result.converged.all() else UNCONVERGED


def _tally(kind: str, outcomes: list[str], description: str) -> Counter[tuple[str, str]]:
    for outcome in {verdicts.WRONG, UNCONVERGED} & set(outcomes):
        print(f"{outcome}: {description}", flush=True)
    return Counter((kind, outcome) for outcome in ["problems", *outcomes])


def trial(number: int, size: str, seed: int, **options: Any) -> Counter[tuple[str, str]]:
    """Draw and solve one problem. Return how many of its points had each outcome, under its kind."""
    rng = np.random.default_rng([seed, SIZES.index(size), number])
    (m, n, points), kind = _shape(size, rng), rng.choice(list(_ROUNDED_KINDS), p=list(_ROUNDED_KINDS.values()))
    cone = rng.choice(list(hard_problems.CONES))
    A = hard_problems.CONES[cone](m, n, rng)
    with warnings.catch_warnings(action="ignore", category=gpuproj.ConvergenceWarning):
        if kind == "semidefinite QP":
            outcomes = [_qp(A, rng, options)]
        elif kind == "QP with bounds":
            outcomes = [_bounded_qp(A, rng, options)]
        elif kind == "`solve_lsq`":
            outcomes = [_fit(A, points, rng, options)]
        else:
            outcomes = list(_projections(A, points, kind == "weighted rows", rng, options))
    return _tally(kind, outcomes, f"seed {seed}, {size} problem {number}, {kind}, {cone}, {m} x {n}")


def exact_trial(number: int, size: str, seed: int, **options: Any) -> Counter[tuple[str, str]]:
    """Do the same for a problem whose answer is known exactly."""
    rng = np.random.default_rng([seed, SIZES.index(size), number])
    (m, n, points), kind = _shape(size, rng), rng.choice(_EXACT_KINDS)
    with warnings.catch_warnings(action="ignore", category=gpuproj.ConvergenceWarning):
        if kind == "wild QP":
            outcome = _exact_qp(exact_problems.wild_qp(m, n, rng), rng, options)
        else:
            draw = exact_problems.groups if kind == "groups" else exact_problems.wild_fit
            outcome = _exact_fit(draw(m, n, rng), points, rng, options)
    return _tally(kind, [outcome], f"seed {seed}, {size} problem {number}, {kind}, {m} x {n}")


def _planted_with_constraints(m: int, n: int, k: int, is_quadratic: bool, rng: Rng, options: dict[str, Any]) -> str:
    """A batch is one problem at several scales."""
    problem = constrained_problems.draw(m, n, k, is_quadratic, rng)
    matrix, points, given, units = constrained_problems.in_other_units(problem, rng)
    form, C_form = (
        _FORMS[rng.integers(len(_FORMS))],
        rng.choice([np.asarray, np.asarray, scipy.sparse.csr_array, _stacked]),
    )
    scales = 2.0 ** rng.integers(-3, 4, 2 if _stacked in (form, C_form) else rng.choice([1, 1, 3]))
    C, *limits = given["constraints"]
    given["constraints"] = C_form(C), *(np.outer(scales, limit) for limit in limits)
    given["bounds"] = tuple(np.outer(scales, bound) for bound in given["bounds"])
    given["total"] = None if given["total"] is None else scales * given["total"]
    solve: Any = gpuproj.solve_qp if is_quadratic else gpuproj.solve_lsq
    try:
        result = solve(form(matrix), np.outer(scales, points), **given, **options)
    except ValueError as error:
        is_right = problem.fate == constrained_problems.UNBOUNDED and "unbounded" in str(error)
        return verdicts.RIGHT if is_right else verdicts.WRONG
    if result.infeasible.any() and problem.fate != constrained_problems.INFEASIBLE:
        return verdicts.WRONG
    answers = (result.x / scales[:, None] * units)[result.converged]
    if any(constrained_problems.verdict(problem, x) == verdicts.WRONG for x in answers):
        return verdicts.WRONG
    return verdicts.RIGHT if (result.converged | result.infeasible).all() else UNCONVERGED


def _cone_as_constraints(m: int, n: int, rng: Rng, options: dict[str, Any]) -> str:
    """A hard cone, for some of whose coefficients x >= 0 is a row of C in place of a bound."""
    A = hard_problems.CONES[rng.choice(list(hard_problems.CONES))](m, n, rng)
    z, is_row = hard_problems.point(rng.choice(hard_problems.POINTS), A, rng), rng.random(n) < rng.random()
    weights = np.ones(len(A))
    if rng.random() < 0.3:
        A, (z,), weights = hard_problems.weighted(rng.choice(hard_problems.WEIGHTINGS), A, z[None], rng)
    given = {"bounds": (np.where(is_row, -np.inf, 0), np.inf), "constraints": (np.eye(n)[is_row], 0, np.inf)}
    result = gpuproj.solve_lsq(A * weights[:, None], z * weights, **given, **options)
    if result.infeasible:
        return verdicts.WRONG
    return verdicts.of_projection(A, z, weights, result.x.clip(0)) if result.converged else UNCONVERGED


def constrained_trial(number: int, size: str, seed: int, **options: Any) -> Counter[tuple[str, str]]:
    """Do the same for a problem with linear constraints."""
    rng = np.random.default_rng([seed, SIZES.index(size), number])
    kind, (n, k) = (
        rng.choice(_CONSTRAINED_KINDS),
        (round(np.exp(rng.uniform(*np.log(ends)))) for ends in _CONSTRAINED_SIZES[size]),
    )
    m = max(round(n * rng.choice([0.1, 0.5, 1, 2, 3])), 1)
    with warnings.catch_warnings(action="ignore", category=gpuproj.ConvergenceWarning):
        if kind == "cone as constraints":
            outcome = _cone_as_constraints(m, n, rng, options)
        else:
            outcome = _planted_with_constraints(m, n, k, kind == "QP with constraints", rng, options)
    return _tally(kind, [outcome], f"seed {seed}, {size} problem {number}, {kind}, {m} x {n} with {k} rows")


def _either_trial(number: int, size: str, **arguments: Any) -> Counter[tuple[str, str]]:
    if size in _CONSTRAINED_SIZES:
        return constrained_trial(number, size, **arguments)
    return (trial if number % _EXACT_ONE_IN else exact_trial)(number, size, **arguments)


def run(problems: int, size: str, seed: int, processes: int = 1, **options: Any) -> Counter[tuple[str, str]]:
    solve = functools.partial(_either_trial, size=size, seed=seed, **options)
    if processes == 1:
        return sum(map(solve, range(problems)), Counter())
    # If a worker crashed, a multiprocessing.Pool would wait for ever.
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        return sum(
            pool.map(solve, range(problems), chunksize=500 if size in ("small", "batch", "constrained") else 1),
            Counter(),
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", type=int, default=900_000, help="problems of up to 120 x 120")
    parser.add_argument("--large", type=int, default=1000, help="problems of up to about 1,500 x 1,500")
    parser.add_argument("--tall", type=int, default=3000, help="problems of up to 150 generators and many more rows")
    parser.add_argument("--batch", type=int, default=96_000, help="batches of nine points and up to 26 generators")
    parser.add_argument("--large-batch", type=int, default=300, help="batches with just over 512 generators")
    parser.add_argument("--constrained", type=int, default=40_000, help="problems with up to 80 constraints")
    parser.add_argument("--large-constrained", type=int, default=300, help="problems with up to 1,300 constraints")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--device")
    options = vars(parser.parse_args())
    problems = {size: options.pop(size.replace(" ", "_")) for size in SIZES}
    counts = {size: run(count, size, **options) for size, count in problems.items()}
    columns = ("problems", *OUTCOMES)
    common.print_heading(["size", "kind", *columns])
    for size, found in counts.items():
        for kind in (kind for kind in KINDS if found[kind, "problems"]):
            common.print_row([size, kind, *(f"{found[kind, column]:,}" for column in columns)])
    return int(any(found[kind, verdicts.WRONG] for found in counts.values() for kind in KINDS))


if __name__ == "__main__":
    sys.exit(main())
