"""Files follow the same rule for labels as pandas and xarray do."""

import numpy as np
import pandas as pd
import pytest

from gpuproj._cli.main import main
from tests.support import assert_close, scipy_coefficients

GENES, SHUFFLE = ["TP53", "EGFR", "CD4", "CD8A", "MYC"], [4, 2, 0, 1, 3]
A = pd.DataFrame(np.random.default_rng(0).random((5, 3)), pd.Index(GENES, name="gene"), ["B", "T", "NK"])
Z = pd.DataFrame(np.random.default_rng(1).random((5, 5)), pd.Index(list("vwxyz"), name="sample"), GENES)
X = scipy_coefficients(A.values, Z.values)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(a, points, options="", code=0):
        """Return the coefficients, and what was said on stderr."""
        a.to_csv("A.csv")
        points.to_csv("Z.csv")
        assert main(f"project A.csv Z.csv -o out.npz -q {options}".split()) == code
        return None if code else np.load("out.npz")["coefficients"], capsys.readouterr().err

    return run


@pytest.mark.parametrize("turned", [False, True])
def test_labels_settle_which_way_a_square_table_lies(run, turned):
    shuffled = Z.iloc[:, SHUFFLE]
    found, said = run(A, shuffled.T if turned else shuffled)
    assert_close(found, X)
    assert not said


def test_numeric_labels_are_compared_as_numbers(run):
    points = Z.set_axis(np.arange(400.0, 650, 50), axis=1).iloc[:, ::-1]
    assert_close(run(A.set_axis(range(400, 650, 50)), points, "--points-header")[0], X)


def test_a_default_index_is_no_label(run):
    found, said = run(A.reset_index(drop=True), Z)
    assert_close(found, X)
    assert not said


def test_other_labels_go_by_position_with_a_warning(run):
    found, said = run(A, Z.rename(columns={"TP53": "p53"}))
    assert_close(found, X)
    assert said.startswith("gpuproj: warning: ") and "'TP53' only in A.csv; 'p53' only in Z.csv" in said


@pytest.mark.parametrize(
    ("points", "message", "shared"),
    [
        (Z.rename(columns={"TP53": "p53"}).iloc[:2, SHUFFLE], "'TP53' only in A.csv; 'p53' only in Z.csv", GENES[1:]),
        (Z.assign(KRAS=1.0).iloc[:2, ::-1], "'KRAS' only in Z.csv", GENES),
        (Z.drop(columns="MYC").iloc[:2], "'MYC' only in A.csv", GENES[:4]),
    ],
    ids=["alias", "extra", "missing"],
)
@pytest.mark.parametrize("turned", [False, True])
def test_unmatched_labels_are_refused_or_left_out(run, points, message, shared, turned):
    points = points.T if turned else points
    _, said = run(A, points, code=2)
    assert message in said and "--shared-labels" in said
    weights = pd.Series([1.0, 2, 3, 4, 5], A.index, name="weight")
    weights[::-1].to_csv("weights.csv")
    roots = np.sqrt(weights[shared].values)
    expected = scipy_coefficients(A.loc[shared].values * roots[:, None], Z[shared].values[:2] * roots)
    assert_close(run(A, points, "--shared-labels --weights weights.csv")[0], expected)


@pytest.mark.parametrize("options", ["", "--shared-labels"])
def test_a_repeated_label_in_another_order_is_refused(run, options):
    twice = ["CD4", *GENES[1:]]
    _, said = run(A.set_axis(twice), Z.set_axis(twice, axis=1).iloc[:2, ::-1].T, options, code=2)
    assert "'CD4' more than once" in said and "--shared-labels" not in said


def test_shared_labels_needs_some(run):
    assert "none of the labels" in run(A, Z.set_axis(list("abcde"), axis=1), "--shared-labels", code=2)[1]


def test_the_rows_of_an_option_are_matched_to_the_points(run):
    weights = Z + np.arange(5)[:, None] * np.arange(5)
    weights.iloc[SHUFFLE, ::-1].to_csv("weights.csv")
    roots = np.sqrt(weights.values)
    expected = [scipy_coefficients(A.values * w[:, None], z * w)[0] for z, w in zip(Z.values, roots, strict=True)]
    assert_close(run(A, Z, "--weights weights.csv")[0], expected)
    weights.iloc[SHUFFLE].rename(index={"v": "u"}).to_csv("weights.csv")
    assert "'u' only in --weights weights.csv" in run(A, Z, "--weights weights.csv", code=2)[1]
