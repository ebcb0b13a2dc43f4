"""The ways in which constraints may be given, and the errors for those in which they may not."""

import pickle
import re

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from scipy.optimize import LinearConstraint

import gpuproj
from tests.reference import by_daqp
from tests.support import assert_close, matrix_free

pytestmark = pytest.mark.short_cut

A = np.array([[1.0, 0, 1], [1, 1, 0], [0, 2, 1], [1, 0, 3]])
Z = np.array([[1.0, 5, 9, 2], [4, 1, 0, 7]])
C, LOWER, UPPER = np.array([[1.0, 2, 3], [1, -1, 0]]), np.array([[1.0, 0], [2, -3]]), np.array([4.0, 0.5])
X = np.array([by_daqp(A.T @ A, -z @ A, (0, np.inf), (C, lower, UPPER)) for z, lower in zip(Z, LOWER, strict=True)])
NAMES, ROWS, POINTS = ["a", "b", "c"], ["cost", "gap"], ["p", "q"]


@pytest.mark.parametrize(
    "constraints",
    [
        (C.tolist(), LOWER.tolist(), UPPER.tolist()),
        (scipy.sparse.coo_matrix(C), LOWER, UPPER),
        [(C[0], LOWER[:, :1], 4), (scipy.sparse.csr_array(C[1:]), LOWER[:, 1:], 0.5)],
        [(np.stack([C, C]), LOWER, None), LinearConstraint(scipy.sparse.csr_array(C), ub=UPPER)],
    ],
)
def test_forms(device, constraints):
    assert_close(gpuproj.solve_lsq(A, Z, constraints=constraints, device=device.name).x, X)


def test_limits_make_a_batch_and_are_not_modified():
    given = C.copy(), LOWER.copy(), UPPER.copy()
    for array in given:
        array.flags.writeable = False
    fit = gpuproj.solve_lsq(A, Z[0], constraints=given)
    assert fit.multipliers.shape == (2, 2) and fit.infeasible.shape == (2,)
    assert_close(fit.x[0], X[0])
    assert_close(gpuproj.solve_lsq(A, Z[0], constraints=LinearConstraint(C, LOWER[0], UPPER)).x, X[0])


def test_nothing_to_constrain(device):
    plain = gpuproj.solve_lsq(A, Z, constraints=[], device=device.name)
    assert plain.multipliers is None and plain.infeasible.tolist() == [False, False]
    no_rows = gpuproj.solve_lsq(A, Z, constraints=(np.empty((0, 3)), 0, 1), device=device.name)
    assert no_rows.multipliers.shape == (2, 0)
    assert_close(no_rows.x, plain.x)
    assert gpuproj.solve_lsq(A, Z[:0], constraints=(C, 0, 1), device=device.name).multipliers.shape == (0, 2)
    for solve, matrix, z in ((gpuproj.solve_lsq, A[:, :0], Z), (gpuproj.solve_qp, A[:0, :0], Z[:, :0])):
        assert solve(matrix, z, constraints=(C[:, :0], -1, 1), device=device.name).converged.all()
    assert_close(C @ gpuproj.solve_lsq(A[:0], Z[0, :0], constraints=(C, UPPER, UPPER), device=device.name).x, UPPER)


@pytest.mark.parametrize(
    ("constraints", "error", "message"),
    [
        (C, TypeError, "constraints must be a tuple (C, lower, upper)"),
        ((C, 0), ValueError, "but is a tuple of 2"),
        ([C, 0, 1], TypeError, "constraints[0] must be a tuple"),
        (
            (C.T, 0, 1),
            ValueError,
            "constraints[0] must have 3 columns, as A has, but has shape (3, 2). It looks transposed",
        ),
        ((1, 0, 1), ValueError, "constraints[0] must be a row, a matrix or"),
        ((C, [0, 0, 0], 1), ValueError, "constraints[1] has shape (3,), which does not broadcast to (..., 2)"),
        ((C, 0, np.ones((3, 2))), ValueError, "constraints[2] has shape (3, 2), which does not broadcast against"),
        ((np.ones((3, 2, 3)), 0, 1), ValueError, "constraints[0] has shape (3, 2, 3), which does not broadcast"),
        ((C * [1, np.nan, 1], 0, 1), ValueError, "first at constraints[0][0, 1]"),
        ((scipy.sparse.csr_array([[0, 0, np.inf]]), 0, 1), ValueError, "first at constraints[0][0, 2]"),
        ((C, [0, np.nan], 1), ValueError, "constraints[1][1] = nan, but each lower limit must be a number or -inf"),
        ((C, 2, 1), ValueError, "constraints has lower above upper: constraints[1] = 2.0"),
        ((C, "0", 1), TypeError, "constraints[1] must hold real numbers"),
        ((C, 0, -np.inf), ValueError, "constraints[2] = -inf"),
        ([(C, 0, 1), (C, LOWER, 1.5)], ValueError, "constraints[1] has lower above upper, first at index [1, 0]"),
        ((matrix_free(C), 0, 1), TypeError, "not a LinearOperator"),
        ((C + 0j, 0, 1), TypeError, "constraints[0] must hold real numbers"),
    ],
)
@pytest.mark.cpu
def test_bad_constraints(device, constraints, error, message):
    with pytest.raises(error, match=re.escape(message)):
        gpuproj.solve_lsq(A, Z, constraints=constraints)


