"""Gaps in A, and blanks that stand for zero."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from tests.support import assert_close, scipy_coefficients

A = pd.DataFrame(np.random.default_rng(0).random((6, 3)), list("abcdef"), ["g1", "g2", "g3"])
Z = pd.DataFrame(np.random.default_rng(1).random((2, 6)), ["s1", "s2"], A.index)
BARE = {"header": False, "index": False}


def with_gaps(frame, *cells):
    frame = frame.copy()
    for cell in cells:
        frame.iloc[cell] = np.nan
    return frame


@pytest.mark.parametrize("cell", [(0, 0), (2, 1), (5, 2), (0, slice(None))], ids=str)
@pytest.mark.parametrize("written", ["", "NA", "n.d."])
def test_a_row_of_a_with_a_gap_is_left_out(solve, cell, written):
    a, kept = with_gaps(A, cell).to_csv(na_rep=written), np.arange(6) != cell[0]
    assert "--missing omit" in solve(a, Z, code=2)[1]
    found, said = solve(a, Z.iloc[:, ::-1], "--missing omit")
    assert_close(found, scipy_coefficients(A.values[kept], Z.values[:, kept]))
    assert not said


@pytest.mark.parametrize("name", ["A.npy", "A.npz", "A.parquet"])
def test_with_weights_and_gaps_of_the_points_too(run, name):
    a, weights = with_gaps(A, (2, 1)), np.arange(1.0, 7)
    np.save("A.npy", a.values)
    scipy.sparse.save_npz("A.npz", scipy.sparse.csc_array(a.values))
    a.to_parquet("A.parquet")
    np.save("weights.npy", weights)
    with_gaps(Z, (1, 4)).to_csv("Z.csv")
    assert "--missing omit" in run(f"{name} Z.csv -o out.npz --missing propagate", 2)
    assert "left out for their gaps: 1" in run(f"{name} Z.csv -o out.npz --missing omit --weights weights.npy")
    out, roots = np.load("out.npz"), np.sqrt([[1, 2, 0, 4, 5, 6], [1, 2, 0, 4, 0, 6]])
    expected = [scipy_coefficients(A.values * w[:, None], z * w)[0] for z, w in zip(Z.values, roots, strict=True)]
    assert_close(out["coefficients"], expected)
    assert np.isnan(out["point"]).tolist() == [[False, False, True, False, False, False]] * 2


def test_a_gap_in_every_row_is_refused(solve):
    assert "would leave nothing" in solve(with_gaps(A, (slice(None), 1)), Z, "--missing omit", code=2)[1]


def test_titles_and_empty_rows_of_a_are_no_gaps(solve):
    found, _ = solve("Library,,,\n" + A.to_csv(header=False) + ",,,\n", Z, "--missing omit")
    assert_close(found, scipy_coefficients(A.values, Z.values))


@pytest.mark.parametrize("options", [{}, {"index": False}, {"header": False}, BARE, {"sep": "\t"}], ids=str)
@pytest.mark.parametrize("cells", [[(0, 0)], [(0, 2), (5, 2)], [(0, 1), (0, 2), (3, 0)]], ids=str)
def test_blanks_may_stand_for_zero(solve, cells, options):
    a = with_gaps(A, *cells)
    assert "--a-blank-is-zero" in solve(a.to_csv(**options), Z, code=2)[1]
    found, said = solve(a.to_csv(**options), Z, "--a-blank-is-zero")
    assert_close(found, scipy_coefficients(a.fillna(0).values, Z.values))
    assert not said


def test_a_blank_is_zero_while_na_is_missing(solve):
    points = with_gaps(Z, (0, 0), (1, 5)).to_csv().replace(",\n", ",NA\n")
    found, _ = solve(A, points, "--points-blank-is-zero --missing omit")
    assert_close(found[0], scipy_coefficients(A.values, Z.values[0] * (np.arange(6) > 0))[0])
    assert_close(found[1], scipy_coefficients(A.values[:5], Z.values[1, :5])[0])


def test_nulls_in_parquet_are_blanks(run):
    (a := with_gaps(A, (2, 1))).to_parquet("A.parquet")
    Z.to_csv("Z.csv")
    run("A.parquet Z.csv -o out.npy --write coefficients --a-blank-is-zero")
    assert_close(np.load("out.npy"), scipy_coefficients(a.fillna(0).values, Z.values))
