"""Gradients, against finite differences and against formulas."""

from fractions import Fraction

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

import gpuproj.torch as gt
from gpuproj.torch import _face
from tests.support import assert_close

TOL = 1e-12  # finite differences magnify the solver's error


@pytest.mark.parametrize(
    ("matrix", "points"),
    [
        ((6, 4), (6,)),
        ((6, 4), (3, 6)),
        ((5, 5), (2, 2, 5)),
        ((3, 7), (4, 3)),
        ((3, 6, 4), (3, 6)),
        ((2, 1, 5, 3), (3, 5)),
    ],
)
@pytest.mark.parametrize("method", ["auto", "newton"])
def test_project(tensor, rng, matrix, points, method):
    is_unique = matrix[-2] >= matrix[-1]

    def outputs(A, z):
        found = gt.project(A, z, method=method, tol=TOL)
        return found.point, found.polar, found.distance, *[found.coefficients] * is_unique

    A = rng.standard_normal(matrix) if is_unique else rng.random(matrix)
    assert gradcheck(outputs, (tensor(A), tensor(rng.standard_normal(points))))


TERMS = {
    "plain": lambda rng: {},
    "weights": lambda rng: {"weights": rng.random(7) + 0.1},
    "weights for each": lambda rng: {"weights": rng.random((3, 7)) + 0.1},
    "ridge": lambda rng: {"ridge": 0.3},
    "penalties for each": lambda rng: {"ridge": rng.random(3) + 0.1, "l1": rng.random(3)},
    "bounds": lambda rng: {"lower": [-0.2, 0.1, -np.inf, -0.3], "upper": [0.2, 0.3, 0.1, np.inf]},
    "one bound for all": lambda rng: {"lower": -0.1, "upper": 0.25},
    "sum": lambda rng: {"total": 1.0},
    "sum of free ones": lambda rng: {"total": rng.random(3), "lower": -np.inf, "upper": np.inf},
    "all": lambda rng: {
        "lower": 0.1 * rng.random((3, 4)) + 0.01,
        "upper": 0.4 + 0.1 * rng.random(4),
        "total": 1 + 0.1 * rng.random(3),
        "weights": rng.random((3, 7)) + 0.1,
        "ridge": 0.2,
        "l1": 0.1,
    },
    "a penalty": lambda rng: {"ridge": 0.3, "penalty": rng.standard_normal((2, 4)), "weights": rng.random(7) + 0.1},
    "a diagonal for each": lambda rng: {"ridge": rng.random(3) + 0.1, "penalty": rng.random(4) + 0.1},
    "constraints": lambda rng: {
        "C": np.eye(3, 4) + rng.random((3, 4)) / 4,
        "low": 0.4 + 0.1 * rng.random((3, 3)),
        "high": 0.7,
    },
    "own rows and a sum": lambda rng: {
        "C": rng.standard_normal((3, 2, 4)),
        "low": [-0.3, -np.inf],
        "high": [0.3, 0.2],
        "total": 1.0,
        "lower": -2.0,
        "upper": 0.9,
    },
    "a path of penalties": lambda rng: {"ridge": [[0.1], [2.0]]},
}


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("matrix", [(7, 4), (3, 7, 4)], ids=["shared", "stack"])
def test_solve_lsq(tensor, rng, terms, matrix):
    given = {"A": rng.standard_normal(matrix), "z": rng.standard_normal((3, 7)), **TERMS[terms](rng)}

    def outputs(*values):
        named = dict(zip(given, values, strict=True))
        if "C" in named:
            named["constraints"] = tuple(named.pop(name) for name in ("C", "low", "high"))
        fit = gt.solve_lsq(bounds=(named.pop("lower", 0), named.pop("upper", None)), **named, tol=TOL)
        return fit.x, fit.distance, fit.objective

    assert gradcheck(outputs, tuple(map(tensor, given.values())))


