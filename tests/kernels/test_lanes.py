"""The CPU's start from one inverse of G must give the answer of the pivots that it saves."""

import numpy as np
import pytest

import gpuproj
from bench import hard_problems, verdicts
from gpuproj.backends import CPU
from tests.support import assert_close, assert_right, scipy_coefficients


@pytest.fixture(autouse=True)
def for_any_batch(monkeypatch):
    monkeypatch.setattr(CPU, "tuning", CPU.tuning._replace(inverse_points=0))


@pytest.mark.parametrize("cone", hard_problems.CONES)
def test_plain_cones(rng, cone):
    A = hard_problems.CONES[cone](30, 5, rng)
    Z = np.array([hard_problems.point(name, A, rng) for name in hard_problems.POINTS * 3])
    result = gpuproj.project(A, Z)
    assert result.converged.all()
    assert_close(result.point + result.polar, Z)
    for z, x in zip(Z, result.coefficients, strict=True):
        assert verdicts.of_projection(A, z, np.ones(30), x) != verdicts.WRONG


def test_pivots_are_counted_from_the_start_that_was_given(rng):
    A, Z = rng.standard_normal((200, 5)), rng.standard_normal((40, 200))
    X = scipy_coefficients(A, Z)
    from_the_face, from_elsewhere = (gpuproj.project(A, Z, x0=start) for start in (2 * X, 1.0 * (X == 0)))
    assert_right(from_the_face, A, Z)
    assert_right(from_elsewhere, A, Z)
    assert not from_the_face.iterations.any() and from_elsewhere.iterations.all()


def test_it_keeps_to_max_iter(rng):
    A = rng.standard_normal((30, 5))
    with pytest.warns(gpuproj.ConvergenceWarning):
        result = gpuproj.project(A, rng.random((40, 5)) @ A.T, max_iter=2)
    assert (result.iterations <= 2).all()
