"""The kernels apply rules themselves, and must do so by the judge's tolerances."""

import numpy as np
import pytest

import gpuproj
from gpuproj._bench import workloads
from gpuproj.backends.state import Coefficients, PointAnswers, PointJob, PointMatrices, QRJob
from gpuproj.problem import judge
from gpuproj.problem.terms import Terms
from tests.support import assert_close, host, scipy_coefficients

pytestmark = pytest.mark.kernels

A, Z = workloads.make("gauss", 12, points=3)
A, Z = A / np.linalg.norm(A, axis=0), Z / np.linalg.norm(Z, axis=1, keepdims=True)


def pivot(device, rule, points=Z):
    xp, k = device.xp, len(points)
    nothing, terms = xp.empty((0, 0)), Terms.plain(device.backend).for_kernel()
    job = PointJob(
        device(A.T.copy()), xp.ones(12), nothing, device(A.T @ A), nothing, nothing, 12, 12, 1000, False, True, False
    )
    answers = PointAnswers(*xp.empty((3, k, 12)), *xp.empty((2, k)), xp.zeros(k, "bool"), xp.empty(k, "int64"))
    device.backend.active_set(job, rule, terms, PointMatrices(nothing, nothing, nothing), device(points), answers)
    return answers


@pytest.mark.parametrize(
    "stricter",
    [
        {"max_miss": 1e-30},
        {"max_rounding": 1e-30},
        {"max_drift": 1e-12},
        {"max_length": 1.0},
        {"max_single_length": 1.0},
    ],
    ids=lambda stricter: next(iter(stricter)),
)
def test_the_gram_kernel_certifies_by_the_rule_that_it_is_given(device, stricter):
    rule = judge.fit_rule(1e-3, single=True)
    answers = pivot(device, rule)
    assert answers.certified.all()
    assert_close(answers.x, scipy_coefficients(A, Z), 1e-6)
    assert not pivot(device, rule._replace(**stricter)).certified.any()


def test_the_gram_kernel_takes_its_tilt_from_the_rule(device):
    assert not pivot(device, judge.fit_rule(1e-3)._replace(tilt=100.0)).pivots.any()


def test_the_gram_kernel_answers_zero_and_declines_what_only_looks_like_it(device):
    answers = pivot(device, judge.fit_rule(1e-3), np.outer([0, 1e-200, np.nan], np.ones(12)))
    assert host(answers.certified).tolist() == [True, False, False]
    assert not answers.x.any() and not answers.image.any()


@pytest.mark.parametrize("noise", ["miss", "tilt", "height_noise"])
def test_the_qr_kernel_takes_its_noise_from_the_rule(device, noise):
    def solve(rule):
        xp = device.xp
        answers = Coefficients(xp.zeros((3, 12)), xp.empty(3, "bool"), xp.empty(3, "int64"))
        device.backend.qr_active_set(
            QRJob(device(A.T.copy()[None]), *xp.ones((3, 1, 12)), xp.ones(12), 1000),
            rule,
            Terms.plain(device.backend).for_kernel(),
            device(Z),
            answers,
        )
        return answers.x

    assert_close(solve(judge.qr_rule()), scipy_coefficients(A, Z))
    assert not solve(judge.qr_rule()._replace(**{noise: 100.0})).any()


def test_a_zero_point_does_not_disturb_its_batch(device):
    points = np.vstack([Z, np.zeros(12)])
    result = gpuproj.project(device(A), device(points), x0=np.ones(12))
    assert result.converged.all() and result.method == "active_set"
    assert_close(result.coefficients, scipy_coefficients(A, points))
