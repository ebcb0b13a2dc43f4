"""The options of `gpuproj project` that state bounds, sums, weights, penalties and gaps."""

import numpy as np
import pytest

from gpuproj._cli.main import main
from tests.reference import by_daqp, by_enumeration
from tests.support import assert_close, scipy_coefficients

A, Z = np.array([[1.0, 0], [1, 1], [0, 2]]), np.array([[1.5, 2, 1], [3, -1, 2.5]])
FILES = {
    "a.csv": "band,red,blue\nb1,1,0\nb2,1,1\nb3,0,2\n",
    "z.csv": "sample,b1,b2,b3\ns1,1.5,2,1\ns2,3,-1,2.5\n",
    "weights.csv": "band,weight\nb3,4\nb1,1\nb2,0.5\n",
    "upper.csv": "blue,red\n0.25,inf\n",
    "total.csv": "sample,total\ns2,2\ns1,1\n",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def run(options, points="z.csv"):
    assert main(["project", "a.csv", points, "-o", "out.npz", *options.split()]) == 0
    return dict(np.load("out.npz"))


def test_numbers():
    out = run("--lower -inf --upper 1 --ridge 0.5")
    assert_close(out["coefficients"], [by_enumeration(A.T @ A + np.eye(2) / 2, -z @ A, -np.inf, 1) for z in Z])
    assert_close(out["point"], out["coefficients"] @ A.T)
    assert_close(out["objective"], (out["polar"] ** 2).sum(axis=1) / 2 + (out["coefficients"] ** 2).sum(axis=1) / 4)
    assert_close(run("--l1 1")["coefficients"], [by_enumeration(A.T @ A, 1 - z @ A) for z in Z])


def test_files_are_matched_by_their_labels():
    weights, upper = np.array([1, 0.5, 4]), np.array([np.inf, 0.25])
    expected = [by_enumeration(A.T * weights @ A, -weights * z @ A, 0, upper, i + 1) for i, z in enumerate(Z)]
    assert_close(run("--weights weights.csv --upper upper.csv --total total.csv")["coefficients"], expected)


@pytest.mark.parametrize(
    "text",
    ["sample,b1,b2,b3\ns0,,,\ns1,1.5,2,\ns2,NA,1,2.5\n", ",,\n1.5,2,NaN\n,1,2.5\n", "b1;b2;b3\n;;\n1,5;2;-\n;1;2,5\n"],
)
def test_missing_cells(folder, capsys, text):
    (folder / "gaps.csv").write_text(text)
    out = run("--missing omit", "gaps.csv")
    assert np.isnan(out["point"][0]).all() and "2 of 3; 1 without data" in capsys.readouterr().out
    assert_close(out["coefficients"][1:], [*scipy_coefficients(A[:2], [1.5, 2]), *scipy_coefficients(A[1:], [1, 2.5])])
    assert np.isnan(run("--missing propagate", "gaps.csv")["coefficients"]).all()


@pytest.mark.parametrize(
    ("text", "rows"), [("b1,b2,b3,\n" + "1.5,2,1,\n" * 3, 3), ("1.5,2,1,\n" * 2, 3), ("1.5,2,\n" * 4, 2)]
)
def test_an_empty_last_column_is_missing_data_only_if_it_must_be(folder, text, rows):
    (folder / "gaps.csv").write_text(text)
    assert_close(run("--missing omit", "gaps.csv")["coefficients"][0], scipy_coefficients(A[:rows], Z[0, :rows])[0])


@pytest.mark.parametrize("total", ["2", "totals.npy"])
def test_from_npy_to_npy(total):
    np.save("z.npy", Z)
    np.save("totals.npy", [2, 2])
    assert main(["project", "a.csv", "z.npy", "-o", "x.npy", "--write", "coefficients", "--total", total]) == 0
    assert_close(np.load("x.npy"), [by_enumeration(A.T @ A, -z @ A, total=2) for z in Z])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--lower 2 --upper 1", "--lower = 2.0 and --upper = 1.0"),
        ("--total -1", "ruled out by the bounds"),
        ("--ridge -1e-3", "ridge must not be negative"),
        ("--weights upper.csv", "--weights upper.csv must have 3 entries"),
        ("--penalty upper.csv", "--penalty needs --ridge"),
        ("--constraints z.csv", "with 2 columns for the generators and then two for the limits"),
        ("--constraints upper.csv", "NaN or infinity"),
        ("--weights nowhere.csv", "no such file"),
        ("--weights weights.csv -o weights.csv", "is also an input"),
    ],
)
def test_bad_options(capsys, options, message):
    assert main(["project", "a.csv", "z.csv", "-o", "out.npz", *options.split()]) == 2
    assert message in capsys.readouterr().err


ROWS = np.array([[1.0, 2], [1, -1]]), np.array([-np.inf, 0.25]), np.array([2, np.inf])


@pytest.mark.parametrize(
    "text",
    [
        "1,2,-inf,2\n1,-1,0.25,inf\n",
        "name,upper,blue,red,lower\ncost,2,2,1,-inf\ngap,inf,-1,1,0.25\n",
        "blue;red;min;max\n2;1;-inf;2\n-1;1;0,25;inf\n",
        "%%MatrixMarket matrix coordinate real general\n2 4 8\n"
        "1 1 1\n1 2 2\n1 3 -1e30\n1 4 2\n2 1 1\n2 2 -1\n2 3 0.25\n2 4 1e30\n",
    ],
)
def test_constraints(folder, text):
    (folder / "rows.txt").write_text(text)
    out = run("--constraints rows.txt")
    assert_close(out["coefficients"], [by_daqp(A.T @ A, -z @ A, (0, np.inf), ROWS) for z in Z])
    assert out["multipliers"].shape == (2, 2) and not out["infeasible"].any()


def test_constraints_without_limits(folder):
    (folder / "rows.csv").write_text("blue,red\n1,-3\n")
    expected = [by_daqp(A.T @ A, -z @ A, (0, np.inf), ([-3, 1], 0, np.inf)) for z in Z]
    assert_close(run("--constraints rows.csv")["coefficients"], expected)


def test_constraints_that_conflict(folder, capsys):
    (folder / "rows.csv").write_text("1,0,0,9\n1,1,0,1.5\n")
    assert (
        main(["project", "a.csv", "z.csv", "-o", "out.npz", "--constraints", "rows.csv", "--total", "total.csv"]) == 3
    )
    said = capsys.readouterr()
    assert "1 of 2; 1 infeasible" in said.out and "For point 2, nothing within the bounds meets row 2 " in said.err
    assert np.isnan(np.load("out.npz")["coefficients"]).any(axis=1).tolist() == [False, True]


@pytest.mark.parametrize(
    ("text", "L"),
    [
        ("blue,red\n3,-1\n", [[-1, 3]]),
        ("name,size\nblue,3\nred,1\n", [[1, 0], [0, 3]]),
        ("1,2\n0,3\n", [[1, 2], [0, 3]]),
    ],
)
def test_a_penalty(folder, text, L):
    (folder / "rough.csv").write_text(text)
    expected = [by_enumeration(A.T @ A + 2 * np.transpose(L) @ L, -z @ A) for z in Z]
    assert_close(run("--penalty rough.csv --ridge 2")["coefficients"], expected)
