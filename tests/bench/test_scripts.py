"""The benchmark scripts' logic. No test here looks at a time."""

import numpy as np
import pytest

import gpuproj
from bench import (
    cliff_cases,
    cliff_rivals,
    cliffs,
    constrained_problems,
    exact_problems,
    experiment_2,
    extended,
    limits,
    references,
    stress,
    verdicts,
)
from bench.paper_runs import race
from gpuproj import backends
from gpuproj._bench import jobs, sweep, workloads
from gpuproj.backends.tuning import GPU_TUNING
from gpuproj.methods.picard import Picard
from gpuproj.methods.picard2 import Picard2
from tests.support import exact_coefficients, scipy_coefficients


@pytest.mark.parametrize(("size", "usual"), [("small", 1500), ("batch", 300), ("constrained", 400)])
def test_a_short_stress_run(device, monkeypatch, size, usual):
    monkeypatch.setattr(stress, "_LARGEST_SMALL", 25 if size == "small" else 40)
    problems = device.size(usual, 40)
    counts = stress.run(problems, size=size, seed=1, device=device.name)
    for kind in (kind for kind in stress.KINDS if ("constraints" in kind) == (size == "constrained")):
        assert counts[kind, "right"] >= 0.9 * counts[kind, "problems"] > 0
        assert counts[kind, "wrong"] == counts[kind, "unconverged"] == 0


def test_a_refinement_that_diverges_is_not_kept(monkeypatch):
    monkeypatch.setattr(stress, "_ROUNDED_KINDS", {"plain": 0.55, "weighted rows": 0.3, "semidefinite QP": 0.15})
    counts = stress.trial(264_818, size="small", seed=0)  # a face with a condition number near 1e16
    assert counts["weighted rows", "problems"] and not counts["weighted rows", "wrong"]


@pytest.mark.parametrize(
    "problem", [50_402, 172_216, 160_866, 50_276, 59_683, 147_376, 170_423, 227_594, 234_923, 236_874]
)
def test_problems_whose_coefficients_may_grow_very_long(problem):
    assert not {"wrong", "unconverged"} & {outcome for _, outcome in stress.trial(problem, size="small", seed=0)}


def test_a_faint_pull_of_a_dependent_generator_under_a_mild_weight():
    assert stress.trial(247_335, size="small", seed=0)["weighted rows", "right"] == 3


@pytest.mark.parametrize(("problem", "seed", "points"), [(228, 0, 3), (1348, 1224, 1)])
def test_light_rows_whose_share_of_z_is_far_smaller_than_their_share_of_a(problem, seed, points):
    assert stress.trial(problem, size="tall", seed=seed)["weighted rows", "right"] == points


@pytest.mark.parametrize(
    "problem",
    [
        pytest.param(62_004, id="generators that fade where z - Ax is long"),
        pytest.param(85_622, id="units of the generators that hide the weights"),
        pytest.param(189_269, id="light rows in which z is far shorter than its terms"),
    ],
)
def test_weighted_problems_that_need_each_row_judged_by_itself(monkeypatch, problem):
    monkeypatch.setattr(stress, "_ROUNDED_KINDS", {"weighted rows": 1.0})
    assert {outcome for _, outcome in stress.trial(problem, size="small", seed=100)} == {"problems", "right"}


@pytest.mark.parametrize(
    ("problem", "seed"),
    [
        pytest.param(55_721, 7, id="a generator that is a few roundings above the face"),
        pytest.param(148_186, 271_828, id="a weight that the units of the generators hide altogether"),
        pytest.param(368_921, 271_828, id="doubtful steps that would each allow a longer one"),
        pytest.param(4335, 314_159, id="a faint pull beside a total"),
        pytest.param(166_203, 161_803, id="generators that differ only in a light row"),
        pytest.param(910_031, 141_421, id="a faint pull beside l1"),
        pytest.param(395_347, 271_828, id="an exact fit with a long x"),
    ],
)
def test_weighted_problems_at_the_limit_of_rounding(problem, seed):
    assert not {"wrong", "unconverged"} & {outcome for _, outcome in stress.trial(problem, size="small", seed=seed)}


