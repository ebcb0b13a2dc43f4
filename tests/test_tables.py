"""The tables of Polars and Arrow are matched by the names of their columns, and by any column of text."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gpuproj
from tests.support import assert_close

GENES, ORDER = ["CD19", "CD3", "ACTB", "LYZ"], [2, 0, 3, 1]
A = pd.DataFrame(np.random.default_rng(0).random((4, 2)), pd.Index(GENES, name="gene"), ["B", "T"])
X = np.array([[1.0, 2], [3, 0.5], [0, 4]])
Z = pd.DataFrame(X @ A.values.T, pd.Index(["s1", "s2", "s3"], name="sample"), GENES).iloc[:, ORDER]


@pytest.fixture(params=[pl.DataFrame, pa.table, pa.RecordBatch.from_pydict], ids=["polars", "arrow", "batch"])
def table(request):
    return lambda frame: request.param(frame.to_dict("list"))


def test_the_columns_of_z_are_matched(table):
    assert_close(gpuproj.solve_lsq(A, table(Z)).x, X)
    assert_close(gpuproj.project(A, table(Z)).point, Z.values)
    assert gpuproj.Cone(A).contains(table(Z)).all()


def test_a_column_of_text_labels_the_rows(table):
    a, z = table(A.reset_index()), table(Z.reset_index())
    assert_close(gpuproj.solve_lsq(a, z, total=pd.Series(X.sum(axis=1), Z.index)[::-1]).x, X)
    assert_close(pickle.loads(pickle.dumps(gpuproj.Cone(a))).project(z).coefficients, X)
    assert_close(gpuproj.solve_lsq(a, Z).x[["B", "T"]].values, X)
    assert_close(gpuproj.nnls(a, table(Z.T.reset_index()))[0], X.T)
    assert_close(gpuproj.nnls(a, A.values @ X[0])[0], X[0])


def test_several_columns_of_text_are_one_key(table):
    contexts = pd.MultiIndex.from_product([["C>A", "C>T"], ["ACA", "TCA"]], names=["type", "context"])
    b = pd.DataFrame(A.values @ X.T, contexts, list("uvw")).iloc[[1, 0, 3, 2]]
    for given in (b, table(b.reset_index())):
        assert_close(gpuproj.nnls(table(A.set_axis(contexts).reset_index()), given)[0], X.T)


def test_dates_are_labels(table):
    days = pd.Index([datetime.date(2024, 1, day) for day in (1, 2, 3, 4)], name="day")
    b = pd.DataFrame(A.values @ X.T, days, list("uvw")).iloc[ORDER]
    assert_close(gpuproj.nnls(table(A.set_axis(days).reset_index()), table(b.reset_index()))[0], X.T)


def test_the_columns_of_constraints_and_of_q_are_matched(table):
    C = table(pd.DataFrame({"T": [1.0], "B": [0.0]}))
    assert_close(gpuproj.solve_lsq(table(A), Z[GENES].values, constraints=(C, 1, 1)).x[:, 1], [1, 1, 1])
    b = pd.Series(-A.values.T @ A.values @ X[0], A.columns)[::-1]
    assert_close(gpuproj.solve_qp(table(A.T @ A), b).x, X[0])
    inside = gpuproj.Cone.from_inequalities(C).contains(pd.DataFrame({"B": [-1.0, 1], "T": [1.0, -1]}))
    assert inside.tolist() == [True, False]


@pytest.mark.parametrize("axis", [0, 1])
def test_isotonic_weights_are_matched(table, axis):
    y, weights = pd.DataFrame({"u": [3.0, 1], "v": [2.0, 0]}), pd.DataFrame({"u": [1.0, 2], "v": [3.0, 9]})
    found = gpuproj.isotonic_regression(table(y), table(weights[["v", "u"]]), axis=axis).x
    assert_close(found, gpuproj.isotonic_regression(y.values, weights.values, axis=axis).x)


def test_names_that_differ_are_refused(table):
    with pytest.raises(ValueError, match="'CD4' only in z"):
        gpuproj.solve_lsq(A, table(Z.rename(columns={"CD3": "CD4"})))
    with pytest.raises(ValueError, match="looks transposed"):
        gpuproj.solve_lsq(A, table(Z.T.reset_index()))


@pytest.mark.filterwarnings("error")
def test_default_names_are_no_labels():
    plain = Z[GENES].values
    assert_close(gpuproj.solve_lsq(A, pl.from_numpy(plain)).x, X)
    assert_close(gpuproj.solve_lsq(A, pa.Table.from_pandas(pd.DataFrame(plain))).x, X)


@pytest.mark.parametrize("index", [[400.0, 410, 420, 430], range(400, 440, 10)], ids=["a column", "a range"])
def test_the_index_that_arrow_keeps_for_pandas(index):
    z = Z.set_axis(np.arange(400, 440, 10)[ORDER], axis=1)
    assert_close(gpuproj.solve_lsq(pa.Table.from_pandas(A.set_axis(index)), z).x.values, X)


def test_a_null_is_a_gap():
    z = pl.DataFrame(Z.to_dict("list")).with_columns(LYZ=pl.lit(None, pl.Float64))
    assert_close(gpuproj.solve_lsq(A, z, nan_policy="omit").x, X)
