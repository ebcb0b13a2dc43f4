"""What goes on inside the kernels, by hostcuda's counters."""

import numpy as np
import pytest
import scipy.optimize

import gpuproj
from gpuproj._bench import workloads
from tests.support import assert_close, assert_right, hostcuda

pytestmark = [pytest.mark.cuda, pytest.mark.emulated]


def test_no_thread_walks_along_a_long_block(device, rng):
    def longest_thread(y):
        with hostcuda().count() as counts:
            fit = gpuproj.isotonic_regression(device(y)).x
        assert_close(fit, scipy.optimize.isotonic_regression(y).x, 1e-11)
        return counts.longest_thread.total()

    t = np.linspace(0, 1, 65_536)
    on_noise = longest_thread(rng.standard_normal(len(t)))
    for y in (np.sin(10 * t), t % 0.5, np.append(t[:-1], -1e4), np.exp(40 * (t % 0.5))):
        assert longest_thread(y) <= min(10 * on_noise, 50_000)


def work_for_a_point(device, A, Z):
    """Return the float64 instructions and the barriers of the per-point solver."""
    with hostcuda().count() as counts:
        result = gpuproj.project(device(A), device(Z))
    assert_right(result, A, Z)
    assert result.method == "active_set"
    return counts.float64_instructions["active_set"] / len(Z), counts.barriers["active_set"] / len(Z)


def test_work_on_mutation_signatures(device, shared):
    with np.load(shared / "data" / "breast560_signatures.npz") as stored:
        instructions, barriers = work_for_a_point(device, stored["A"], stored["Z"][::14])
    assert 0 < instructions <= 18_000 and 0 < barriers <= 307


def test_a_face_of_half_the_generators_does_not_wait_for_a_look_at_all(device, rng):
    _, barriers = work_for_a_point(device, rng.standard_normal((200, 86)), rng.standard_normal((12, 200)))
    assert 0 < barriers <= 350  # the look would add two for each generator


def test_work_on_a_blur(device, monkeypatch):
    device.tune(monkeypatch, per_point_generators=256)
    instructions, barriers = work_for_a_point(device, *workloads.make("blur", 256, points=3))
    assert 0 < instructions <= 1_150_000 and 0 < barriers <= 5900