def test_the_stress_run_can_see_a_wrong_answer():
    A, z = workloads.make("gauss", 6)
    (x,) = scipy_coefficients(A, z)
    answers, expected = (x, x * (1 + 1e-6), x - 1e-30), ["right", "wrong", "wrong"]
    assert [verdicts.of_projection(A, z, np.ones(6), answer) for answer in answers] == expected
    assert [verdicts.of_qp(A, x, answer, {}) for answer in (x, x * (1 + 1e-5), x - 1e-30)] == expected


@pytest.mark.parametrize(
    ("problem", "seed"),
    [
        pytest.param(343, 3, id="a ray beside a run to a far limit"),
        pytest.param(243, 0, id="a flat direction that rounding tilts"),
        pytest.param(1289, 0, id="heavy rows in the dual form"),
        pytest.param(437, 1, id="a flat coefficient in wild units"),
        pytest.param(7721, 0, id="limits that stand for infinity"),
        pytest.param(783, 0, id="an x that has to be long"),
        pytest.param(5289, 41, id="first weights that are far too light"),
        pytest.param(29151, 918273, id="an x that is the rounding of zero"),
    ],
)
def test_constrained_problems_at_the_limit_of_rounding(problem, seed):
    assert not {"wrong", "unconverged"} & {
        outcome for _, outcome in stress.constrained_trial(problem, "constrained", seed)
    }


@pytest.mark.parametrize(("problem", "seed"), [(35127, 918273), (14232, 546372), (39348, 546372)])
def test_a_pull_that_the_weights_of_the_gaps_hide_is_not_certified(problem, seed):
    assert "wrong" not in {outcome for _, outcome in stress.constrained_trial(problem, "constrained", seed)}


def test_the_referee_for_constraints_can_see_a_wrong_answer():
    constraints, bounds, x = (
        (np.array([[1.0, -1]]), np.zeros(1), np.ones(1)),
        (np.zeros(2), np.full(2, 9.0)),
        np.full(2, 2.0),
    )
    fit = constrained_problems.Constrained(
        np.eye(2), np.array([1.0, 3]), bounds, constraints, None, x, False, "solvable"
    )
    answers = x, x + 1e-6, x + np.array([0, 1e-8])
    assert [constrained_problems.verdict(fit, answer) for answer in answers] == ["right", "wrong", "wrong"]
    assert constrained_problems.verdict(fit._replace(fate="infeasible"), x) == "wrong"


def test_the_exact_referees_can_see_a_wrong_answer():
    A, x = np.array([[1.0, -1, 0], [0, 0, 1]]), np.array([1.0, 0, 2])
    answers = x, x + np.array([5, 5, 0]), x + np.array([0, 0, 1e-7]), x + np.array([1e17, 1e17, 0])
    fit = exact_problems.ExactFit(A, A @ x, {}, x)
    assert [verdicts.of_exact_fit(fit, answer) for answer in answers] == ["right", "right", "wrong", "wrong"]
    multipliers = np.array([0.0, 1, 0])
    qp = exact_problems.ExactQP(A, multipliers - A.T @ A @ x, {}, x, multipliers)
    assert [verdicts.of_exact_qp(qp, answer) for answer in answers[:2]] == ["right", "wrong"]


def test_the_extended_referee_against_rational_arithmetic(rng):
    for _ in range(10):
        A, z = np.vander(rng.random(7), 5) * rng.choice([1, 1e10], (7, 1)), rng.standard_normal(7)
        np.testing.assert_array_equal(extended.nnls(A, z, rng.random(5)), exact_coefficients(A, z).astype(float))


