"""Which rows and columns of a table are names. A slip here would give a wrong answer and no error."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support import assert_close

GENES, IDS, WAVELENGTHS = ["TP53", "EGFR", "CD4", "CD8A", "MYC"], [7157, 1956, 920, 925, 4609], range(400, 650, 50)
A = pd.DataFrame(np.random.default_rng(0).random((5, 3)), GENES, ["B", "T", "NK"])
X = np.array([[1.0, 2, 3], [0.5, 0, 0.25]])
Z = pd.DataFrame(X @ A.values.T, ["s1", "s2"], GENES)
BARE = {"header": False, "index": False}


def by(frame, labels, name=None):
    return frame.set_axis(pd.Index(labels, name=name))


def reversed_points(labels):
    return Z.set_axis(labels, axis=1).iloc[:, ::-1]


RIGHT = {
    "wavelengths by name": (by(A, WAVELENGTHS, "Wavelength (nm)").to_csv(), Z.to_csv(**BARE)),
    "wavelengths in both": (by(A, WAVELENGTHS, "x"), by(Z.T, WAVELENGTHS, "y")[::-1]),
    "wavelengths in both, no header": (
        by(A, WAVELENGTHS).to_csv(header=False),
        by(Z.T, WAVELENGTHS).to_csv(header=False),
    ),
    "wavelengths in the last column": (A.assign(wavelength=WAVELENGTHS).to_csv(index=False), Z.to_csv(**BARE)),
    "gene numbers by name": (by(A, IDS, "EntrezID"), by(Z.T, IDS, "gene_id")[::-1]),
    "a second column of numbers by name": (A.assign(entrez=IDS)[["entrez", *A]], Z),
    "matched by the second column": (A.assign(entrez=IDS), by(Z.T, IDS)[::-1]),
    "R's short header": (by(A, IDS).to_csv(sep="\t", index_label=False), by(Z.T, IDS)[::-1]),
    "R's quoted short header": (by(A, map(str, IDS)).to_csv(sep=" ", index_label=False, quoting=2), Z.to_csv(**BARE)),
    "R's row numbers": (by(A.reset_index(names="symbol"), range(1, 6)), reversed_points(GENES)),
    "GCT": ("#1.2\n5\t3\n" + A.assign(Description="a b")[["Description", *A]].to_csv(sep="\t", index_label="Name"), Z),
    "a last column of labels": (A, Z.assign(group=["ctl", "trt"], day="2024-01-05")),
    "only a last column of labels": (A.assign(gene=GENES).to_csv(index=False), reversed_points(GENES)),
    "# header": (A, "# made today\n#" + reversed_points(GENES).to_csv(sep="\t", index_label="who")),
    "# header as NumPy writes it": (A, "# " + reversed_points(GENES).to_csv(sep=" ", index=False)),
    "# header between spaces": (A, "# " + reversed_points(GENES).to_csv(sep=" ", index_label="who")),
    "# header of numbers": (by(A, WAVELENGTHS), "# " + reversed_points(WAVELENGTHS).to_csv(index=False)),
    "# header that names wavelengths": ("# " + by(A, WAVELENGTHS, "wavelength").to_csv(sep=" "), Z.to_csv(**BARE)),
    "a header of A's numeric labels": (by(A, WAVELENGTHS), reversed_points(WAVELENGTHS).to_csv(index_label="who")),
    "the same without labels": (by(A, WAVELENGTHS), reversed_points(WAVELENGTHS).to_csv(index=False)),
    "numbered samples": (A, by(Z, [101, 102]).T.to_csv(index_label="gene")),
    "numbered generators": (A.set_axis(range(3), axis=1).to_csv(index_label="gene"), Z),
    # Nothing more than the names below may be taken for labels.
    "a sentence in a comment": ("# gene signature matrix\n" + A.to_csv(sep=" ", **BARE), Z),
    "a title with a word too few": ("My data\n" + A.to_csv(sep=" ", **BARE), Z),
    **{
        f"a generator called {name}": (A.set_axis([name, "b", name + "2"], axis=1).to_csv(index=False), Z)
        for name in ("Na", "Nd", "lipid", "probe", "spectrum", "band[0]", "cell_id")
    },
    "rows called entrez1, entrez2": (by(A, [f"entrez{i}" for i in IDS]).to_csv(header=False), Z.to_csv(**BARE)),
}


@pytest.mark.parametrize("case", RIGHT)
def test_layouts(solve, case):
    found, said = solve(*RIGHT[case])
    assert_close(found, X)
    assert not said


def test_a_table_that_fits_in_rows_by_chance_is_read_by_its_labels(solve):
    extra = pd.DataFrame(np.ones((6, 5)) / 3, [*GENES, "KRAS"]).to_csv(header=False)
    assert "'KRAS' only in Z.csv" in solve(A, extra, code=2)[1]


def test_the_generators_may_be_their_own_points(solve):
    counts = pd.DataFrame([[10, 1, 0], [20, 0, 1], [30, 4, 0], [40, 1, 1]], columns=list("abc")).to_csv(index=False)
    assert_close(solve(counts, counts)[0], np.eye(3))


@pytest.mark.parametrize(
    ("a", "points", "warning", "options"),
    [
        (by(A, WAVELENGTHS, "x"), Z.to_csv(**BARE), "column 400, 450, 500, ... was read as data", "--a-labels"),
        (A.assign(x=IDS), Z, "column 7157, 1956, 920, ... was read as data", "--a-label-columns 1,x"),
        (A.assign(x=IDS)[["x", *A]], Z, "column 7157, 1956, 920, ... was read as data", "--a-label-columns 1,x"),
        (
            A.to_csv(**BARE),
            Z.set_axis(WAVELENGTHS, axis=1).to_csv(index=False),
            "looks like a header",
            "--points-header",
        ),
    ],
    ids=["first column", "last column", "second column", "first row"],
)
def test_numbers_that_only_look_like_labels_stay_data_with_a_warning(solve, a, points, warning, options):
    found, said = solve(a, points)
    assert found.shape != X.shape and warning in said and options.split()[0] in said
    found, said = solve(a, points, options)
    assert_close(found, X)
    assert not said


def test_a_column_that_both_files_have_among_counts_is_pointed_out(solve):
    assert "both A.csv and Z.csv open with 7, 3, 9" in solve("7,1\n3,5\n9,2\n", "7,4\n3,8\n9,1\n")[1]


def with_first_row(row, **options):
    header, *rows = Z.to_csv(**options).splitlines(keepends=True)
    return "".join([header, row + "\n", *rows])


@pytest.mark.parametrize("cell", ["", "ND", "n.d.", "NA", "<0.01", "<LOD"])
def test_a_first_sample_without_numbers_is_no_title(solve, cell):
    points = with_first_row("s0" + f",{cell}" * 5)
    assert "Z.csv, row 2, column 2" in solve(A, points, code=2)[1]
    if not cell.startswith("<"):
        found, _ = solve(A, points, "--missing propagate")
        assert np.isnan(found[0]).all()
        assert_close(found[1:], X)


@pytest.mark.parametrize(
    ("points", "warning"),
    [
        (with_first_row("s0" + ",failed" * 5), "row 2 (s0, failed, failed, ...) was skipped"),
        ("s0,,,,,\n" + Z.to_csv(header=False), "row 1 (s0) was skipped"),
        (with_first_row(",,,,", index=False), "row 2: a row of empty cells was skipped"),
        (Z.to_csv(**BARE).replace("\n", "\n,,,,\n"), "row 2, 4: a row of empty cells was skipped"),
    ],
    ids=["words", "no header", "first", "later"],
)
def test_a_skipped_row_that_may_be_a_sample_is_pointed_out(solve, points, warning):
    found, said = solve(A, points)
    assert_close(found, X)
    assert warning in said


def test_a_failed_sample_does_not_turn_those_above_it_into_titles(solve):
    header, first, second = Z.assign(group="ctl").to_csv().splitlines(keepends=True)
    assert "row 3, column 2" in solve(A, header + first + "s0" + ",failed" * 6 + "\n" + second, code=2)[1]


@pytest.mark.parametrize("cell", ["12%", "<0.1", "1.5 mg", "1/2", "ND", "TRUE"])
def test_a_column_of_spoilt_numbers_is_not_dropped_unasked(solve, cell):
    assert "--a-label-columns 1,5" in solve(A.assign(extra=cell), Z, code=2)[1]
    assert_close(solve(A.assign(extra=cell), Z, "--a-label-columns 1,5")[0], X)


def test_an_unknown_label_column(solve):
    assert (
        "'9' is not the name of one column of A.csv, nor a number from 1 to 4"
        in solve(A, Z, "--a-label-columns 9", 2)[1]
    )


def test_an_empty_column_is_mentioned(run):
    A.assign(extra=np.nan).to_csv("A.csv", **BARE)
    Z.to_csv("Z.csv")
    assert "empty columns at the edge skipped" in run("A.csv Z.csv -o out.npy")


def test_a_header_in_a_comment_leaves_bare_output_bare(run):
    np.savetxt("A.csv", A, delimiter=",", header="B,T,NK")
    np.savetxt("Z.csv", Z, delimiter=",", header=",".join(GENES))
    run("A.csv Z.csv -o out.csv --write coefficients")
    assert_close(np.loadtxt("out.csv", delimiter=","), X)


def test_the_numeric_labels_of_an_option_are_matched(solve):
    Path("weights.csv").write_text("600,0\n550,1\n500,1\n450,1\n400,1\n")
    spoilt = by(Z.assign(MYC=99.5).T, WAVELENGTHS)
    assert_close(solve(by(A, WAVELENGTHS), spoilt, "--weights weights.csv")[0], X)


def test_numeric_labels_beside_a_remark_of_several_lines(solve):
    a = by(A.assign(remark="one\ntwo"), WAVELENGTHS, "x")
    assert_close(solve(a, by(Z.T, WAVELENGTHS)[::-1], "--delimiter ,")[0], X)


def test_a_comment_too_long_to_split_is_named(solve):
    assert "A.csv cannot be split" in solve("# " + "x" * 200_000 + "\n" + A.to_csv(), Z, code=2)[1]
