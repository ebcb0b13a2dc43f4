"""The benchmark scripts' logic. No test here looks at a time."""

import numpy as np
import pytest

from bench import experiment_2, stress
from bench.paper_runs import race
from gpuproj._bench import sweep, workloads
from tests.support import scipy_coefficients


def test_a_short_stress_run(device):
    problems = device.size(1500, 40)
    counts = stress.run(problems, 25, seed=1, device=device.name)
    assert counts["right"] >= problems and counts["wrong"] == counts["unconverged"] == 0


def test_the_stress_run_can_see_a_wrong_answer():
    A, z = workloads.make("gauss", 6)
    (x,) = scipy_coefficients(A, z)
    assert [stress.judge(A, z, answer) for answer in (x, x * (1 + 1e-6), x - 1e-30)] == ["right", "wrong", "wrong"]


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