@pytest.mark.parametrize("name", ["A", "z", *TERMS["all"](np.random.default_rng(0))])
def test_one_term_alone_needs_gradients(tensor, rng, name):
    given = {"A": rng.standard_normal((7, 4)), "z": rng.standard_normal((3, 7)), **TERMS["all"](rng)}

    def output(value):
        named = given | {name: value}
        return gt.solve_lsq(bounds=(named.pop("lower"), named.pop("upper")), **named, tol=TOL).x

    assert gradcheck(output, tensor(given[name]))


def test_a_sum_allows_one_more_generator_than_rows(tensor, rng):
    corners = tensor([[0.0, 1, 0], [0, 0, 1]] + 0.1 * rng.random((2, 3)))
    assert gradcheck(lambda A, z: gt.solve_lsq(A, z, total=1).x, (corners, tensor([0.3, 0.4])))


@pytest.mark.parametrize("huge", [1e20, np.finfo(float).max])
def test_bounds_that_stand_for_infinity_do_not_change_the_gradient(tensor, rng, huge):
    lower = tensor([-huge, -huge, 0, 0]).detach()
    for _ in range(10):
        A, z = tensor(rng.standard_normal((8, 4))), tensor(rng.standard_normal(8))
        assert gradcheck(lambda A, z: gt.solve_lsq(A, z, bounds=(lower, huge), total=1.0).x, (A, z))


def test_a_fixed_coefficient(tensor, rng):
    def outputs(A, z, fixed):
        return gt.solve_lsq(A, z, bounds=(torch.cat([fixed, fixed - 9]), torch.cat([fixed, fixed + 9]))).x

    assert gradcheck(outputs, (tensor(rng.random((6, 4))), tensor(rng.random((3, 6))), tensor([-2.0, 3])))


@pytest.mark.parametrize("nan_policy", ["omit", "propagate"])
def test_gaps(tensor, rng, nan_policy):
    gaps = np.zeros((3, 7))
    gaps[0, 2] = gaps[1] = np.nan
    kept = [0, 2] if nan_policy == "omit" else [2]

    def outputs(A, z, weights, ridge):
        fit = gt.solve_lsq(A, z + z.new_tensor(gaps), weights=weights, ridge=ridge, total=1, nan_policy=nan_policy)
        return fit.x.square()[kept], fit.distance[kept], fit.objective[kept]  # the square sends NaN back

    assert gradcheck(outputs, tuple(map(tensor, (rng.random((7, 3)), rng.random((3, 7)), rng.random(7) + 1, 0.1))))


@pytest.mark.parametrize(("shape", "of_weights"), [((9,), None), ((9,), (9,)), ((2, 3, 6), (6,)), ((3, 6), (3, 6))])
@pytest.mark.parametrize("increasing", [True, False])
def test_isotonic_regression(tensor, rng, shape, of_weights, increasing):
    given = [tensor(rng.standard_normal(shape))] + ([tensor(rng.random(of_weights) + 0.1)] if of_weights else [])
    assert gradcheck(lambda *given: gt.isotonic_regression(*given, increasing=increasing).x, given)


def gradient_of(output, wanted, seed=0):
    direction = output.new_tensor(np.random.default_rng(seed).standard_normal(output.shape))
    return direction.cpu().numpy(), torch.autograd.grad((output * direction).sum(), wanted)[0].cpu().numpy()


@pytest.mark.parametrize("method", ["auto", "picard2", "newton"])
def test_a_planted_face_of_a_large_problem(tensor, rng, monkeypatch, method):
    """The gradient of the point is the orthogonal projection onto the span of its face."""
    monkeypatch.setattr(_face, "_CHUNK_BYTES", dict.fromkeys(_face._CHUNK_BYTES, 1 << 21))
    A, is_free = rng.standard_normal((400, 300)), rng.random((5, 300)) < np.linspace(0.1, 0.6, 5)[:, None]
    sizes = rng.random((5, 300)) + 0.01
    z = tensor((sizes * is_free) @ A.T - (sizes * ~is_free) @ np.linalg.pinv(A))
    directions, found = gradient_of(gt.project(A, z, method=method).point, z)
    assert_close(
        found, [A[:, face] @ np.linalg.lstsq(A[:, face], g)[0] for face, g in zip(is_free, directions, strict=True)]
    )


