"""Excel, Parquet, HDF5 and MATLAB files, and the message for a format that cannot be read."""

import datetime
import gzip
import io
import re
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse

from gpuproj._cli.files.dialect import Dialect
from gpuproj._cli.files.read import Inputs
from gpuproj.backends import CPU
from tests.cli.problem import A, X, Z
from tests.support import assert_close

GENES, WAVELENGTHS = pd.Index(["PAR1", "b", "c", "d"], name="gene"), pd.RangeIndex(400, 600, 50, name="position")


def solved(run, arguments):
    assert not run(f"{arguments} -o out.npy --write coefficients -q")
    return np.load("out.npy")


def to_hdf5(frame, path):
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("group/values", data=frame.values, compression="gzip")
        for axis, index in enumerate(frame.axes):
            file[f"axis{axis}"] = index.tolist()
            file[f"axis{axis}"].make_scale()
            dataset.dims[axis].attach_scale(file[f"axis{axis}"])


def to_matlab_73(path, **variables):
    """Lay the file out as MATLAB does. A variable is a pair of its class and its value."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, (kind, value) in variables.items():
            if scipy.sparse.issparse(value):
                file.create_group(name).update(data=value.data, ir=np.uint64(value.indices), jc=np.uint64(value.indptr))
                file[name].attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            else:
                file[name] = np.transpose(value)
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


SAVERS = {
    ".xlsx": pd.DataFrame.to_excel,
    ".parquet": pd.DataFrame.to_parquet,
    ".pq": lambda frame, path: frame.reset_index().rename(columns=str).to_parquet(path),
    ".h5": to_hdf5,
    ".csv": pd.DataFrame.to_csv,
}


@pytest.mark.parametrize("suffix", SAVERS)
@pytest.mark.parametrize("coordinates", [GENES, WAVELENGTHS], ids=["genes", "wavelengths"])
def test_labels_are_read_and_matched(run, suffix, coordinates):
    SAVERS[suffix](pd.DataFrame(A, coordinates, list("fgh")), "a" + suffix)
    SAVERS[suffix](pd.DataFrame(Z.T, coordinates, list("vwxyz"))[::-1], "z" + suffix)
    Path("z" + suffix).rename("z")
    assert_close(solved(run, f"a{suffix} z"), X)
    run(f"a{suffix} z -o out.csv --write coefficients")
    found = pd.read_csv("out.csv", index_col=0)
    assert (list(found.index), list(found.columns)) == (list("vwxyz"), list("fgh"))


def test_text_may_open_with_parquets_signature(run):
    pd.DataFrame(A, GENES).to_csv("a.csv", header=False)
    assert_close(solved(run, "a.csv Z.npy"), X)


@pytest.mark.parametrize(
    ("suffix", "module"), [(".xlsx", "openpyxl"), (".parquet", "pyarrow.parquet"), (".h5", "h5py")]
)
def test_a_missing_library_names_the_extra(run, monkeypatch, suffix, module):
    SAVERS[suffix](pd.DataFrame(A, GENES, list("fgh")), "a" + suffix)
    monkeypatch.setitem(sys.modules, module, None)
    assert '"files" extra' in run(f"a{suffix} Z.npy -o out.npy", 2)


@pytest.fixture
def book():
    """The points stand away from the corner, under a title, with dates for labels."""
    book = openpyxl.Workbook()
    book.active.title = "points"
    for row in (["Run 3"], [], [None, "day", *GENES]):
        book.active.append(row)
    for day, z in enumerate(Z, 1):
        book.active.append([None, datetime.datetime(2024, 1, day), *z])
    book.active["K20"].number_format = "0.0"
    book.create_sheet("empty")
    return book


def test_a_sheet_is_read_like_text_whatever_is_said_of_text(run, book):
    book.save("z.xlsm")
    assert_close(solved(run, "A.npy z.xlsm --decimal , --delimiter ;"), X)
    assert "labels (2024-01-01, " in run("A.npy z.xlsm -o out.npy")


def test_a_sheet_is_picked_by_name(run, book):
    book["empty"].append([1, 2])
    book.save("z.xlsx")
    assert "pick one of points, empty, as in z.xlsx:points" in run("A.npy z.xlsx -o out.npy", 2)
    assert_close(solved(run, "A.npy z.xlsx:points"), X)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (None, "row 5, column 4: the cell is empty"),
        ("#DIV/0!", "row 5, column 4: '#DIV/0!' is not a finite number"),
        ("1,234", "cell D5: '1,234' is stored as text"),
    ],
)
def test_a_bad_cell_of_a_sheet_is_located(run, book, value, message):
    book.active["D5"] = value
    book.save("z.xlsx")
    assert message in run("A.npy z.xlsx -o out.npy", 2)


def save_with_formula(book, coordinate, saved, *, is_calculated, kind="n"):
    """openpyxl saves no value with a formula, so one is written into the file as other programs write it."""
    book.active[coordinate] = "=B1"
    book.calculation.fullCalcOnLoad = None if is_calculated else True
    book.save(written := io.BytesIO())
    cell = f'<c r="{coordinate}" t="{kind}"><f>B1</f><v>{saved}</v></c>'
    with zipfile.ZipFile(written) as original, zipfile.ZipFile("z.xlsx", "w") as copy:
        for name in original.namelist():
            copy.writestr(name, re.sub(f'<c r="{coordinate}"><f>.*?</c>', cell, original.read(name).decode()))


@pytest.mark.parametrize("coordinate", ["D5", "G4", "C30"], ids=["inside", "last column", "last row"])
@pytest.mark.parametrize(("saved", "is_calculated"), [("", True), ("", False), (0, False)])
def test_a_formula_that_was_not_calculated_is_refused(run, book, coordinate, saved, is_calculated):
    save_with_formula(book, coordinate, saved, is_calculated=is_calculated)
    message = run("A.npy z.xlsx -o out.npy --missing omit", 2)
    assert f"cell {coordinate}: the formula was saved without being calculated" in message


@pytest.mark.parametrize(("saved", "is_calculated"), [(0, True), (2.5, True), (2.5, False)])
def test_a_formula_counts_with_its_saved_value(run, book, saved, is_calculated):
    book.active["C4"] = 0
    save_with_formula(book, "D5", saved, is_calculated=is_calculated)
    points = Z.copy()
    points[0, 0], points[1, 1] = 0, saved
    assert_close(solved(run, "A.npy z.xlsx"), np.array([scipy.optimize.nnls(A, z)[0] for z in points]))


def test_rows_below_a_formula_and_a_gap_keep_their_places(run, book):
    book.active.insert_rows(6, 3)
    save_with_formula(book, "C4", Z[0, 0], is_calculated=True)
    assert_close(solved(run, "A.npy z.xlsx"), X)


def test_a_formula_that_gave_empty_text_is_an_empty_cell(run, book):
    save_with_formula(book, "G4", "", is_calculated=True, kind="str")
    assert_close(solved(run, "A.npy z.xlsx"), X)


def test_a_sheet_of_formulas_is_not_passed_over_as_empty(run, book):
    book["empty"].append(["=points!C4*2"])
    book.save("z.xlsx")
    assert "pick one of points, empty" in run("A.npy z.xlsx -o out.npy", 2)
    assert_close(solved(run, "A.npy z.xlsx:points"), X)


def test_parquet_types_and_gaps(run):
    frame = pd.DataFrame(Z, columns=GENES).assign(group=pd.Categorical(list("aabbc")), day=pd.Timestamp("2024-01-05"))
    frame.astype({"b": "Float64"}).to_parquet("z.parquet")
    assert_close(solved(run, "A.npy z.parquet"), X)
    frame.assign(b=[1, None, 2, 3, 4]).astype({"b": "Int64"}).to_parquet("z.parquet")
    assert "point 2, coordinate 2: nan" in run("A.npy z.parquet -o out.npy", 2)
    frame.assign(b=[[1.0, 2.0]] * 5).to_parquet("z.parquet")
    assert "the column 'b', of type list" in run("A.npy z.parquet -o out.npy", 2)


def test_hdf5_datasets(run):
    with h5py.File("f.nc", "w") as file:
        file.update({"in/a": A, "in/z": np.vstack([Z, [-999, 1, 1, 1]]), "packed": Z, "note": "text"})
        file["in/z"].attrs["_FillValue"], file["packed"].attrs["scale_factor"] = -999, 0.1
        file.create_group("frame").attrs["pandas_type"] = "frame"
        file["frame/block0_values"] = Z
    found = solved(run, "f.nc:/in/a f.nc:in/z --missing propagate")
    assert_close(found[:-1], X)
    assert np.isnan(found[-1]).all()
    for name, message in (
        ("packed", "scale_factor"),
        ("frame", "pandas store"),
        ("z", "pick one of"),
        ("note", "real"),
    ):
        assert message in run(f"A.npy f.nc:{name} -o out.npy", 2)


@pytest.mark.parametrize(
    ("is_netcdf", "stored", "attributes", "expected"),
    [
        (True, np.array([1, 9.969209968386869e36], "f4"), {}, [1, np.nan]),
        (True, np.array([1, 9.969209968386869e36], ">f8"), {}, [1, np.nan]),
        (True, np.array([-32768, -32767], "i2"), {}, [-32768, np.nan]),
        (True, np.array([0, 65535], "u2"), {"_FillValue": 0}, [np.nan, 65535]),
        (True, np.array([1, 255], "u1"), {}, [1, 255]),
        (False, np.array([1, 65535], "u2"), {}, [1, 65535]),
        (True, np.array([-56, -1], "i1"), {"_Unsigned": np.bytes_("true"), "_FillValue": -1}, [200, np.nan]),
        (True, np.array([-56, -2], "i1"), {"_Unsigned": "true", "valid_range": np.int8([0, -6])}, [200, np.nan]),
        (False, [-999.0, 0, 2, 3], {"valid_range": [0, 2]}, [np.nan, 0, 2, np.nan]),
        (False, [-999.0, 0, 2, 3], {"valid_min": 0, "missing_value": [2, 5]}, [np.nan, 0, np.nan, 3]),
        (False, [-999.0, 3], {"valid_max": 2, "valid_range": "see the manual"}, [-999, np.nan]),
        (False, np.array([1, -9999.9], "f4"), {"_FillValue": -9999.9}, [1, np.nan]),
        (False, np.array([-0.1, 0.1], "f4"), {"valid_range": [-0.1, 0.1]}, np.float32([-0.1, 0.1])),
    ],
)
def test_netcdfs_conventions(tmp_path, is_netcdf, stored, attributes, expected):
    with h5py.File(tmp_path / "f.nc", "w") as file:
        file.create_dataset("z", data=stored).attrs.update(attributes)
        if is_netcdf:
            file.attrs["_NCProperties"] = "version=2"
    (table,) = Inputs(False).read(str(tmp_path / "f.nc"), Dialect())
    assert np.array_equal(table.values, expected, equal_nan=True)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
def test_matlab_73(run, form):
    to_matlab_73("a.mat", a=("double", form(A)), note=("char", [[104, 105]]))
    assert_close(solved(run, "a.mat Z.npy"), X)
    assert "is a MATLAB char" in run("a.mat:note Z.npy -o out.npy", 2)


@pytest.mark.parametrize("name", ["s.mat", "s.mat:s"])
def test_a_matlab_struct_is_named_as_one(run, name):
    scipy.io.savemat("s.mat", {"s": {"a": A}})
    assert "s.mat:s is a MATLAB struct" in run(f"{name} Z.npy -o out.npy", 2)


def huge_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("z", (10**12, 4), float, chunks=True)


def huge_workbook(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(1 << 27))


def huge_parquet(path):
    pyarrow.parquet.write_table(pyarrow.table({"z": np.zeros(1 << 23, np.int8)}), path)


@pytest.mark.parametrize("save", [huge_hdf5, huge_workbook, huge_parquet])
def test_a_small_file_that_expands_past_memory(run, monkeypatch, save):
    save("z")
    monkeypatch.setattr(CPU, "free_bytes", lambda: 1 << 26)
    assert "on cpu, which has" in run("A.npy z -o out.npy", 2)


def zipped(member):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(member, "1,2,3,4")
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old or encrypted Excel"),
        (zipped("mimetype"), "OpenDocument"),
        (zipped("z.csv"), "a ZIP archive"),
        (gzip.compress(b"X\n\0\0\0\3"), "saved by R"),
    ],
    ids=["xls", "ods", "zip", "rds"],
)
def test_other_formats_are_named(run, content, message):
    Path("z.dat").write_bytes(content)
    assert message in run("A.npy z.dat -o out.npy", 2)
