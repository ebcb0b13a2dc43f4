"""The certificates apart from the solvers: they are handed answers whose error is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuproj._qp import _QP
from gpuproj.backends import CPU
from gpuproj.backends.state import PointAnswers, PointJob, PointMatrices
from gpuproj.engine import plan, small
from gpuproj.engine.observers import Observer
from gpuproj.engine.quadratic import Quadratic
from gpuproj.engine.stages import QUADRATIC, through_stages
from gpuproj.inputs.call import describe
from gpuproj.inputs.options import Options
from gpuproj.inputs.statement import KERNEL_TERMS, state
from gpuproj.problem import judge
from gpuproj.problem.answers import Found
from gpuproj.problem.batch import Batch
from gpuproj.problem.quadratic_batch import QuadraticBatch
from gpuproj.problem.terms import Terms

pytestmark = pytest.mark.kernels

TOL = 1e-8
ERRORS = (3e-8, 1e-6, 1e-3, 0.5)


@pytest.fixture(autouse=True)
def as_inside_a_call():
    with np.errstate(all="ignore"):
        yield


def planted(rng, m, n, height=None, group=2, distance=0.1):
    """Return unit generators, a unit point, its coefficients, and a direction in which x moves Ax by one.

    With a height, the direction is that of a group of generators that cancel but for so much. They are zero in x.
    """
    basis = np.linalg.qr(rng.standard_normal((m, n + 1)))[0]
    A, x = basis[:, :n] @ (np.eye(n) + rng.standard_normal((n, n)) / (4 * n**0.5)), rng.uniform(0.5, 1, n)
    direction = np.eye(n)[0]
    if height:
        A[:, 1:] -= np.outer(basis[:, 0], basis[:, 0] @ A[:, 1:])
        A[:, 0], direction = height * basis[:, 0] - A[:, 1:group].sum(axis=1), 1.0 * (np.arange(n) < group)
    lengths = np.linalg.norm(A, axis=0)
    A, x, direction = A / lengths, x * (direction == 0), direction * lengths
    x *= (1 - distance**2) ** 0.5 / np.linalg.norm(A @ x)
    return A, A @ x + distance * basis[:, n], x, direction / np.linalg.norm(A @ direction)


def passes_without_step(backend, A, z, x, bounds=(0, None)):
    problem = describe(A, z, Options(), statement=state(bounds))
    batch = Batch(problem, problem.generators.on(backend), problem.chunk(slice(0, 1), backend)[0])
    batch.operator.spectrum()
    batch.normalise()
    batch.submit(backend.xp.arange(1), batch.units.unit_coefficients(backend.asarray(x[None])))
    return bool(batch.converged[0])


def passes_after_step(A, z, x, face):
    """Try the witness that the best step on a face leads to."""
    rest, step = z - A @ x, np.zeros(len(x))
    gradient = -rest @ A
    step[face] = np.linalg.lstsq(A[:, face].T @ A[:, face], -gradient[face], rcond=None)[0]
    numbers = np.linalg.norm(rest), gradient + A.T @ (A @ step), np.linalg.norm(step), np.linalg.norm(A @ step)
    witness = judge.Step(*(np.array([number]) for number in numbers))
    return bool(judge.holds_after_step(CPU, judge.fit_rule(TOL), None, x[None], witness)[0])


def passes_in_kernel(backend, A, z, x):
    """It may take no pivot, so it can only judge the best fit on the face of x."""
    xp, (m, n), put = backend.xp, A.shape, backend.asarray
    nothing = xp.empty((0, 0))
    job = PointJob(put(A.T.copy()), xp.ones(n), nothing, put(A.T @ A), nothing, nothing, n, m, 0, True, False, False)
    answers = PointAnswers(
        put(x[None].copy()), nothing, nothing, *xp.empty((2, 1)), xp.zeros(1, "bool"), xp.empty(1, "int64")
    )
    terms, own = Terms.plain(backend).for_kernel(), PointMatrices(nothing, nothing, nothing)
    backend.active_set(job, judge.fit_rule(TOL), terms, own, put(z[None]), answers)
    return bool(answers.certified[0])


def verdicts(backend, A, z, x):
    by_steps = [passes_after_step(A, z, x, face) for face in (x > 0, x >= 0)]
    return [passes_without_step(backend, A, z, x), *by_steps, passes_in_kernel(backend, A, z, x)]


@pytest.mark.parametrize("distance", [0, 1e-5, 0.5])
def test_a_right_answer_passes(device, rng, distance):
    A, z, x, _ = planted(rng, 30, 12, distance=distance)
    x[0] = 0.3
    z = z + 0.3 * A[:, 0]
    assert passes_without_step(device.backend, A, z, x) and passes_in_kernel(device.backend, A, z, x)
    assert passes_after_step(A, z, x, x > 0) or not distance


@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize("distance", [0, 1e-5, 0.5])
def test_a_missing_generator_is_refused(device, rng, error, distance):
    A, z, x, direction = planted(rng, 30, 12, distance=distance)
    assert not any(verdicts(device.backend, A, z + error * A @ direction, x))


@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize("n", [12, 600])
def test_wrong_coefficients_on_the_right_face_are_refused(rng, error, n):
    A, z, x, _ = planted(rng, n + 20, n)
    x[1] += error
    assert not passes_without_step(CPU, A, z, x) and not passes_after_step(A, z, x, x > 0)


@pytest.mark.parametrize("error", ERRORS[:3])
@pytest.mark.parametrize("group", [2, 3, 5])
@pytest.mark.parametrize("height", [1e-5, 1e-8, 1e-11])
def test_generators_that_help_only_together_are_refused(device, rng, error, group, height):
    A, z, x, direction = planted(rng, 30, 12, height, group, distance=0)
    assert not any(verdicts(device.backend, A, z + error * A @ direction, x))


@pytest.mark.parametrize("n", [12, 600])
@pytest.mark.parametrize("length", [1e9, 1e14, 1e20, 1e100])
@pytest.mark.parametrize("sign", [0, -1], ids=["zero column", "opposite columns"])
def test_a_long_x_does_not_excuse_its_error(rng, n, length, sign):
    A, z, x, _ = planted(rng, n + 20, n)
    A, x = np.column_stack([A, sign * A[:, 1]]), np.append(x, length)
    x[1] += -sign * length + 1e-7
    assert not passes_without_step(CPU, A, z, x, (0, 2 * length)) and not passes_after_step(A, z, x, x > 0)


@pytest.mark.cpu
@given(st.integers(0, 2**32), st.floats(-14, -3), st.sampled_from([None, 1e-2, 1e-4]), st.sampled_from([1e-3, 0.5]))
def test_the_kernel_and_the_judge_agree(seed, digits, height, distance):
    """x lacks generators that would gain so much. Near the limit, the two may differ by their rounding."""
    A, z, x, direction = planted(np.random.default_rng(seed), 20, 8, height, distance=distance)
    z = z + 10**digits * A @ direction
    face = x > 0
    x[face] = np.linalg.lstsq(A[:, face], z, rcond=None)[0]
    rest = z - A @ x
    gain = np.linalg.norm(A @ np.linalg.lstsq(A, rest, rcond=None)[0]) / judge.fit_rule(TOL).max_miss
    if not 1 / 4 < gain < 4:
        assert passes_in_kernel(CPU, A, z, x) == passes_after_step(A, z, x, x >= 0) == (gain < 1)


def qp_passes(backend, Q, b, x, bounds=(0, None), total=None):
    """The solvers are used only to look for a ray."""
    problem = describe(Q, b, Options(), caller=_QP, statement=state(bounds, total))
    operator, chunk = problem.generators.on(backend), problem.chunk(slice(0, 1), backend)[0]
    x, stages = backend.asarray(np.array([x], float)), plan.choose(problem, operator).stages
    batch = QuadraticBatch(problem, operator, chunk)
    batch.normalise()
    batch.submit(backend.xp.arange(1), batch.units.unit_coefficients(x))
    planted_first = [Found(x, batch.converged, batch.iterations)]

    def solve(part):
        if planted_first:
            return planted_first.pop()
        return through_stages(QUADRATIC, problem, operator, part, stages, Observer(problem))

    return bool(Quadratic(problem, operator).answer(chunk, solve)[0].converged[0])


FLAT = np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 1]])


@pytest.mark.parametrize("error", [0, *ERRORS])
def test_a_qp_is_judged_in_the_norm_of_q(device, error):
    assert qp_passes(device.backend, FLAT, np.array([-1.0, 1, -2]), [1.5 + error, 0.5, 2]) == (error == 0)


@pytest.mark.parametrize(("slope", "x"), [(1, 3e14), (1, 1e17), (1, 1e40), (1e-6, 1e9), (1e-10, 1e5)])
@pytest.mark.parametrize("upper", [np.inf, 1e50])
def test_a_qp_that_has_stopped_on_a_flat_slope_is_refused(device, slope, x, upper):
    assert not qp_passes(device.backend, FLAT, np.array([-slope, -slope, -1]), [x, x, 1], (0, upper))


@pytest.mark.parametrize("share", [1e-6, 0.3, 1])
@pytest.mark.parametrize("curvature", [1, 1e9, 1e12, 1e30])
def test_a_total_that_is_spent_on_the_dearer_variable_is_refused(device, share, curvature):
    Q, x = np.diag([curvature, 0, 0]), 1e6 * np.array([0, share, 1 - share])
    assert not qp_passes(device.backend, Q, np.array([1.0, 2, 1]), x, total=1e6)


@pytest.mark.cpu
@given(st.integers(0, 2**32), st.integers(0, 20), st.booleans())
def test_the_judge_passes_whatever_qp_the_kernel_does(seed, digits, has_total):
    rng = np.random.default_rng(seed)
    A, b, upper = rng.integers(1, 4, (2, 5)) * rng.choice([-1.0, 1], (2, 5)), rng.standard_normal(5), 10.0**digits
    total = upper if has_total else None
    found = small.solve(A.T @ A, b, None, state((0, upper), total)[:KERNEL_TERMS], None, None, None, _QP)
    assert found is not None or digits > 1
    assert found is None or qp_passes(CPU, A.T @ A, b, found.coefficients, (0, upper), total)
