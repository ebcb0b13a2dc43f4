import base64
import os
import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse

import gpuproj
from gpuproj._bench import workloads
from gpuproj.engine import plan
from gpuproj.problem.generators import DenseGenerators
from tests.reference import by_enumeration
from tests.support import METHODS, assert_close, assert_right, host, matrix_free, scipy_coefficients


@pytest.mark.parametrize("method", METHODS)
def test_lemma_1_gives_the_generators_of_the_dual_and_polar(device, method):
    A, Z = workloads.make("gauss", 8, points=4)
    cone, inverse = gpuproj.Cone(device(A)), np.linalg.inv(A.T)
    turns = [(cone.dual(), inverse), (cone.polar(), -inverse), (cone.dual().polar(), -A), (cone.dual().dual(), A)]
    for turned, generators in turns:
        result = turned.project(device(Z), method=method)
        assert_right(result, generators, Z, 1e-7)
        assert_close(result.point, scipy_coefficients(generators, Z) @ generators.T)
        assert_close(result.distance, np.linalg.norm(host(result.polar), axis=1))
        assert_close(turned.project(device(Z), method=method, x0=result).point, result.point)


@pytest.mark.parametrize("shape", [(6, 6), (8, 3), (5, 7)])
def test_remark_3(device, rng, shape):
    A, Z = rng.standard_normal(shape), rng.standard_normal((4, shape[0]))
    dual = gpuproj.Cone(device(A)).dual().project(device(-Z))
    assert_close(Z + host(dual.point), scipy_coefficients(A, Z) @ A.T)
    np.testing.assert_allclose(host(dual.coefficients), host(dual.point) @ A, atol=1e-10)


@pytest.mark.parametrize("size", [1, 1e-170, 1e170])
def test_contains(device, size):
    cone = gpuproj.Cone(device(np.array([[1.0, 1], [0, 1], [0, 0]])))
    Z = size * np.array([[2, 1, 0], [1, 1, 0], [0, 0, 0], [1, 1 + 1e-6, 0], [2, 1, 1e-6], [-1, 0, 0]])
    assert host(cone.contains(device(Z))).tolist() == [True] * 3 + [False] * 3
    assert host(cone.contains(device(Z), tol=1e-3)).tolist() == [True] * 5 + [False]
    assert (
        cone.contains(device(Z[0])) and cone.polar().contains(device(Z[-1])) and not cone.dual().contains(device(Z[-1]))
    )


def test_factors_are_kept_between_calls(device, monkeypatch):
    A, Z = workloads.make("gauss", 20, points=2)
    cone = gpuproj.Cone(device(A))
    cone.project(device(Z[0]), method="picard2")
    for name in ("gram", "cholesky", "eigenvalues"):
        monkeypatch.setattr(device.backend, name, None)
    assert_right(cone.project(device(Z[1]), method="picard2"), A, Z[1])


@pytest.mark.parametrize("method", METHODS)
def test_later_changes_to_a_do_not_reach_the_cone(device, method):
    A, z = workloads.make("gauss", 10)
    mine = device(A.copy())
    cone = gpuproj.Cone(mine)
    mine[...] = 0
    assert_right(cone.project(device(z), method=method), A, z)


def test_pickling(device):
    A, z = workloads.make("gauss", 10)
    for cone in (gpuproj.Cone(device(A)), gpuproj.Cone(A, device.name).dual(), gpuproj.MonotoneCone(10, device.name)):
        expected = cone.project(z, method="picard2")
        assert_close(pickle.loads(pickle.dumps(cone)).project(z).point, expected.point)


STORED_IN_FORMAT_1 = """
gASVBwMAAAAAAACMDmdwdXByb2ouX2NvbmVzlIwEQ29uZZSTlCmBlH2UKIwGZm9ybWF0lEsBjAZtYXRyaXiUjBZudW1weS5fY29yZS5tdWx0aWFycmF5
lIwMX3JlY29uc3RydWN0lJOUjAVudW1weZSMB25kYXJyYXmUk5RLAIWUQwFilIeUUpQoSwFLAksChpRoCowFZHR5cGWUk5SMAmk4lImIh5RSlChLA4wB
PJROTk5K/////0r/////SwB0lGKJQyABAAAAAAAAAAEAAAAAAAAAAAAAAAAAAAABAAAAAAAAAJR0lGKMBXNoYXBllEsCSwKGlIwGZGV2aWNllE6MB25l
Z2F0ZWSUiIwHc3dhcHBlZJSIdWKMEWdwdXByb2ouX21vbm90b25llIwMTW9ub3RvbmVDb25llJOUKYGUfZQoaAVLAWgGTmgbSwNLA4aUaB1OaB6IaB+I
dWKMEGdwdXByb2ouX3Jlc3VsdHOUjApQcm9qZWN0aW9ulJOUKYGUTn2UKIwFcG9pbnSUaAloDEsAhZRoDoeUUpQoSwFLAoWUaBOMAmY4lImIh5RSlChL
A2gXTk5OSv////9K/////0sAdJRiiUMQAAAAAAAAAAAAAAAAAAAAQJR0lGKMBXBvbGFylGgJaAxLAIWUaA6HlFKUKEsBSwKFlGgyiUMQAAAAAAAA8L8A
AAAAAAAAAJR0lGKMDGNvZWZmaWNpZW50c5RoCWgMSwCFlGgOh5RSlChLAUsChZRoMolDEAAAAAAAAAAAAAAAAAAAAECUdJRijAhkaXN0YW5jZZRoB4wG
c2NhbGFylJOUaDJDCAAAAAAAAPA/lIaUUpSMCHJlc2lkdWFslGhGaDJDCAAAAAAAAAAAlIaUUpSMCWNvbnZlcmdlZJRoRmgTjAJiMZSJiIeUUpQoSwOM
AXyUTk5OSv////9K/////0sAdJRiQwEBlIaUUpSMCml0ZXJhdGlvbnOUaEZoFkMIAQAAAAAAAACUhpRSlIwGbWV0aG9klIwKYWN0aXZlX3NldJR1hpRi
h5Qu
"""