def test_the_stress_run_can_see_an_answer_that_meets_only_the_heavy_row(rng):
    A, x, weights = np.vstack([rng.random((6, 3)), np.ones(3)]), np.array([0.5, 0.3, 0.2]), np.append(np.ones(6), 1e10)
    assert [verdicts.of_projection(A, A @ x, weights, answer) for answer in (x, np.eye(3)[0])] == ["right", "wrong"]


@pytest.mark.parametrize(
    ("make", "size"),
    [
        (jobs.relaxometry, 3),
        (jobs.relaxometry_by_voxel, 3),
        (jobs.diffusion, 3),
        (jobs.unmixing, 3),
        (jobs.factorisation, 3),
        (jobs.regression, 500),
        (jobs.stellar, 600),
        (jobs.orbits, 100),
        (jobs.spectrogram, 2),
        (jobs.deblurring, 12),
        (jobs.obstacle, 12),
    ],
)
def test_the_race_tells_a_right_answer_from_one_that_is_slightly_off(rng, make, size):
    job = make(rng, size)
    X = gpuproj.solve_qp(*job.qp).x[None] if job.qp else gpuproj.solve_lsq(job.A, job.Z, total=job.total).x
    right = references.solutions(job, X)
    assert references.error(job, X, right) <= 1e-8 < references.error(job, X * (1 + 1e-5), right)


@pytest.mark.parametrize("method", [Picard, Picard2])
def test_the_steps_that_are_timed_make_progress(method):
    step = limits.stepper(method, *workloads.make("paper", 20, points=1))
    levels = [step() for _ in range(4)]
    assert levels[-1] < levels[0] - 1


def test_table_1_reproduces():
    steps, _ = experiment_2.totals(100, 100, "cpu", np.random.default_rng(0))
    assert steps == pytest.approx(experiment_2.PUBLISHED[100], rel=0.15)


def test_the_paper_s_stopping_rule(device):
    # Picard on A = sqrt(1.1) I divides the error of a positive iterate by exactly ten at each step.
    u = np.ones(3)
    assert race(1.1**0.5 * np.eye(3), 1.1**0.5 * u, u, 1.5 * u, "picard", device.name, 1)[0] == [7, 10, 13]


@pytest.mark.parametrize(("speed_ups", "expected"), [((0.5, 2, 3), 20), ((2, 0.5, 3), 30), ((2, 2, 0.5), None)])
def test_the_crossover_is_where_the_gpu_stays_ahead(speed_ups, expected):
    series = {"device": "cuda:0", "points": 1, "method": "auto", "precision": "float64", "converged": True}
    rows = [series | {"m": m, "speed_up": gain} for m, gain in zip((10, 20, 30), speed_ups, strict=True)]
    assert [row["m"] for row in sweep.crossovers(rows)] == [expected]


@pytest.mark.parametrize("problem", [66, 165, 370])
def test_pivoting_does_not_start_from_an_iterate_that_has_gone_astray(monkeypatch, problem):
    """With a GPU's thresholds, these come to pivoting after steps that have run out to a bound of 1e12."""
    monkeypatch.setattr(backends.CPU, "tuning", GPU_TUNING)
    assert {outcome for _, outcome in stress.trial(problem, size="large", seed=73)} == {"problems", "right"}


def test_a_qp_that_moves_from_products_to_a_dense_copy_keeps_its_b():
    assert stress.trial(594, size="large", seed=0)["QP with bounds", "right"] == 1


@pytest.mark.parametrize("number", [4, 6, 11, 14, 25, 31, 37, 42, 53, 62])
def test_the_sweep_gives_a_rival_the_problem_that_gpuproj_solves(number):
    case = cliff_cases.draw(0, number)
    ours = cliffs.by_gpuproj(case)
    theirs = cliff_rivals.rivals_for(case)["DAQP"](case)
    assert cliffs.difference(case, theirs, ours) < 1e-5 < cliffs.difference(case, 1.1 * theirs, ours)
