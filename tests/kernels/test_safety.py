"""No input reaches compiled code in a form that it would misread."""

import numpy as np
import pytest
import scipy.sparse

import gpuproj
from gpuproj._cli.main import main
from gpuproj.backends.cpu.compiled import kernels
from gpuproj.methods.base import Stage
from gpuproj.methods.qr import QRActiveSet
from tests.support import METHODS, assert_close, scipy_coefficients

pytestmark = [pytest.mark.kernels, pytest.mark.cpu, pytest.mark.usefixtures("device")]


def unaligned(array):
    moved = np.ndarray(array.shape, array.dtype, np.empty(array.nbytes + 1, "uint8"), offset=1)
    moved[...] = array
    return moved


FORMS = {
    "unaligned": unaligned,
    "swapped bytes": lambda array: array.astype(">f8"),
    "read-only": lambda array: np.broadcast_to(array, array.shape),
    "reversed": lambda array: np.flip(np.flip(array).copy()),
    "by columns": np.asfortranarray,
    "strided": lambda array: np.stack([array, array], axis=-1)[..., 0],
    "long double": lambda array: array.astype(np.longdouble),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(("shape", "batch"), [((9, 5), ()), ((9, 5), (20,)), ((20, 9, 5), (20,)), ((17000, 31), ())])
def test_any_layout_of_any_argument(rng, form, shape, batch):
    m, n = shape[-2:]
    A, z, start = rng.standard_normal(shape), rng.standard_normal((*batch, m)), rng.random((*batch, n))
    lower, upper, weights, total = -rng.random(n), 1 + start, rng.random(m), np.full(batch, 0.5)
    Q = A.swapaxes(-1, -2) @ A
    calls = [
        lambda f: gpuproj.project(f(A), f(z), x0=f(start)).coefficients,
        lambda f: gpuproj.solve_lsq(f(A), f(z), bounds=(f(lower), f(upper)), weights=f(weights)).x,
        lambda f: gpuproj.solve_lsq(f(A), f(z), total=f(total[..., None])[..., 0], method="newton").x,
        lambda f: gpuproj.solve_qp(f(Q), f(start) - 1, bounds=(f(lower), f(upper)), x0=f(start)).x,
        lambda f: gpuproj.isotonic_regression(f(z), weights=f(weights)).x,
    ]
    for call in calls:
        assert_close(call(form), call(np.asarray))


@pytest.mark.parametrize("m", [1, 2, 3, 7, 8, 9, 17])
def test_every_length_around_a_register(rng, m):
    for n in (1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 33):
        A, Z = rng.standard_normal((m, n)), rng.standard_normal((9, m))
        expected = scipy_coefficients(A, Z) @ A.T
        assert_close(gpuproj.project(A, Z[0]).polar + Z[0], 2 * Z[0] - expected[0])
        assert_close(gpuproj.solve_lsq(A, Z, weights=np.ones((9, m))).x @ A.T + Z, expected + Z)
        assert_close(gpuproj.solve_qp(A.T @ A, -Z @ A).x @ A.T + Z, expected + Z, 1e-6)
        for method in METHODS[::3]:
            assert_close(gpuproj.project(A, Z, method=method).point + Z, expected + Z)


@pytest.mark.parametrize("length", range(119, 138))
def test_every_length_around_a_row_that_gets_more_room(monkeypatch, rng, length):
    """Rows of 128 entries are set further apart than their neighbours, for the sake of the cache."""
    for m, n in (length, 20), (20, length), (length, length):
        A, x = rng.standard_normal((m, n)), rng.random((9, n)) / n
        Z = x @ A.T
        assert_close(gpuproj.solve_lsq(A, Z[0], bounds=(0, 1)).x @ A.T, Z[0])
        assert_close(gpuproj.solve_qp(A.T @ A, -Z[0] @ A).x @ A.T, Z[0], 1e-6)
        for terms in {}, {"total": x.sum(axis=1)}, {"weights": np.ones((9, m))}:
            for method in METHODS[::3]:
                assert_close(gpuproj.solve_lsq(A, Z, method=method, **terms).x @ A.T, Z)
        with monkeypatch.context() as patch:
            patch.setattr("gpuproj.engine.plan._named", lambda *_: [Stage(QRActiveSet)])
            for total in None, x.sum(axis=1):
                fit = gpuproj.solve_lsq(A, Z, total=total, method="newton")
                assert fit.method == QRActiveSet.name
                assert_close(fit.x @ A.T, Z)


@pytest.mark.parametrize("index", [-1, 10**8])
@pytest.mark.parametrize("layout", ["csr", "csc", "bsr", "coo"])
def test_a_sparse_index_that_is_out_of_range_is_refused(layout, index):
    A = scipy.sparse.eye_array(500, format=layout)
    (A.coords[0] if layout == "coo" else A.indices)[7] = index
    for solve, name in ((gpuproj.project, "A"), (gpuproj.solve_qp, "Q")):
        with pytest.raises(ValueError, match=f"^{name} is not a valid sparse matrix"):
            solve(A, np.ones(500))


@pytest.mark.parametrize("spoil", [unaligned, lambda x: x[:, ::-1], lambda x: x[:2], lambda x: x.astype("float32")])
def test_a_kernel_refuses_an_array_that_it_would_misread(spoil):
    x, residual = np.ones((3, 4)), np.empty(3)
    kernels.kkt_residual(x, x, residual, None)
    assert residual.tolist() == [2, 2, 2]
    with pytest.raises(RuntimeError, match="`gradient`"):
        kernels.kkt_residual(x, spoil(x), residual, None)


def test_info_names_the_instruction_set_in_use(request, monkeypatch, capsys):
    monkeypatch.setattr("signal.signal", lambda *arguments: None)
    name = request.node.callspec.params["device"].replace("cpu", kernels.usable_instruction_sets()[-1])
    assert main(["info"]) == 0 and f"{name} kernels" in capsys.readouterr().out
