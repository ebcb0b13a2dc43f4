"""The compiled steps against their plain NumPy definitions, and those against the paper's equations."""

import numpy as np
import pytest

from gpuproj.backends import equations
from gpuproj.backends.state import Box, NewtonState, Picard2State, PicardState
from tests.support import assert_close, host

pytestmark = pytest.mark.kernels

# These are awkward for a GPU: part of a warp, several tiles, and more points than a grid's second dimension holds.
shapes = pytest.mark.parametrize("shape", [(1, 1), (3, 33), (2, 257), (2, 3077), (66_000, 2)])
precisions = pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-13), ("float32", 1e-5)])


@pytest.fixture(params=[False, True], ids=["x >= 0", "box"])
def boxes(request, device, rng, shape):
    """Return the same bounds on the host and on the device. Some are infinite, and some equal."""
    if not request.param:
        return None, None
    lower, upper = rng.choice([-np.inf, -0.5, 0.25], shape), rng.choice([0.25, 1, np.inf], shape)
    return Box(lower, upper), Box(device(lower), device(upper))


def on_device(device, state):
    arrays = (device(array.copy()) for array in state[:-1])
    return type(state)(*arrays, device.backend.new_gap(*state[0].shape))


def assert_same_state(actual, expected, tol):
    for name in expected._fields[:-1]:
        assert_close(getattr(actual, name) * 1.0, getattr(expected, name) * 1.0, tol)
    assert_close(actual.gap.sum(axis=1), expected.gap[:, 0], tol)


@shapes
@precisions
@pytest.mark.parametrize("tuned", [False, True])
def test_picard_step(device, rng, boxes, shape, dtype, tol, tuned):
    x, gradient, scale = rng.standard_normal(shape).clip(min=0), rng.standard_normal(shape), rng.uniform(1, 2, shape[1])
    x = x.clip(*boxes[0] or (0, None))
    control = rng.uniform(0.1, 2, (shape[0], 3))
    step = (x - control[:, :1] * gradient).clip(*boxes[0] or (0, None)) - x
    # Over the large batch these curvatures are gentle, steep, uneven, negative and almost zero.
    steepness = rng.choice([1, 9, -1, 1e-14], (shape[0], 1), p=[0.4, 0.4, 0.1, 0.1]) * 10 ** rng.uniform(-1, 1, shape)
    curvature = (step * steepness).astype(dtype)
    expected = PicardState(x, gradient, np.zeros(shape, dtype), curvature, control, np.zeros((shape[0], 1)))
    state = on_device(device, expected)
    device.backend.prepare_picard_step(state, device(scale), tuned, boxes[1])()
    equations.picard_step(expected, scale, tuned, boxes[0])
    assert_same_state(state, expected, tol)
    np.testing.assert_allclose(host(state.control), expected.control, rtol=1e-9, atol=1e-12)


@shapes
@precisions
def test_picard2_step(device, rng, boxes, shape, dtype, tol):
    expected = Picard2State(
        *rng.standard_normal((3, *shape)), rng.standard_normal(shape, dtype), np.zeros((shape[0], 1))
    )
    state = on_device(device, expected)
    device.backend.prepare_picard2_step(state, 0.5, 0.9, boxes[1])(state.rhs)
    equations.picard2_step(expected, expected.rhs, 0.5, 0.9, boxes[0])
    assert_same_state(state, expected, tol)


@shapes
@precisions
def test_newton_step_and_residual(device, rng, boxes, shape, dtype, tol):
    (x, gradient), slack = rng.standard_normal((2, *shape)).astype(dtype), rng.random((shape[0], 2)).astype(dtype)
    slack[1::5] = np.nan
    expected = NewtonState(
        (rng.random(shape) < 0.5) | (boxes[0] is not None and np.isinf(boxes[0]).all(axis=0)),
        np.zeros_like(x),
        np.zeros((shape[0], 1)),
    )
    state = on_device(device, expected)
    device.backend.newton_step(state, device(x), device(gradient), device(slack), boxes[1])
    equations.newton_step(expected, x, gradient, slack, boxes[0])
    assert_same_state(state, expected, 0)
    assert_close(
        device.backend.kkt_residual(device(x), device(gradient), boxes[1]),
        equations.kkt_residual(x, gradient, boxes[0]),
        tol,
    )


def test_tally(device):
    gap, aim = np.array([[1e-4], [1e-20], [np.nan], [1e-8]]), np.full(4, 1e-9)
    for done, finished, level in (device.backend.tally(device(gap), device(aim)), equations.tally(gap, aim)):
        assert (host(done).tolist(), finished, level) == ([False, True, True, False], 2, pytest.approx(-3))


@pytest.fixture
def problem(rng):
    """Return G, and rows of b and of the iterate u."""
    A = rng.standard_normal((9, 6))
    return A.T @ A, *rng.standard_normal((2, 4, 6))


def test_picard_step_is_equation_8(problem):
    (G, b, u), eye = problem, np.eye(6)
    first = b - u.clip(min=0) @ (G - eye)
    second = b - first.clip(min=0) @ (G - eye)
    x, step = u.clip(min=0), first.clip(min=0) - u.clip(min=0)
    state = PicardState(x, x @ G - b, step.copy(), step @ G, np.ones((4, 3)), np.zeros((4, 1)))
    equations.picard_step(state, np.ones(6), tuned=False)
    assert_close(state.x, first.clip(min=0), 1e-13)
    assert_close(state.x - state.gradient, second, 1e-13)
    assert_close(state.x + state.direction, second.clip(min=0), 1e-13)


@pytest.mark.parametrize("reach", [0, 1])
def test_picard2_step_is_equation_13_from_any_anchor(problem, rng, reach):
    (G, b, u), eye = problem, np.eye(6)
    anchor = reach * rng.random(u.shape)
    state = Picard2State(u.copy(), anchor, anchor @ G - b, abs(u) + b - anchor @ (G + eye), np.zeros((4, 1)))
    for _ in range(2):
        u = np.linalg.solve(G + eye, (2 * b - abs(u) @ (G - eye)).T).T
        equations.picard2_step(state, np.linalg.solve(G + eye, state.rhs.T).T, 1.0, 1.0)
        assert_close(state.u, u, 1e-13)


def test_newton_step_is_equation_18(problem):
    (G, b, u), eye = problem, np.eye(6)
    state, x = NewtonState(u > 0, np.empty_like(u), np.zeros((4, 1))), np.zeros_like(u)
    for i, face in enumerate(state.face):
        x[i, face] = np.linalg.solve(G[face][:, face], b[i, face])
        u[i] = np.linalg.solve((G - eye) * face + eye, b[i])
    equations.newton_step(state, x, x @ G - b, np.zeros((4, 2)))
    assert_close(state.u, u, 1e-13)
    assert np.array_equal(state.face, u > 0)