def test_a_face_too_ill_conditioned_for_cholesky(tensor):
    A = np.array([[1, 1], [1, 1 + 2.0**-26], [1, 1 - 2.0**-26]])
    z = tensor(A @ [1, 1])
    (gradient,) = torch.autograd.grad(gt.project(A, z, tol=1e-14).point[1], z)
    assert_close(gradient.cpu().numpy(), np.array([Fraction(1, 3), Fraction(5, 6), Fraction(-1, 6)], float), 1e-6)


def test_repeated_generators_share_the_gradient(tensor):
    z = tensor([2.0, 1])
    found = gt.project([[1, 1, 0], [0, 0, 0]], z, x0=[1, 1, 0], method="newton")
    assert_close(torch.autograd.grad(found.point.sum(), z, retain_graph=True)[0].cpu().numpy(), [1, 0])
    assert_close(torch.autograd.grad(found.coefficients[:2].sum(), z)[0].cpu().numpy(), [1, 0])


def test_a_coefficient_that_just_touches_its_bound_stays_on_it(tensor):
    z = tensor([1.0, 0, -1])
    gt.project(np.eye(3), z).coefficients.sum().backward()
    assert z.grad.tolist() == [1, 0, 0]


def test_the_distance_of_a_point_on_the_cone_has_no_gradient(tensor, rng):
    A = tensor(rng.random((5, 3)))
    gt.project(A, A.detach() @ A.new_tensor([1, 2, 3])).distance.backward()
    assert not A.grad.any()


def test_float32_has_the_gradients_of_float64(tensor, rng):
    A, z = tensor(rng.standard_normal((30, 8))).float(), tensor(rng.standard_normal((50, 30))).float()
    single, double = (
        gt.solve_lsq(cast(A), cast(z), bounds=(0.1, 0.3), total=1.5).x for cast in (torch.clone, torch.Tensor.double)
    )
    assert single.dtype == torch.float32
    assert_close(gradient_of(single, A)[1], gradient_of(double, A)[1], 1e-5)


def test_a_second_derivative_is_refused(tensor, rng):
    A, z = tensor(rng.random((4, 3))), tensor(rng.random(4))
    for output in (gt.project(A, z).distance, gt.isotonic_regression(z, A[:, 0]).x.sum()):
        (first,) = torch.autograd.grad(output + z.square().sum(), z, create_graph=True)
        with pytest.raises(RuntimeError, match="second derivatives"):
            first.sum().backward()


def test_other_kinds_of_differentiation_are_refused(tensor):
    def loss(z):
        return gt.project(np.eye(2), z).distance

    z = tensor([1.0, -1]).detach()
    with pytest.raises(RuntimeError):
        torch.func.grad(loss)(z)
    with pytest.raises(NotImplementedError), torch.autograd.forward_ad.dual_level():
        loss(torch.autograd.forward_ad.make_dual(z, torch.ones_like(z)))


def test_a_list_of_constraints_with_a_repeated_equality(tensor, rng):
    def outputs(A, z, row, value, rows, most):
        constraints = [(row, value, value), (2 * row, 2 * value, 2 * value), (rows, None, most)]
        return gt.solve_lsq(A, z, bounds=(None, None), constraints=constraints, tol=TOL).x

    given = (
        rng.standard_normal((7, 4)),
        rng.standard_normal((3, 7)),
        rng.random(4),
        1.0,
        rng.standard_normal((2, 4)),
        0.0,
    )
    assert gradcheck(outputs, tuple(map(tensor, given)))


def test_an_infeasible_point_adds_nothing(tensor):
    z, upper = tensor(np.full((2, 2), 3.0)), tensor([[2.0], [-1.0]])
    with pytest.warns(UserWarning, match="infeasible"):
        fit = gt.solve_lsq(tensor(np.eye(2)), z, constraints=([1, 1], None, upper))
    fit.x[:, 0].sum().backward()
    assert_close(upper.grad.cpu(), [[0.5], [0]])
    assert_close(z.grad.cpu(), [[0.5, -0.5], [0, 0]])
