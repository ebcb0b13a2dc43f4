"""Each method by itself, with nothing behind it to cover for a fault."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import gpuproj
from gpuproj._bench import workloads
from gpuproj.engine.driver import Driver
from gpuproj.engine.observers import Observer
from gpuproj.inputs import call
from gpuproj.inputs.options import Options
from gpuproj.methods.active_set import ActiveSet
from gpuproj.methods.base import Stage
from gpuproj.methods.interior_point import InteriorPoint
from gpuproj.methods.newton import IterativeNewton, Newton
from gpuproj.methods.newton_cg import NewtonCG
from gpuproj.methods.picard import Picard
from gpuproj.methods.picard2 import Picard2
from gpuproj.methods.qr import QRActiveSet
from gpuproj.problem.batch import Batch
from tests.support import assert_right, host, scipy_coefficients

PLANS = {
    "picard": [Stage(Picard)],
    "picard in float32": [Stage(partial(Picard, narrow=True))] * 4,
    "picard2": [Stage(partial(Picard2, first_review=16))],
    "newton": [Stage(Newton)] * 2,
    "iterative newton": [Stage(partial(IterativeNewton, products=1000))] * 3,
    "newton_cg": [Stage(NewtonCG)],
    "interior_point": [Stage(InteriorPoint, scout=True), *[Stage(Newton, limit=1)] * 2],
    "active_set": [Stage(ActiveSet)],
    "qr": [Stage(QRActiveSet)],
    "warm qr": [Stage(Picard, limit=5, scout=True), Stage(QRActiveSet)],
}
CASES = [(name, family) for name in PLANS for family in ("gauss", "uniform")]
CASES += [(name, family) for name in ("interior_point", "active_set", "qr") for family in ("cond6", "blur", "wide")]


@pytest.mark.parametrize(("name", "family"), CASES)
def test_a_method_solves_by_itself(device, monkeypatch, name, family):
    device.tune(monkeypatch, warm_qr_generators=0 if name == "warm qr" else 1000)
    A, Z = workloads.make(family, 37, points=2)
    Z /= np.linalg.norm(Z, axis=1, keepdims=True)
    problem = call.describe(device(A), device(Z), Options())
    operator = problem.generators.on(device.backend)
    operator.spectrum()
    with device.backend.active():
        batch = Batch(problem, operator, problem.chunk(slice(0, 2), device.backend)[0])
        Driver(batch, Observer(problem)).run(PLANS[name])
    assert batch.converged.all()
    for row in zip(Z, host(batch.x * operator.scale), scipy_coefficients(A, Z), strict=True):
        assert workloads.error(A, *row) <= 1e-8


@pytest.mark.parametrize("method", ["picard", "picard2"])
@pytest.mark.parametrize("family", ["gauss", "uniform", "degenerate", "wide"])
def test_picard_methods_converge_beyond_the_paper_s_assumptions(device, method, family):
    A, z = workloads.make(family, 20)
    assert_right(gpuproj.project(device(100 * A), device(z), method=method), 100 * A, z)


@pytest.mark.parametrize(("family", "most"), [("paper", 12), ("gauss", 120), ("cond3", 1000)])
def test_picard2_finds_a_good_shift(family, most):
    assert gpuproj.project(*workloads.make(family, 100), method="picard2").iterations <= most


@pytest.mark.parametrize(
    ("family", "m", "points", "expected"),
    [
        ("gauss", 20, 1, "active_set"),
        ("paper", 600, 1, "picard"),
        ("uniform", 600, 1, "picard+newton"),
        ("paper", 128, 200, "picard2"),
        ("gauss", 128, 200, "picard2+newton"),
    ],
)
def test_auto_chooses_and_hands_over(device, family, m, points, expected):
    A, Z = workloads.make(family, m, points=points)
    result = gpuproj.project(device(A), device(Z))
    assert result.method == expected
    assert_right(result, A, Z, sample=2)


def test_methods_do_not_know_their_backend():
    sources = list(Path(gpuproj.methods.__file__).parent.glob("*.py"))
    assert len(sources) > 5
    for source in sources:
        assert not re.search(r"(import|from) (numpy|cupy|scipy|numba)|backend\.name", source.read_text()), source


@pytest.mark.parametrize("family", ["gauss", "uniform", "cond6", "blur"])
def test_the_determinant_tells_the_typical_eigenvalue(device, family):
    A, z = workloads.make(family, 100)
    unit = A / np.linalg.norm(A, axis=0)
    expected = np.exp(np.log(np.linalg.eigvalsh(unit.T @ unit).clip(min=1e-3)).mean())
    operator = call.describe(device(A), device(z), Options()).generators.on(device.backend)
    assert expected <= operator.typical_eigenvalue() <= 1.2 * expected
