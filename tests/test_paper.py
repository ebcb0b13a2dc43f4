from itertools import islice

import numpy as np
import pytest

import gpuproj
from gpuproj import paper
from gpuproj._bench import workloads
from tests.support import assert_close, host

CYCLING = np.array([[0.0, -3, -2], [1, -1, -1], [3, -1, -2]]), np.array([0.0, 0, 2])


def bidiagonal(m):
    return np.eye(m) - np.eye(m, k=-1)


def printed_step(A, z, method, x):
    G, eye = A.T @ A, np.eye(len(x))
    if method == "picard":
        return -(G - eye) @ x.clip(min=0) + A.T @ z
    if method == "picard2":
        return np.linalg.solve(G + eye, -(G - eye) @ abs(x) + 2 * A.T @ z)
    return np.linalg.solve((G - eye) * (x > 0) + eye, A.T @ z)


@pytest.mark.parametrize("method", ["picard", "picard2", "newton"])
@pytest.mark.parametrize("kind", ["paper", "gauss", "bidiagonal"])
def test_the_sequences_are_the_printed_ones(device, rng, method, kind):
    A = bidiagonal(11) if kind == "bidiagonal" else workloads.make(kind, 11)[0]
    Z, X = rng.standard_normal((2, 3, 11))
    given = gpuproj.MonotoneCone(11).dual() if kind == "bidiagonal" else device(A)
    for found in list(islice(paper.iterates(given, device(Z), method, device(X)), 6)):
        X = np.array([printed_step(A, z, method, x) for z, x in zip(Z, X, strict=True)])
        assert_close(found, X, 1e-9)


@pytest.mark.parametrize(("method", "family"), [("picard", "paper"), ("picard2", "paper"), ("picard2", "uniform")])
def test_theorems_3_and_4_hold_at_every_step(device, rng, method, family):
    A = workloads.make(family, 12)[0]
    u, previous = rng.standard_normal((2, 12))
    z = A @ u.clip(min=0) + np.linalg.solve(A.T, u.clip(max=0))
    G, factor = A.T @ A, paper.contraction_factor(device(A), method)
    operator = G - np.eye(12) if method == "picard" else np.linalg.solve(G + np.eye(12), G - np.eye(12))
    assert factor == pytest.approx(np.linalg.norm(operator, 2))
    for x in map(host, islice(paper.iterates(device(A), device(z), method, previous), 25)):
        error = np.linalg.norm(u - x) - 1e-12
        assert error <= paper.error_bound(factor, x, previous)
        assert error <= paper.rate_bound(factor, np.linalg.norm(u - previous))
        previous = x


def test_the_bounds_are_the_printed_ones():
    assert paper.error_bound(0.2, [3, 4], [0, 0]) == pytest.approx(1.25)
    assert paper.rate_bound(0.5, 8, 3) == 1
    with pytest.raises(ValueError, match="factor must be in"):
        paper.error_bound(3, [1], [0])


def test_the_printed_newton_method_cycles_but_ours_does_not(device):
    A, z = map(device, CYCLING)
    with pytest.warns(gpuproj.ConvergenceWarning, match="< 1/3"):
        sequence = [host(x) for x in islice(paper.iterates(A, z, "newton"), 30)]
    assert np.linalg.norm(sequence[-1] - sequence[-2]) > 0.1
    assert any(np.allclose(sequence[-1], earlier) for earlier in sequence[-6:-1])
    assert_close(gpuproj.project(A, z, method="newton").coefficients, np.array([29, 2, 0]) / 47, 1e-13)


@pytest.mark.parametrize(
    ("A", "steps"), [(2 * np.eye(2), 12), ([[30, -20], [-20, 30]], 4), ([[1.2, -1], [-1, 1.2]], 15)], ids=str
)
def test_picard_warns_once_when_it_cycles_or_runs_away(device, A, steps):
    sequence = paper.iterates(device(np.array(A, float)), device(np.array([[0, 0], [1.0, 0.2]])), "picard")
    with pytest.warns(gpuproj.ConvergenceWarning, match=r"assumes that \|A'A - I\| < 1,") as caught:
        list(islice(sequence, steps))
    assert len(caught) == 1 and len(list(islice(sequence, 20))) == 20


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("method", "A"),
    [
        ("picard", np.diag([0.05, 1.41])),
        ("picard", np.diag([1, 5.0])),  # outside the assumption, but the long generator is never used
        ("picard2", np.diag([1e-3, 1e3])),
        ("newton", np.array([[1, 1], [0, 1e-4]])),
    ],
)
def test_a_sequence_that_converges_gives_no_warning(method, A):
    *_, before, last = islice(paper.iterates(A, [1, -1], method), 300)
    assert_close(last, printed_step(A, np.array([1, -1]), method, before))


@pytest.mark.parametrize("m", [1, 2, 7, 800, 2000])
def test_the_monotone_cone_s_matrices(m):
    A, eye = bidiagonal(m), np.eye(m)
    R, S = paper.monotone_matrices(m)
    assert_close((A.T @ A + eye) @ R, A.T @ A - eye, 1e-13)
    assert_close((A.T @ A + eye) @ S, A.T, 1e-13)
    assert_close(paper.monotone_eigenvalues(m), np.linalg.eigvalsh(A.T @ A)[::-1], 1e-13)
    if m < 10:
        factor = paper.contraction_factor(gpuproj.MonotoneCone(m).dual(), "picard2")
        assert factor == pytest.approx(np.linalg.norm(R, 2), abs=1e-14)


def test_bad_input_is_reported_before_the_first_step():
    with pytest.raises(ValueError, match="method must be one of"):
        paper.iterates(*CYCLING, "auto")
    with pytest.raises(ValueError, match="z contains NaN"):
        paper.iterates(CYCLING[0], [1, np.nan, 0], "picard")
