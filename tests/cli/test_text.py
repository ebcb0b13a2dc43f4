"""Text as people save it."""

import numpy as np
import pandas as pd
import pytest

from gpuproj._cli.files import text
from gpuproj._cli.files.dialect import Dialect
from gpuproj._cli.files.source import Source

VALUES = [[1.5, -2.25, 3], [0.125, 1234.5, 6e-7]]
CLEAN = "1.5,-2.25,3\n0.125,1234.5,6e-7\n"
NAMED = "name,a,b,c\nré,1.5,-2.25,3\nr 2,0.125,1234.5,6e-7\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return text.read(Source(tmp_path / "t.csv", "t.csv"), Dialect(**options))

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        f"```csv\n{CLEAN}```\n",
        f"```\n{NAMED}```",
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", " ", "   ", ", ", " | ", ",\t")),
        *(CLEAN.replace(",", delimiter).replace(".", ",") for delimiter in ";\t "),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,,\n", "  # remark\n")),
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(
            top + CLEAN
            for top in ("a,b,c\n", "My data\n\na,b,c\n", "Run 3, 2024\na,b,c\n", "Title,,\n", "# 1,2,3\n", "sep=,\n")
        ),
        "Größe,µ,€\n".encode("cp1252") + CLEAN.encode(),
        '"1,5","-2,25","3"\n"0,125","1.234,5","6E-07"\n',
        '1.5,\u22122.25,+3\n.125,"1,234.5",6D-7\n',
        "1,5;-2,25;3\n0,125;1\xa0234,5;6e-7\n",
        ",1.5,-2.25,3\n,0.125,1234.5,6e-7\n",
        NAMED,
        NAMED.replace("name,", ""),
        NAMED.replace("name,a,b,c", ",400,410,420"),
        pd.DataFrame(VALUES).to_csv(),
        pd.DataFrame(VALUES, index=[7, 3], columns=list("abc")).to_csv(),
        pd.DataFrame(VALUES).to_csv(sep=";", decimal=","),
        pd.DataFrame(VALUES).to_csv(sep="\t"),
    ],
)
def test_the_numbers_are_the_same(read, content):
    (table,) = [table for table in read(content) if not table.guess]
    assert table.values.tolist() == VALUES


def test_what_was_taken_for_names_is_reported(read):
    table = read(("Spectra\n" + NAMED).encode("cp1252"))[0]
    assert (list(table.header), list(table.labels), table.label_columns[0].name) == (list("abc"), ["ré", "r 2"], "name")
    for note in ("Windows-1252", "row 1 skipped as a title", "header (a, b, c)", "labels (ré, r 2)"):
        assert note in "; ".join(table.notes + table.description())


def test_the_fuller_of_two_header_rows_names_the_columns(read):
    assert list(read("Details,Values,,\n" + NAMED)[0].header) == ["a", "b", "c"]


def test_labels_in_other_encodings(read):
    assert list(read(NAMED.encode().replace(b"r 2", b"\xeb"))[0].labels) == ["ré", "ë"]
    assert list(read("проба,1,2\n".encode("cp1251"), encoding="cp1251")[0].labels) == ["проба"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2,3\n4,,6\n", "row 2, column 2: the cell is empty"),
        ("1\t2\t3\n4\t\t6\n7\t8\t9\n", "row 2, column 2: the cell is empty"),
        ("1,2,3\n4,5,\n", "row 2, column 3: the cell is empty"),
        (",2.5,3\n4,5,6\n7,8,9\n", "row 1, column 1: the cell is empty"),
        ("1,2\n3,x\n", "row 2, column 2: 'x' is not a number"),
        ("1,2x,3\n4,5,6\n", "row 1, column 2: '2x' is not a number.*--points-header"),
        ("1x,2,3\n4,5,6\n7,8,9\n", "row 1, column 1: '1x' is not a number.*--points-labels"),
        ("a,b\n1,2\nnan,4\n", "row 3, column 1: 'nan' is not a finite number"),
        ("NA,NA\n1,2\n", "row 1, column 1: 'NA' is not a finite number"),
        ("#N/A,2\n1,2\n", "row 1, column 1: '#N/A'"),
        ("1,2\n1e999,2\n", "row 2, column 1"),
        ("1,2\n1_0,2\n", "row 2, column 1"),
        ("1,2\n1,2,3\n4,5,6\n", "row 1, column 3: this row has 2 cells"),
        ("p,1,2\nq,1,2,3\nr,4,5,6\n", "row 1, column 4: this row has 3 cells"),
        ("1,5;2.5\n3;4\n", "row 1, column 2: '2.5' has another decimal mark"),
        ("1,234\t2\n3\t4\n", "row 1, column 1: '1,234' may have a decimal mark or a thousands separator.*--decimal"),
        ("1.234;2\n3;4\n", "row 1, column 1: '1.234' may have"),
        ("#1,2,3\np,4,5\n", "row 1, column 1: '#1' may start a comment.*--comment"),
        ("p,1,2\nq,3,4\nTotal,4,6\n", "row 3, column 1: this row is a total"),
        ("", "holds no numbers"),
        ("a,b\n", "no row holds any"),
        (b"\x01\x02\x00\x03abcdefgh", "not a text file"),
    ],
)
def test_faults_are_located(read, content, message):
    with pytest.raises(ValueError, match=f"t.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1,234\t2\n", {"decimal": "."}, [[1234, 2]]),
        ("1,234\t2\n", {"decimal": ","}, [[1.234, 2]]),
        ("1,5\n2\n", {"decimal": ","}, [[1.5], [2]]),
        ("x\n1,5\n2\n-3,25\n", {"decimal": ","}, [[1.5], [2], [-3.25]]),
        ("Run 3, 2024\n1.5,2,3\n4,5,6\n", {}, [[1.5, 2, 3], [4, 5, 6]]),
        ("1,05\n2,5\n", {}, [[1.05], [2.5]]),
        ("400,410\n1,2\n", {"header": True}, [[1, 2]]),
        ("0,1,2\n1.5,2,3\n", {"header": False}, [[0, 1, 2], [1.5, 2, 3]]),
        ("7,1.5,2\n9,3,4\n", {"labels": True}, [[1.5, 2], [3, 4]]),
        ("#1,2,3\np,4,5\n", {"comment": ""}, [[2, 3], [4, 5]]),
        ("1:2\n", {"delimiter": ":"}, [[1, 2]]),
    ],
)
def test_options_and_evidence_settle_doubts(read, content, options, expected):
    assert np.array_equal(read(content, **options)[0].values, expected)
