"""Generators in rows, and headers of numbers that are not sorted."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from tests.support import assert_close

GENES = ["CD19", "CD3E", "LYZ", "ACTB", "NKG7", "MS4A1"]
STEPPING_BACK = [401.25, 452.5, 503.75, 498.125, 606.5, 657.875]
X = np.array([[1.0, 2, 3], [2, 0, 1], [0, 1, 0.5], [1, 1, 4], [3, 0, 0], [0, 2, 2]])
LIBRARY = pd.DataFrame(np.random.default_rng(0).random((3, 6)), pd.Index(["g1", "g2", "g3"], name="Class"), GENES)
BARE = {"header": False, "index": False}


def measured(count=2, labels=GENES):
    return pd.DataFrame(X[:count] @ LIBRARY.values, pd.Index([f"s{i}" for i in range(count)], name="Class"), labels)


@pytest.mark.parametrize("labels", [GENES, STEPPING_BACK, np.divide(STEPPING_BACK, 1000)], ids=["genes", "nm", "µm"])
@pytest.mark.parametrize("count", [1, 2, 4, 6])
@pytest.mark.parametrize("turned", [False, True])
def test_labels_show_that_the_generators_are_in_rows(solve, labels, count, turned):
    points = measured(count, labels).iloc[:, ::-1]
    found, said = solve(LIBRARY.set_axis(labels, axis=1), points.T if turned else points)
    assert_close(found, X[:count].squeeze())
    assert not said


def test_where_columns_fit_too_it_says_which_it_took(solve):
    found, said = solve(LIBRARY, measured(3))
    assert_close(found, X[:3])
    assert "taken to be in rows: say which with --generators-in" in said
    assert not solve(LIBRARY, measured(3), "--generators-in rows")[1]


def test_a_square_table_without_row_labels_keeps_its_columns(solve):
    a = LIBRARY.iloc[:, :3]
    found, said = solve(a.to_csv(index=False), pd.DataFrame(X[:2] @ a.values.T, columns=a.columns).to_csv(index=False))
    assert_close(found, X[:2])
    assert "taken to be in columns" in said


def test_default_names_show_nothing(solve):
    names = [f"V{i}" for i in range(1, 7)]
    a, points = (frame.set_axis(names, axis=1).to_csv(index=False) for frame in (LIBRARY, measured()))
    assert "give --generators-in rows" in solve(a, points, code=2)[1]
    assert_close(solve(a, points, "--generators-in rows")[0], X[:2])


def test_columns_can_be_insisted_on(solve):
    assert "give --generators-in rows" in solve(LIBRARY, measured(), "--generators-in columns", code=2)[1]


def test_shared_labels_and_options_follow_the_turned_table(run):
    LIBRARY.to_csv("A.csv")
    measured().assign(KRAS=9.5).drop(columns="LYZ").to_csv("Z.csv")
    pd.Series({"g3": 9, "g2": 9, "g1": 9.5}, name="upper").to_csv("upper.csv")
    assert "generators in rows" in run("A.csv Z.csv -o out.csv --write coefficients --shared-labels --upper upper.csv")
    assert_close(pd.read_csv("out.csv", index_col=0)[["g1", "g2", "g3"]].values, X[:2])


@pytest.mark.parametrize("name", ["A.npy", "A.npz"])
def test_binary_files_are_turned_on_request(run, name):
    np.save("A.npy", LIBRARY.values)
    scipy.sparse.save_npz("A.npz", scipy.sparse.coo_array(LIBRARY.values))
    np.save("Z.npy", measured().values)
    run(f"{name} Z.npy -o out.npy --write coefficients --generators-in rows")
    assert_close(np.load("out.npy"), X[:2])


def test_large_numbers_that_are_nearly_sorted_are_a_header(solve):
    a, points = LIBRARY.T.to_csv(**BARE), measured(labels=STEPPING_BACK)
    found, said = solve(a, points)
    assert_close(found, X[:2])
    assert "read as a header, but may be data; say which with --points-header or --no-points-header" in said
    assert [solve(a, points, option)[1] for option in ("--points-header", "--no-points-header")] == ["", ""]
    assert len(np.load("out.npy")) == 3


@pytest.mark.parametrize(
    ("labels", "samples"),
    [([512.5, 90.1, 730.2, 88.8, 641.7, 300.3], ["soil", "water"]), ([0.5, 0.9, 0.4, 1.6, 1.1, 2.2], ["s1", "s2"])],
    ids=["far from the rest", "an odd corner"],
)
def test_weaker_signs_of_a_header_get_a_warning(solve, labels, samples):
    a, points = LIBRARY.T.to_csv(**BARE), measured(labels=labels).set_axis(pd.Index(samples, name="Class"))
    assert "looks like a header; say which with --points-header" in solve(a, points)[1]
    assert_close(solve(a, points, "--points-header")[0], X[:2])


def test_unsorted_numbers_that_a_has_for_labels_are_a_header(solve):
    labels = [0.5, 0.9, 0.4, 1.6, 1.1, 2.2]
    found, said = solve(LIBRARY.T.set_axis(pd.Index(labels, name="wl")), measured(labels=labels).iloc[:, ::-1])
    assert_close(found, X[:2])
    assert not said
