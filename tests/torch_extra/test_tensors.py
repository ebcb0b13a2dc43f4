"""Tensors in and out."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import torch

import gpuproj
import gpuproj.torch as gt
from gpuproj._check import surroundings, worker
from gpuproj._check.items import Target
from gpuproj.backends import CPU
from gpuproj.torch import _tensors
from tests.support import assert_close, scipy_coefficients

A, Z = np.random.default_rng(0).random((5, 3)), np.random.default_rng(1).standard_normal((4, 5))


def test_results_are_tensors_on_the_same_device(tensor):
    matrix, points = tensor(A), tensor(Z)
    found, fit, pooled = gt.project(matrix, points), gt.solve_lsq(matrix, points), gt.isotonic_regression(points[0])
    for field in (
        found.coefficients,
        fit.x,
        gt.solve_lsq(A, points, x0=fit).x,
        gt.project(matrix, Z, x0=found).coefficients,
    ):
        assert field.device == points.device and field.requires_grad
        assert_close(field.detach().cpu().numpy(), scipy_coefficients(A, Z))
    assert found.converged.dtype == torch.bool and found.converged.all() and not found.residual.requires_grad
    expected = scipy.optimize.isotonic_regression(Z[0])
    assert_close(pooled.x.detach().cpu().numpy(), expected.x)
    assert pooled.blocks.tolist() == expected.blocks.tolist()
    assert np.array_equal(matrix.detach().cpu(), A) and np.array_equal(points.detach().cpu(), Z)


def test_nothing_is_copied(tensor, monkeypatch):
    points, seen = tensor(Z), []

    def spy(z, **others):
        seen.extend([z, result := plain(z=z, **others)])
        return result

    plain = gpuproj._project.project
    monkeypatch.setattr("gpuproj._project.project", spy)
    point = gt.project(tensor(A), points).point
    addresses = [_tensors.from_array(array).data_ptr() for array in (seen[0], seen[1].point)]
    assert addresses == [points.data_ptr(), point.data_ptr()]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (torch.float32, torch.float32),
        (torch.bfloat16, torch.float32),
        (torch.float16, torch.float32),
        (torch.int64, torch.float64),
    ],
)
def test_types(given, expected):
    z = torch.tensor([2, -1]).to(given).requires_grad_(given.is_floating_point)
    point = gt.project(torch.eye(2, dtype=given), z).point
    assert point.dtype == expected and point.tolist() == [2, 0]
    if z.requires_grad:
        point.sum().backward()
        assert z.grad.dtype == given and z.grad.tolist() == [1, 0]


@pytest.mark.parametrize(("matrix", "points"), [((5, 3), (0, 5)), ((5, 0), (2, 5)), ((0, 3), (2, 0))])
def test_empty_problems(tensor, matrix, points):
    given = tensor(np.ones(matrix)), tensor(np.ones(points))
    (gt.project(*given).point.sum() + gt.isotonic_regression(given[1]).x.sum() * 0).backward()
    assert [(value.grad.shape, value.grad.any()) for value in given] == [(matrix, False), (points, False)]


def test_results_may_be_changed_in_place_and_inputs_may_be_views(tensor):
    points = tensor(Z[0]).expand(4, 5)
    gt.project(tensor(A.T).T, points).point.mul_(2).sum().backward()
    with torch.inference_mode():
        assert_close(gt.solve_lsq(A[::-1], points.flip(1)).x[0].cpu().numpy(), scipy_coefficients(A, Z[0])[0])


def test_inside_a_compiled_function(tensor):
    def loss(z):
        return gt.project(A, 2 * z).distance.sum()

    points = tensor(Z)
    gradients = [torch.autograd.grad(f(points), points)[0] for f in (loss, torch.compile(loss, backend="eager"))]
    assert torch.equal(*gradients)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"A": torch.tensor(A).to_sparse()}, TypeError, "A must be dense"),
        ({"A": scipy.sparse.csr_array(A)}, TypeError, "A must be dense"),
        ({"A": pd.DataFrame(A, list("abcde"))}, TypeError, "A has labels"),
        ({"A": None}, TypeError, "A must hold real numbers"),
        ({"z": torch.tensor(Z * 1j)}, TypeError, "z must hold real numbers"),
        ({"z": torch.tensor(Z.T)}, ValueError, "z looks transposed"),
        ({"weights": torch.ones(5, device="meta")}, ValueError, "z is on cpu, weights is on meta"),
        ({"A": A, "z": torch.ones(5, device="meta")}, ValueError, "z must be on the CPU or a CUDA device"),
        ({"bounds": (torch.ones(3), 0)}, ValueError, "lower above upper"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        gt.solve_lsq(**{"A": torch.tensor(A), "z": torch.tensor(Z), **arguments})


def test_a_failure_warns_at_the_caller_s_line():
    with pytest.warns(gpuproj.ConvergenceWarning) as caught:
        gt.project(torch.tensor(A), torch.tensor(abs(Z)), method="picard2", max_iter=1)
    assert caught[0].filename == __file__


PLAIN_CALLS = {
    "A": lambda needs: gpuproj.project(needs(A), Z).point,
    "z": lambda needs: gpuproj.Cone(A).project(needs(Z)).point,
    "x0": lambda needs: gpuproj.project(A, Z, x0=needs(np.ones(3))).point,
    "b": lambda needs: gpuproj.nnls(A, needs(Z[0]))[0],
    "Q": lambda needs: gpuproj.solve_qp(needs(A.T @ A), Z[0, :3]).x,
    "y": lambda needs: gpuproj.isotonic_regression(needs(Z)).x,
    "weights": lambda needs: gpuproj.solve_lsq(A, Z[0], weights=needs(np.ones(5))).x,
    "ridge": lambda needs: gpuproj.solve_lsq(A, Z[0], ridge=needs(0.5)).x,
    "total": lambda needs: gpuproj.solve_lsq(A, Z[0], total=needs(1.0)).x,
    r"bounds\[1\]": lambda needs: gpuproj.solve_lsq(A, Z[0], bounds=(0, needs(0.1))).x,
    "z holds": lambda needs: gpuproj.solve_lsq(A, list(needs(Z))).x,
}


@pytest.mark.parametrize("name", PLAIN_CALLS)
def test_the_plain_functions_point_here(name):
    call = PLAIN_CALLS[name]
    with pytest.raises(TypeError, match=f"^{name} .* gpuproj.torch"):
        call(lambda values: torch.tensor(np.array(values), requires_grad=True))
    with torch.no_grad():
        assert_close(call(lambda values: torch.tensor(np.array(values), requires_grad=True)), call(np.array))


def test_the_check_passes_on_tensors():
    target = Target(CPU, 1, is_rehearsal=True)
    (item,) = surroundings.items(target)
    assert worker.attempt(item, target, False).outcome == "passed"
