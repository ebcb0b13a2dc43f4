"""What holds of every projection onto a cone."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import gpuproj
from bench import hard_problems
from tests.support import host

# On the others the coefficients are huge, and the point is known only to their rounding.
KINDS = ("gauss", "positive", "integer", "duplicate", "opposite", "zero", "dependent", "low-rank", "bumps", "decays")


@st.composite
def problems(draw):
    """Return A, three points of length one or zero, and a random generator."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    A = hard_problems.CONES[draw(st.sampled_from(KINDS))](draw(st.integers(1, 12)), draw(st.integers(1, 12)), rng)
    Z = np.array([hard_problems.point(draw(st.sampled_from(hard_problems.POINTS)), A, rng) for _ in range(3)])
    return A, Z / np.maximum(np.linalg.norm(Z, axis=1, keepdims=True), 1e-300), rng


methods = st.sampled_from(["auto", "newton"])


def nearest(device, A, Z, method, **options):
    return host(gpuproj.project(device(A), device(Z), method=method, **options).point)


def assert_same(first, second):
    np.testing.assert_allclose(first, second, rtol=0, atol=2e-8)


@given(problems(), methods)
def test_moreau(device, problem, method):
    A, Z, _ = problem
    result = gpuproj.project(device(A), device(Z), method=method)
    point, polar, x = host(result.point), host(result.polar), host(result.coefficients)
    assert (x >= 0).all()
    assert_same(point, x @ A.T)
    assert_same(point + polar, Z)
    assert (polar @ A <= 1e-8 * np.linalg.norm(A, axis=0)).all()
    assert_same((point * polar).sum(axis=1), 0)


@given(problems(), methods)
def test_idempotent(device, problem, method):
    A, Z, _ = problem
    once = nearest(device, A, Z, method)
    assert_same(nearest(device, A, once, method), once)


@given(problems(), methods)
def test_nonexpansive(device, problem, method):
    A, Z, _ = problem
    before, after = (np.linalg.norm(np.diff(points, axis=0), axis=1) for points in (Z, nearest(device, A, Z, method)))
    assert (after <= before + 2e-8).all()


@given(problems(), methods)
def test_rescaling_and_permuting_generators_changes_nothing(device, problem, method):
    A, Z, rng = problem
    other = rng.permutation(A * 10 ** rng.uniform(-9, 9, A.shape[1]), axis=1)
    assert_same(nearest(device, other, Z, method), nearest(device, A, Z, method))


@given(problems(), methods)
def test_batch_equals_loop(device, problem, method):
    A, Z, _ = problem
    assert_same(nearest(device, A, Z, method), [nearest(device, A, z, method) for z in Z])


@given(problems(), methods)
def test_warm_equals_cold(device, problem, method):
    A, Z, rng = problem
    assert_same(nearest(device, A, Z, method, x0=rng.standard_normal((3, A.shape[1]))), nearest(device, A, Z, method))
