"""Several columns of labels are one key."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support import assert_close

CONTEXTS = pd.MultiIndex.from_product([["C>A", "C>T"], ["ACA", "ACG", "TCA"]], names=["Type", "Subtype"])
A = pd.DataFrame(np.random.default_rng(0).random((6, 3)), CONTEXTS, ["g1", "g2", "g3"])
X = np.array([[1.0, 2, 3], [2, 0, 1]])
Z = pd.DataFrame(A.values @ X.T, CONTEXTS, ["s1", "s2"])
WITHIN_TYPES, ACROSS_TYPES = [2, 0, 1, 5, 3, 4], [4, 0, 5, 2, 1, 3]


def numbered(frame):
    return frame.reset_index().set_axis(pd.RangeIndex(1, 7, name="id"))


SAVED = {
    "as they are": lambda points: points,
    "columns exchanged": lambda points: points.swaplevel(),
    "other names": lambda points: points.rename_axis(["change", "context"]),
    "other names, exchanged": lambda points: points.rename_axis(["change", "context"]).swaplevel(),
    "lower case": lambda points: points.rename(index=str.lower, level=1),
    "no header": lambda points: points.to_csv(header=False),
    "a remark too": lambda points: points.assign(remark=list("uvwxyz")),
    "numbered afresh": numbered,
}


@pytest.mark.parametrize("order", [range(6), WITHIN_TYPES, ACROSS_TYPES], ids=["same", "within", "across"])
@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("a", [A, numbered(A)], ids=["plain", "numbered"])
def test_rows_are_matched_by_all_their_labels(solve, a, saved, order):
    found, said = solve(a, SAVED[saved](Z.iloc[list(order)]))
    assert_close(found, X)
    assert not said


def test_two_header_rows_are_a_key_too(solve):
    assert_close(solve(A, Z.iloc[WITHIN_TYPES].T)[0], X)


def test_a_second_header_row_stays_out_of_the_output(run):
    A.to_csv("A.csv")
    Path("Z.csv").write_text(Z.to_csv().replace("s2\n", "s2\nunit,unit,mg,g\n"))
    assert run("A.csv Z.csv -o - --write coefficients -q").startswith(",g1,g2,g3\ns1,")


def test_the_output_is_headed_by_the_key(run):
    A.to_csv("A.csv")
    Z.iloc[ACROSS_TYPES].to_csv("Z.csv")
    run("A.csv Z.csv -o out.csv")
    assert_close(pd.read_csv("out.csv", index_col=0)[["|".join(labels) for labels in CONTEXTS]].values, Z.values.T)


def test_shared_labels_and_weights_go_by_the_key(solve):
    spoilt = Z.copy()
    spoilt.iloc[1] = 99.5
    pd.Series([1.0, 0, 1, 1, 1, 1], CONTEXTS, name="weight").iloc[ACROSS_TYPES].to_csv("weights.csv")
    assert "'C>T|TCA' only in A.csv" in solve(A, spoilt.iloc[[2, 0, 1, 4, 3]], code=2)[1]
    assert_close(solve(A, spoilt.iloc[[2, 0, 1, 4, 3]], "--shared-labels --weights weights.csv")[0], X)


def test_weights_go_by_the_key_of_the_points_if_a_has_none(solve):
    spoilt = Z.copy()
    spoilt.iloc[1] = 99.5
    pd.Series([1.0, 0, 1, 1, 1, 1], CONTEXTS, name="weight").iloc[WITHIN_TYPES].to_csv("weights.csv")
    assert_close(solve(A.to_csv(index=False), spoilt, "--weights weights.csv")[0], X)


def test_the_points_of_an_option_go_by_the_key(solve):
    samples = pd.MultiIndex.from_tuples([("ann", "early"), ("ann", "late")], names=["donor", "visit"])
    pd.Series(X.sum(axis=1), samples, name="total")[::-1].to_csv("totals.csv")
    points = pd.DataFrame(Z.values.T, samples, list("abcdef"))
    assert_close(solve(A.set_axis(list("abcdef")), points, "--total totals.csv")[0], X)


def test_a_key_that_one_file_has_only_part_of_is_pointed_out(solve):
    assert "do not tell their rows apart" in solve(A, Z.iloc[WITHIN_TYPES].droplevel(1))[1]


def test_columns_that_contradict_each_other_are_pointed_out(solve):
    a, points = (frame.reset_index().set_axis(list("uvwxyz")) for frame in (A, Z.iloc[WITHIN_TYPES]))
    said = solve(a, points)[1]
    assert "'ACA' meets 'TCA'" in said and "--a-label-columns" in said
    assert_close(solve(a, points, "--a-label-columns Subtype,Type,1")[0], X)


@pytest.mark.parametrize("listed", list(itertools.permutations("123")))
def test_listed_columns_may_come_in_any_order(solve, listed):
    symbols = ["CD19", "CD3E", "LYZ", "ACTB", "NKG7", "MS4A1"]
    a = A.set_axis(pd.MultiIndex.from_arrays([[901, 77, 4012, 65, 3, 18], [f"20{i}_at" for i in range(6)], symbols]))
    points = pd.concat([Z.set_axis(symbols).iloc[ACROSS_TYPES], Z.iloc[:1].set_axis(["KRAS"])])
    found, said = solve(a, points, f"--shared-labels --a-label-columns {','.join(listed)}")
    assert_close(found, X)
    assert not said
