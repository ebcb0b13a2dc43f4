"""The plan for large dense cones. Slow speeds make a small cone stand for a large one."""

import numpy as np
import pytest

import gpuproj
from gpuproj._bench import workloads
from gpuproj.backends.speeds import CPU_SPEEDS, GPU_SPEEDS
from gpuproj.engine.pace import Pace
from gpuproj.methods import picard
from gpuproj.operators.costs import GRAM, LONG_RUN, NARROW_GRAM, NARROW_MATRIX, Costs, Form
from gpuproj.operators.dense import DenseOperator
from tests.support import CARDS, assert_close, assert_meets_kkt, assert_right, host

N = 520
SLOW_FLOAT64 = {"bandwidth": 1e10, "single_rate": 1e10, "double_rate": 1e8, "least_step_seconds": 0.0}


@pytest.fixture
def grams(device, monkeypatch):
    """Return the types in which G is formed."""
    device.pretend(monkeypatch, **SLOW_FLOAT64)
    formed, gram = [], device.backend.gram
    monkeypatch.setattr(device.backend, "gram", lambda A, dtype, scale: formed.append(dtype) or gram(A, dtype, scale))
    return formed


@pytest.mark.parametrize(
    ("family", "method"), [("gauss", "picard2"), ("degenerate", "picard2"), ("uniform", "picard2+newton")]
)
def test_a_batch_reaches_float64_by_float32_solves(device, grams, family, method):
    A, Z = workloads.make(family, N, points=33)
    result = gpuproj.project(device(A), device(Z))
    assert_right(result, A, Z, sample=2)
    assert_meets_kkt(result, A, Z, 1e-8 if family == "degenerate" else 1e-13)
    assert result.method == method and grams[0] == "float32"
    assert len(grams) == 1 or "newton" in method


@pytest.mark.cpu
@pytest.mark.parametrize(
    "terms", [{"bounds": (-0.2, 0.5)}, {"total": 30}, {"l1": 0.1}, {"bounds": (0, 0.2), "total": 30}]
)
@pytest.mark.parametrize("is_quadratic", [False, True])
def test_such_a_batch_keeps_to_its_terms(device, grams, terms, is_quadratic):
    A, Z = workloads.make("gauss", N, points=33)
    expected = gpuproj.solve_lsq(A, Z[:2], method="newton", **terms).x
    others = {name: value for name, value in terms.items() if name != "l1"}
    found = (
        gpuproj.solve_qp(A.T @ A, terms.get("l1", 0) - Z @ A, **others)
        if is_quadratic
        else gpuproj.solve_lsq(A, Z, **terms)
    )
    assert found.converged.all() and found.method.startswith("picard2")
    assert_close(found.x[:2], expected)


@pytest.mark.parametrize(
    ("family", "formed"), [("uniform", ["float32"]), ("cond3", ["float32"]), ("cond9", ["float32", "float64"])]
)
def test_newton_factors_in_float32_where_the_conditioning_allows(device, monkeypatch, grams, family, formed):
    device.tune(monkeypatch, one_by_one_generators=0, interior_point_generators=0)
    A, z = workloads.make(family, device.size(N, 150))
    assert_right(gpuproj.project(device(A), device(z), method="newton"), A, z)
    assert grams == formed


@pytest.mark.parametrize("margin", [picard._MARGIN, 0])
@pytest.mark.parametrize("order", "CF")
def test_picard_ends_on_the_generators_near_the_face(device, monkeypatch, margin, order):
    """With no margin it leaves out some that it needs."""
    device.pretend(monkeypatch, double_rate=1.0, single_rate=1.0, least_step_seconds=0.0, look_seconds=0.0)
    monkeypatch.setattr(picard, "_MARGIN", margin)
    monkeypatch.setattr("gpuproj.engine.recipes._SHOWS_THE_FACE", 1e-3 if margin else 0.03)
    widths, take = [], device.backend.take_columns
    monkeypatch.setattr(device.backend, "take_columns", lambda A, index: widths.append(len(index)) or take(A, index))
    A, z = workloads.make("gauss", N)
    A = np.asarray(A[: device.size(N, 500)], order=order)
    result = gpuproj.project(device(A), device(z[: len(A)]))
    assert_right(result, A, z[: len(A)])
    assert result.method == "picard" and widths and max(widths) < 0.6 * N


def test_there_is_no_float32_copy_without_room(device, monkeypatch):
    monkeypatch.setattr(device.backend, "has_room", lambda size: False)
    operator = DenseOperator(device.backend, device(np.eye(3)))
    assert operator.forms(narrow=True) == [Form(False, "float64")]


def test_columns_are_taken(device, rng):
    A, index = rng.random((900, 700), "float32"), np.flatnonzero(rng.random(700) < 0.5)
    assert np.array_equal(host(device.backend.take_columns(device(A), device(index))), A[:, index])


def pace_of(speeds, n, points):
    """Return that for a float64 cone which is never made."""
    operator = DenseOperator(gpuproj.backends.CPU, np.eye(2))
    operator.costs = lambda _: Costs(speeds, n, n, points, frozenset({Form(False, "float64")}))
    operator.forms = lambda narrow: [Form(False, "float64"), GRAM, NARROW_MATRIX, NARROW_GRAM]
    return Pace(operator, points)


@pytest.mark.parametrize("n", [10_000, 40_000, 80_000])
def test_precision_follows_the_card(n):
    data_centre, consumer = (GPU_SPEEDS._replace(**card) for card in CARDS.values())
    assert [pace_of(card, n, 1).newton_dtype() for card in (data_centre, consumer)] == ["float64", "float32"]
    assert pace_of(consumer, n, 1).picard_form(LONG_RUN) == NARROW_MATRIX
    assert pace_of(consumer, n, 1000).picard_form(LONG_RUN) == NARROW_GRAM
    assert pace_of(consumer, n, 1000).picard2_dtype() == "float32"


def test_picard_s_patience_follows_the_cost_of_its_steps():
    on_cpu, on_gpu = (pace_of(speeds, 40_000, 1).picard_patience() for speeds in (CPU_SPEEDS, GPU_SPEEDS))
    assert 20 < on_gpu < 150 < on_cpu
