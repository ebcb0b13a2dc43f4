"""Files that are longer than the opening from which their layout is detected."""

import csv
import io
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuproj._cli.files import body, lines, source, text
from gpuproj._cli.files.dialect import Dialect
from gpuproj._cli.files.source import Source

ZEROS = "0\t0\t0\n" * 100


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "t.csv"

    def read(content, block=64, shows_progress=False, **options):
        if content is not None:
            path.write_bytes(content.encode())
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(lines, "_BLOCK_CHARACTERS", block)
            return text.read(Source(path, "t.csv", None, shows_progress), Dialect(**options))[0]

    return read


NUMBERS = st.floats(allow_nan=False, allow_infinity=False)
LABELS = st.text('ab ,;."\n\té', max_size=6).map("x{}y".format)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    rows=st.lists(st.tuples(LABELS, NUMBERS, NUMBERS, NUMBERS), min_size=1, max_size=30),
    marks=st.sampled_from([",.", ";,", "\t.", "\t,", ",,"]),
    block=st.sampled_from([1, 200, 10_000]),
)
def test_what_the_csv_module_writes_is_read_to_the_last_bit(read, rows, marks, block):
    delimiter, decimal = marks
    stream = io.StringIO()
    written = [[label, *(repr(number).replace(".", decimal) for number in numbers)] for label, *numbers in rows]
    csv.writer(stream, delimiter=delimiter).writerows([["name", "a", "b", "c"], *written])
    table = read(stream.getvalue(), block, delimiter=delimiter, decimal=decimal)
    assert table.values.tolist() == [list(row[1:]) for row in rows]
    assert table.labels.tolist() == [row[0] for row in rows]


@pytest.mark.parametrize(
    ("content", "options", "last"),
    [
        (ZEROS + "1,5\t2\t3\n", {}, [1.5, 2, 3]),
        (ZEROS.replace("\t", ";") + "1.5;2;3\n", {}, [1.5, 2, 3]),
        (ZEROS + "# a remark\n\n1D2\t\u22122\t3\n", {}, [100, -2, 3]),
        (ZEROS + "1\t2\t3\t\t\n", {}, [1, 2, 3]),
        ("0,0,\n" * 100 + "1,2,3\n", {"allows_gaps": True}, [1, 2, 3]),
        (ZEROS + "1\tND\t3\n", {"allows_gaps": True}, [1, np.nan, 3]),
    ],
    ids=["decimal comma", "decimal point", "spellings", "empty cells beyond", "a column that starts late", "a gap"],
)
def test_a_late_row_may_differ(read, content, options, last):
    values = read(content, **options).values
    assert len(values) == 101 and np.array_equal(values[-1], last, equal_nan=True) and not values[:-1, :2].any()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ZEROS + "1\t\t3\n", "row 101, column 2: the cell is empty"),
        (ZEROS + "1\tnan\t3\n", "row 101, column 2: 'nan' is not a finite number"),
        (ZEROS + "1\t2\t1e999\n", "row 101, column 3"),
        (ZEROS + "1\t2\t3\t4\n", "row 101, column 4: this row has 4 cells"),
        (ZEROS + "a\tb\n" + "1\t2\n" * 500, "row 101, column 3: this row has 2 cells"),
        (ZEROS + "1,234\t2\t3\n", "row 101, column 1: '1,234' may have a decimal mark or"),
        (ZEROS + "1,5\t2\t3\n" + ZEROS + "2.5\t2\t3\n", "row 202, column 1: '2.5' has another decimal mark"),
        ("0.5,0,\n" * 100 + "1,2,3\n", "column 3: the cell is empty"),
        ("p,1,2\n" * 100 + "#1,2,3\n", "row 101, column 1: '#1' may start a comment"),
        ("p,1,2\n" * 100 + "Total,100,200\n\n", "row 101, column 1: this row is a total"),
    ],
    ids=lambda value: value[-12:],
)
def test_a_late_fault_is_located(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_plain_file_is_parsed_by_numpy_in_little_memory(read, monkeypatch, rng):
    values, stream = rng.random((4000, 50)), io.StringIO()
    csv.writer(stream).writerows([f"s{i}", *row] for i, row in enumerate(values.tolist()))
    read(stream.getvalue())
    monkeypatch.delattr(body.Parser, "_by_cells")
    tracemalloc.start()
    table = read(None, block=1 << 17)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(table.values, values) and peak < 1.5 * stream.tell()


def test_progress_is_shown(read, monkeypatch, capsys):
    monkeypatch.setattr(source, "_PROGRESS_DELAY", 0)
    read(ZEROS, shows_progress=True)
    assert "reading t.csv" in capsys.readouterr().err