@pytest.mark.parametrize("lead", [(), (2,)])
@pytest.mark.cpu
def test_other_arguments_are_still_checked(device, lead):
    matrix, z = np.broadcast_to(A, (*lead, 4, 3)).copy(), Z.copy()
    z[1, 2] = np.nan
    with pytest.raises(ValueError, match=re.escape("z[1, 2]")):
        gpuproj.solve_lsq(matrix, z, constraints=(C, 0, 1))
    matrix[..., 3, 1] = np.inf
    with pytest.raises(ValueError, match=r"A\[(0, )?3, 1\]"):
        gpuproj.solve_lsq(matrix, Z, constraints=(C, 0, 1))
    with pytest.raises(ValueError, match="indefinite"):
        gpuproj.solve_qp(np.broadcast_to(np.diag([1, -1, 1]), (*lead, 3, 3)), np.ones(3), constraints=(C, 0, 1))


def test_pandas_labels_are_matched():
    rows = pd.DataFrame(C, ROWS, NAMES)[NAMES[::-1]]
    limits = pd.DataFrame(LOWER, POINTS, ROWS).iloc[::-1, ::-1], pd.Series(UPPER, ROWS)[::-1]
    fit = gpuproj.solve_lsq(pd.DataFrame(A, columns=NAMES), pd.DataFrame(Z, POINTS), constraints=(rows, *limits))
    assert_close(fit.x.loc[POINTS, NAMES].to_numpy(), X)
    Q, b = pd.DataFrame(A.T @ A, NAMES, NAMES), pd.DataFrame(-Z @ A, POINTS, NAMES)
    assert_close(gpuproj.solve_qp(Q, b, constraints=(rows, *limits)).x, X)
    each = [(rows.loc[row], LOWER[:, [i]], UPPER[i]) for i, row in enumerate(ROWS)]
    assert_close(gpuproj.solve_lsq(gpuproj.Cone(pd.DataFrame(A, columns=NAMES)), Z, constraints=each).x, X)
    with pytest.raises(ValueError, match=re.escape("constraints[0] has no labels")):
        gpuproj.solve_qp(Q, b[NAMES[::-1]], constraints=(C, 0, 1))


@pytest.mark.parametrize("is_lazy", [False, True])
def test_xarray_dimensions_are_matched(is_lazy):
    matrix, z = (
        xr.DataArray(A, {"part": NAMES}, ("band", "part")),
        xr.DataArray(Z.T, {"pixel": POINTS}, ("band", "pixel")),
    )
    rows = xr.DataArray(C.T, {"part": NAMES, "row": ROWS})[::-1]
    lower, upper = xr.DataArray(LOWER.T, {"row": ROWS, "pixel": POINTS})[::-1], xr.DataArray(UPPER, {"row": ROWS})
    z, lower = (array.chunk(pixel=1) if is_lazy else array for array in (z, lower))
    assert_close(gpuproj.solve_lsq(matrix, z, constraints=(rows, lower, upper)).x.transpose("pixel", "part").values, X)


def test_dask_points():
    rows, lower = C.copy(), da.from_array(np.vstack([LOWER, [1, 0.5]]), 2)
    points, last = da.from_array(Z[[0, 1, 0]], (1, 4)), np.array([[9], [9], [0.1]])
    lazy = gpuproj.solve_lsq(A, points, constraints=[(rows, lower, UPPER), (np.ones(3), None, last)])
    rows[...] = 0
    with pytest.warns(gpuproj.ConvergenceWarning, match="infeasible"):
        x, multipliers, infeasible = da.compute(lazy.x, lazy.multipliers, lazy.infeasible, scheduler="synchronous")
    assert multipliers.shape == lazy.multipliers.shape == (3, 3) and infeasible.tolist() == [False, False, True]
    assert_close(x[:2], X)


@pytest.mark.parametrize("solve", [gpuproj.solve_lsq, gpuproj.solve_qp])
def test_a_stored_result_that_lacks_the_new_fields(solve):
    fit = solve(np.eye(2), np.ones((3, 2)))
    new, arguments, (_, state) = fit.__reduce_ex__(pickle.HIGHEST_PROTOCOL)[:3]
    restored = new(*arguments)
    restored.__setstate__((None, {key: state[key] for key in state.keys() - {"multipliers", "infeasible"}}))
    assert restored.multipliers is None and restored.infeasible.tolist() == [False] * 3 and restored.x is fit.x