def test_pickles_of_format_1_still_open():
    dual, monotone, result = pickle.loads(base64.b64decode(STORED_IN_FORMAT_1))
    assert_close(dual.project([1, -3]).point, [2.0, -2.0])
    assert_close(monotone.project([1, 3, -1]).point, [2.0, 2.0, 0.0])
    assert_close(result.coefficients, [0.0, 2.0])


def test_one_cone_serves_several_threads(device):
    A, Z = workloads.make("gauss", device.size(120, 12), points=8)
    cone = gpuproj.Cone(device(A))
    with ThreadPoolExecutor(device.size(4, 1)) as pool:  # the emulator runs one kernel at a time
        results = list(pool.map(lambda method: cone.project(device(Z), method=method), METHODS * 2))
    for result in results:
        assert_right(result, A, Z)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_use_the_threads():
    script = """
import multiprocessing, numpy as np, gpuproj
A, Z = np.random.default_rng(0).random((2, 100, 100))
def solve(_): return gpuproj.project(A, Z).converged.all()
assert solve(0)
with multiprocessing.get_context("fork").Pool(2) as pool: assert all(pool.map(solve, range(2)))
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=200)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("m", "points", "method"), [(300, 20_000, "auto"), (2500, 1, plan.SCIPY_PIVOTS), (900, 200, "picard")]
)
def test_ctrl_c_stops_a_solve_and_leaves_the_cone_usable(m, points, method):
    script = f"""
import signal, numpy as np, gpuproj
from gpuproj._bench.workloads import make
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it as ignored
from dataclasses import replace
from gpuproj.engine import route
from gpuproj.inputs import call, options
def solve(cone, z): route.solve(replace(call.describe(cone._generators, z, options.Options()), method={method!r}))
A, Z = make("blur", {m}, points={points})
solve(gpuproj.Cone(np.eye(3)), np.ones((2, 3)))
cone = gpuproj.Cone(A)
try:
    print("started", flush=True)
    solve(cone, Z)
except KeyboardInterrupt:
    print("stopped", flush=True)
    assert np.allclose(cone.project(A[:, 5]).point, A[:, 5])
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout.readline() == "started\n"
        time.sleep(1)
        child.send_signal(signal.SIGINT)
        assert child.stdout.readline() == "stopped\n"
        assert child.wait(100) == 0


def test_auto_does_without_factors_that_would_not_fit(rng, monkeypatch):
    A, u = np.eye(2500) + rng.standard_normal((2500, 2500)) / 200, rng.standard_normal((160, 2500))
    monkeypatch.setattr(gpuproj.backends.CPU, "free_bytes", lambda: A.nbytes)
    result = gpuproj.project(A, u.clip(min=0) @ A.T)
    assert result.method == "picard"
    assert_close(result.coefficients, u.clip(min=0))


def test_work_that_cannot_fit_is_refused_with_its_size():
    wide = np.ones((2, 2_000_000))
    for method in ("newton", "picard2"):
        with pytest.raises(MemoryError, match=r"needs 64\.0 TB"):
            gpuproj.project(wide, [1.0, 2.0], method=method)
    assert_close(gpuproj.project(wide, [1.0, 2.0]).point, [1.5, 1.5])
    with pytest.raises(MemoryError, match=r"copy of A needs 8\.0 TB"):
        gpuproj.project(np.broadcast_to(1.0, (10**6, 10**6)), np.ones(10**6))
    with pytest.raises(MemoryError, match="The result needs"):
        gpuproj.project(np.eye(2), np.broadcast_to(1.0, (10**12, 2)))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, matrix_free])
def test_a_cone_from_inequalities(device, rng, form):
    C, z = rng.standard_normal((9, 6)) + 1, rng.standard_normal(6)
    result = gpuproj.Cone.from_inequalities(form(C), device.name).project(z)
    assert_close(result.point, z + scipy_coefficients(C.T, -z)[0] @ C)
    assert_close(result.coefficients, C @ result.point)
    with pytest.raises(ValueError, match=r"C\[0, 1\]"):
        gpuproj.Cone.from_inequalities([[1, np.nan]])


def test_a_cone_keeps_its_work_for_fits(device, rng, monkeypatch):
    A, Z, built = rng.standard_normal((9, 5)) * [1, 1, 0, 1, 1], rng.standard_normal((3, 9)), []
    cone, build = gpuproj.Cone(A, device.name), DenseGenerators._build
    monkeypatch.setattr(DenseGenerators, "_build", lambda *arguments: built.append(1) or build(*arguments))
    for terms in 2 * [{"total": 2}, {"upper": 0.1}, {}]:
        fit = gpuproj.solve_lsq(cone, Z, bounds=(0, terms.get("upper")), total=terms.get("total"))
        assert_close(fit.x @ A.T, [A @ by_enumeration(A.T @ A, -z @ A, **terms) for z in Z])
    assert len(built) == 1  # for a total, in which the zero generator counts
    assert_right(cone.project(Z), A, Z)


@pytest.mark.parametrize("cone", [gpuproj.Cone(np.eye(2)).dual(), gpuproj.MonotoneCone(2).dual()])
def test_a_cone_without_a_matrix_cannot_be_fitted_by(cone):
    with pytest.raises(TypeError, match="no matrix of generators"):
        gpuproj.solve_lsq(cone, [1, 2])
