"""Constraints that conflict, problems that are unbounded, and the judge apart from the solvers."""

import numpy as np
import pytest

import gpuproj
from gpuproj import ConvergenceWarning
from gpuproj.backends import CPU
from gpuproj.problem.blocks import DenseBlock
from gpuproj.problem.constrained import Matrices, Posed, Standing
from gpuproj.problem.constrained_judge import ConstrainedJudge, conflicts
from gpuproj.problem.region import Region
from tests.support import assert_close, host

pytestmark = pytest.mark.short_cut

FREE = (-np.inf, np.inf)
C = np.array([[1.0, 0, 0], [0, 0, 1], [1, 1, 0], [0, 1, 0]])


@pytest.mark.parametrize("A", [np.eye(3), np.ones((3, 3))], ids=["definite", "singular"])
def test_infeasible_points_do_not_cost_the_others_their_answers(device, A):
    upper = np.array([[1, 9, 9, 1]] * 4, float)
    lower = np.array([[0, 3, least, 0] for least in (2, 2 + 1e-9, 2, 5)])
    with pytest.warns(
        ConvergenceWarning, match=r"2 of 4 points are infeasible.*index \[1\].*rows 0, 2, 3 of"
    ) as caught:
        fit = gpuproj.solve_lsq(device(A), device(np.zeros(3)), constraints=(C, lower, upper))
    assert len(caught) == 1 and "converge" not in str(caught[0].message)
    assert host(fit.infeasible).tolist() == [False, True, False, True] == (~host(fit.converged)).tolist()
    assert_close(fit.x[::2], [[1, 1, 3]] * 2)
    assert all(np.isnan(host(field)[1::2]).all() for field in (fit.x, fit.distance, fit.objective, fit.multipliers))


@pytest.mark.parametrize(
    "terms",
    [
        {"constraints": ([1, 1], None, -1)},
        {"constraints": ([0, 0], 1e-30, None)},
        {"constraints": ([1, 1], 2, None), "total": 1},
        {"constraints": [([1, -1], 1, None), ([-1e9, 1e9], 0, None)], "bounds": FREE},
    ],
)
def test_what_may_conflict(device, terms):
    """Even along the direction in which b falls, an infeasible problem is not unbounded."""
    with pytest.warns(ConvergenceWarning, match="The problem is infeasible"):
        fit = gpuproj.solve_qp(np.zeros((2, 2)), [-1, -1], device=device.name, **terms)
    assert fit.infeasible and np.isnan(fit.y).all()


@pytest.mark.filterwarnings("ignore::gpuproj.ConvergenceWarning")
@pytest.mark.parametrize("n", [6, 12, 25])
def test_a_problem_that_is_feasible_only_far_away_is_not_marked(n):
    tenfold = np.eye(n) - 10 * np.eye(n, k=-1)
    fit = gpuproj.solve_lsq(np.eye(n), np.zeros(n), bounds=FREE, constraints=(tenfold, np.eye(n)[0], np.inf))
    assert not fit.infeasible and (fit.converged or n > 6)
    if fit.converged:
        assert_close(fit.x, 10.0 ** np.arange(n), 1e-7)


def test_an_unbounded_problem(device):
    Q, b = np.diag([1.0, 0, 0]), [0, -1, 0.5]
    with pytest.raises(ValueError, match="unbounded"):
        gpuproj.solve_qp(Q, b, constraints=([0, 1, -1], None, 1), device=device.name)
    assert_close(gpuproj.solve_qp(Q, b, constraints=([0, 1, -0.25], None, 1), device=device.name).x, [0, 1, 0])


def test_too_few_iterations(device, rng):
    A, rows = rng.standard_normal((9, 6)), rng.standard_normal((12, 6))
    with pytest.warns(ConvergenceWarning, match="may break the constraints.*larger max_iter"):
        fit = gpuproj.solve_lsq(A, 99 * A.sum(axis=1), constraints=(rows, -1, 1), max_iter=1, device=device.name)
    assert not (fit.converged or fit.infeasible) and fit.iterations <= 1 and fit.x.min() >= 0


def posed(lower, upper):
    """The point nearest to (1, 3) whose two coordinates differ by so much."""
    matrices = Matrices(
        DenseBlock(CPU, np.eye(2)), DenseBlock(CPU, np.array([[1.0, -1]])), np.ones((1, 2)), np.zeros((1, 1))
    )
    bounds, limits = (
        Region(CPU, np.zeros((1, 2)), np.full((1, 2), 9.0)),
        Region(CPU, np.array([[lower]]), np.array([[upper]])),
    )
    return Posed(matrices, -np.array([[1.0, 3]]), None, bounds, limits)


@pytest.mark.parametrize(
    ("x", "y", "is_right"),
    [
        ([2, 2], 1, True),
        ([2 - 1e-10, 2 + 1e-10], 1 - 1e-10, False),  # it breaks the limit
        ([2.25, 1.75], 1.25, False),  # it has a multiplier, but is not on the limit
        ([2.5, 1.5], 1.5, False),  # it is on the other limit
        ([2 + 1e-10, 2 + 1e-10], 1, False),  # it could be better
    ],
)
def test_the_judge_refuses_planted_wrong_answers(x, y, is_right):
    problem, judge = posed(0.0, 1.0), ConstrainedJudge(CPU, 1e-8, single=False)
    found = judge.measure(problem, np.array([x], float), np.array([[y]], float))
    assert (
        judge.submit(Standing.at_start(problem), np.arange(1), problem, found, judge.is_balanced(problem, found))
        == is_right
    )


@pytest.mark.parametrize(
    ("lower", "y", "is_proof"), [(10.0, 1, True), (9.0, 1, False), (10.0, -1, False), (10.0, 0, False)]
)
def test_the_judge_refuses_false_proofs(lower, y, is_proof):
    with CPU.active():
        assert conflicts(posed(lower, np.inf), np.array([[y]], float)) == is_proof


@pytest.mark.parametrize("huge", [1e14, 1e20])
def test_a_coefficient_on_a_huge_bound_hides_no_conflict(huge):
    constraints = [[0, 1, 1], [0, 1, 1]], [1, -np.inf], [np.inf, 0.999]
    with pytest.warns(gpuproj.ConvergenceWarning, match="infeasible"):
        result = gpuproj.solve_qp(np.diag([0.0, 1, 1]), [-1, 0, 0], bounds=(0, huge), constraints=constraints)
    assert result.infeasible
