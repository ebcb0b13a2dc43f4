"""How A is stored does not decide whether there is an answer."""

import numpy as np
import pytest
import scipy.sparse

import gpuproj
from gpuproj._bench import workloads
from gpuproj.problem.generators import ImplicitGenerators
from tests.support import assert_close, assert_right, host, matrix_free, scipy_coefficients

forms = pytest.mark.parametrize("form", [scipy.sparse.csr_array, matrix_free])


def wide(rng, points=()):
    A = rng.standard_normal((40, 900)) * (rng.random((40, 900)) < 0.2)
    A[0] = abs(A[0]) + 1e-3  # which makes the cone narrow
    return A, rng.standard_normal((*points, 40))


@forms
@pytest.mark.parametrize("method", ["auto", "newton"])
def test_a_wide_cone(device, rng, form, method):
    A, Z = wide(rng, (3,))
    assert_right(gpuproj.project(form(A), Z, method=method, device=device.name), A, Z)


@forms
@pytest.mark.parametrize("family", ["blur", "cond9"])
def test_an_ill_conditioned_cone(form, family):
    block, Z = workloads.make(family, 65, points=8)
    result = gpuproj.project(form(scipy.sparse.block_diag([scipy.sparse.coo_array(block)] * 8, "csr")), Z.ravel())
    assert result.converged
    assert_close(result.point, (scipy_coefficients(block, Z) @ block.T).ravel())


@forms
@pytest.mark.parametrize("span", [6, 170])
def test_points_keep_their_scale_and_side_on_the_way_to_the_copy(device, monkeypatch, rng, form, span):
    device.tune(monkeypatch, check_interval=1)  # or else Picard is through before a GPU first looks
    A, Z = wide(rng, (3,))
    Z[1] = -np.eye(40)[0]  # in the polar cone, so it is certified before the others move
    lengths, expected = np.logspace(-span, span, 900), scipy_coefficients(A, Z) @ A.T
    cone = gpuproj.Cone(form(A * lengths), device.name)
    result = cone.project(Z)
    assert "active_set" in result.method or "qr" in result.method
    assert_close(host(result.coefficients) * lengths @ A.T, expected)
    assert_close(cone.polar().project(Z).point, Z - expected)


@forms
def test_max_iter_and_the_callback_span_both_forms(rng, form):
    A, z = wide(rng)
    methods = []
    whole = gpuproj.project(form(A), z, callback=lambda step: methods.append(step.method))
    assert methods[0] == "picard" and methods[-1] == "working_set"  # which needs the dense copy
    with pytest.warns(gpuproj.ConvergenceWarning, match="max_iter"):
        assert gpuproj.project(form(A), z, max_iter=int(whole.iterations) - 9).iterations == whole.iterations - 9


@forms
def test_no_copy_is_made_of_an_easy_cone(monkeypatch, form):
    monkeypatch.setattr(ImplicitGenerators, "dense_copy", None)
    A, z = workloads.make("sparse", 1500)
    assert gpuproj.project(form(A), z).converged


def test_float32_coefficients_are_rounded_as_for_a_dense_cone():
    # The third generator can make up for the rounding of the first two.
    block = np.array([[1, -0.7, 1], [0, 1e-5, 0], [0, 0, 1e-2]], "float32")
    A = scipy.sparse.block_diag([block, scipy.sparse.eye_array(600, dtype="float32")], "csr")
    z = np.append([0.3, 1, 1e-2], np.zeros(600)).astype("float32")
    result = gpuproj.project(A, z)
    assert "active_set" not in result.method  # so it was solved without a dense copy
    assert_right(result, A, z, 1e-3)
