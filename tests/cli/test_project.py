import csv
import io
import json
import pickle
import subprocess
import sys
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import gpuproj
from gpuproj._bench import large
from gpuproj._cli import job
from gpuproj._cli.files import write
from gpuproj._cli.main import main
from tests.cli.problem import A, X, Z
from tests.support import assert_close


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("f.npy", lambda path, array: np.save(path, np.asfortranarray(array, ">f8"))),
        ("f.npz", np.savez_compressed),
        ("f.npz:b", lambda path, array: np.savez(path, a=[1], b=array)),
        ("f.npz", lambda path, array: scipy.sparse.save_npz(path, scipy.sparse.csc_array(array))),
        ("f.mat", lambda path, array: scipy.io.savemat(path, {"a": array, "note": "text"})),
        ("f.mat:b", lambda path, array: scipy.io.savemat(path, {"a": [1], "b": scipy.sparse.csc_array(array)})),
        ("f.mtx", scipy.io.mmwrite),
        ("f.mtx", lambda path, array: scipy.io.mmwrite(path, scipy.sparse.coo_array(array))),
        ("f.txt", np.savetxt),
        ("f.csv", lambda path, array: pd.DataFrame(array).to_csv(path)),
    ],
)
@pytest.mark.parametrize("case", [str.lower, str.upper])
def test_every_format_is_read(run, name, save, case):
    file, _, key = name.partition(":")
    for array, arguments in ((A, "{} Z.npy"), (Z, "A.npy {}"), (Z.T, "A.npy {}")):
        save(file, array)
        Path(file).replace(case(file))
        run(arguments.format(case(file) + ":" * bool(key) + key) + " -o out.npy")
        assert_close(np.load("out.npy"), X @ A.T)


def test_every_format_is_written(run):
    summary = run("A.npy Z.npy -o out.npz")
    assert all(word in summary for word in ("points:", "active_set", "cpu", "5 of 5", "worst residual", "time"))
    assert run("A.npy Z.npy -o out.MAT -q") == ""
    expected = gpuproj.project(A, Z)
    for stored in (dict(np.load("out.npz")), scipy.io.loadmat("out.MAT", squeeze_me=True)):
        assert stored["method"] == "active_set"
        for name in ("point", "polar", "coefficients", "distance", "residual", "converged", "iterations"):
            assert np.array_equal(stored[name], getattr(expected, name))
    run("A.npy Z.npy -o out.csv --write coefficients")
    assert np.array_equal(np.loadtxt("out.csv", delimiter=","), expected.coefficients)


def test_labels_carry_through_and_stay_text(run):
    pd.DataFrame(A, list("wxyz"), ["g1", "=g2", "SEPT2"]).to_csv("A.csv")
    pd.DataFrame(Z, ["007", "=1+1", "ré, 2", "1e5", "12"], list("wxyz")).iloc[:, ::-1].T.to_csv("Z.csv")
    summary = run("A.csv Z.csv -o out.csv --write coefficients")
    assert "points in columns" in summary and "reordered" in summary
    header, *rows = csv.reader(io.StringIO(Path("out.csv").read_text("utf-8-sig")))
    assert header == ["", "g1", "'=g2", "'SEPT2"]
    assert [row[0] for row in rows] == ["'007", "'=1+1", "ré, 2", "'1e5", "12"]
    assert_close(np.array([row[1:] for row in rows], float), X)


def test_square_points_are_rows_unless_told(run):
    np.save("Z.npy", Z[:4].T)
    assert "columns would fit too" in run("A.npy Z.npy -o out.npy")
    run("A.npy Z.npy -o out.npy --points-in columns --write coefficients")
    assert_close(np.load("out.npy"), X[:4])


def test_shapes_settle_a_doubt_where_they_can(run):
    pd.DataFrame(A).to_csv("A.csv", index=False)
    pd.DataFrame(Z[:2]).to_csv("Z.csv", header=False)
    run("A.csv Z.csv -o out.npy --no-a-header -q" + " --points-in rows --no-points-labels")
    assert np.load("out.npy").shape == (2, 5)
    run("A.csv Z.npy -o out.npy --points-in rows")
    assert_close(np.load("out.npy"), X @ A.T)
    run("A.npy Z.csv -o out.npy")
    assert_close(np.load("out.npy"), X[:2] @ A.T)
    pd.DataFrame(Z).to_csv("Z.csv", index=False)
    assert "--points-header or --no-points-header" in run("A.npy Z.csv -o out.npy", 2)


def test_non_convergence_has_its_own_code_and_still_writes(run):
    assert "--max-iter" in run("A.npy Z.npy -o out.npz --method picard --max-iter 1", 3)
    assert not np.load("out.npz")["converged"].all()


def lying_npy():
    stream = io.BytesIO()
    write.write_npy_header(stream, (10**12, 4), np.dtype(float))
    return stream.getvalue() + bytes(64)


def archive(content):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as opened:
        opened.writestr("a.npy", content)
    return stream.getvalue()


def saved(save, *arrays, **named):
    stream = io.BytesIO()
    save(stream, *arrays, **named)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("f.npy", lying_npy(), "header claims"),
        ("f.npz", archive(lying_npy()), "header claims"),
        ("f.mtx", b"%%MatrixMarket matrix coordinate real general\n4 4 999999999999\n1 1 1\n", "header claims"),
        ("f.mtx", b"%%MatrixMarket matrix coordinate real general\n999999999999 4 1\n1 1 1\n", "needs"),
        ("f.npy", saved(np.save, np.array([None])), "never loaded"),
        ("f.npz", saved(np.savez, np.array([None])), "never loaded"),
        ("f.npy", pickle.dumps(Z), "never loaded"),
        ("f.npy", b"1,2,3,4", "not a valid .npy"),
        ("f.npz", saved(np.savez, a=Z, b=Z), "pick one of a, b"),
        (
            "f.npz",
            saved(np.savez, format="csr", shape=[1, 4], data=[1.0], indices=[99], indptr=[0, 1]),
            "cannot be read",
        ),
        ("f.npz", b"PK\x03\x04 broken", "cannot be read"),
        ("f.mat", saved(scipy.io.savemat, {"a": Z})[:200], "cannot be read"),
        ("f.mat", b"MATLAB 7.3".ljust(124) + b"\x00\x02IM", "cannot be read as a MATLAB file"),
        ("f.npy", saved(np.save, Z * 1j), "complex"),
        ("f.npy", saved(np.save, np.where(Z[2, 1] == Z, np.nan, Z)), "point 3, coordinate 2"),
        ("f.npy", saved(np.save, np.ones((2, 7))), "a point has 4 coordinates"),
        ("f.xlsx", b"PK\x03\x04", "cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_and_the_earlier_output_survives(run, name, content, message):
    Path(name).write_bytes(content)
    Path("out.npy").write_text("earlier")
    printed = run(f"A.npy {name} -o out.npy", 2)
    assert name in printed and message in printed
    assert Path("out.npy").read_text() == "earlier"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("A.npy none.npy -o out.npy", "no such file"),
        ("A.npy Z.npy -o Z.npy", "also an input"),
        ("A.npy Z.npy -o out.txt", "must end in"),
        ("A.npy Z.npy -o none/out.npy", "does not exist"),
        ("A.npy Z.npy -o out.npy --device gpu", "unknown device"),
        ("A.npy Z.npy:z -o out.npy", "holds one array"),
    ],
)
def test_bad_arguments(run, arguments, message):
    assert message in run(arguments, 2)


def test_ctrl_c_leaves_the_earlier_output(run, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    Path("out.npy").write_text("earlier")
    monkeypatch.setattr("os.fsync", interrupt)
    run("A.npy Z.npy -o out.npy", 130)
    assert Path("out.npy").read_text() == "earlier"


@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, np.transpose, lambda array: array.reshape(2, -1, 4)])
def test_npy_points_stream(run, monkeypatch, layout):
    monkeypatch.setattr(job, "_STREAM_BYTES", 1 << 16)
    points = np.tile(Z, (40_000, 1))
    np.save("big.npy", layout(points))
    run("A.npy Z.npy -o out.npy")
    tracemalloc.start()
    run("A.npy big.npy -o out.npy --write coefficients")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < points.nbytes / 4
    assert_close(np.load("out.npy").reshape(-1, 3), np.tile(X, (40_000, 1)))


def test_info_and_bench_run_as_a_module(tmp_path):
    def command(*arguments):
        return subprocess.run(
            [sys.executable, "-m", "gpuproj", *arguments], capture_output=True, text=True, check=True
        ).stdout

    assert "cpu: works" in command("info")
    files = "--json", tmp_path / "b.json", "--plot", tmp_path / "b.png"
    assert "crossover" in command("bench", "--sizes", "8", "16", "--batches", "3", "--repeats", "1", *files)
    rows = [row for row in json.loads(files[1].read_text())["rows"] if row["device"] == "cpu"]
    assert len(rows) == 12 and all(row["converged"] for row in rows)
    assert all(row["iterations"] > 0 and row["scipy_seconds"] > 0 for row in rows)
    assert files[3].read_bytes().startswith(b"\x89PNG")
    assert json.loads(files[1].read_text())["jobs"] == []
    assert "crossover" not in command("bench", "--jobs", "stellar", "--repeats", "1", *files[:2])
    job = json.loads(files[1].read_text())["jobs"][0]
    assert (job["job"], job["shape"], job["device"]) == ("stellar spectrum", [4000, 600], "cpu") and job["seconds"] > 0


def test_bench_reaches_large_cones_and_saves_as_it_goes(tmp_path, monkeypatch, capsys):
    measure, saved = large.Series.measure, tmp_path / "b.json"

    def interrupted(series, n):
        if saved.exists() and len(json.loads(saved.read_text())["large"]) == 7:
            raise KeyboardInterrupt
        return measure(series, n)

    monkeypatch.setattr(large.Series, "measure", interrupted)
    assert main(["bench", "--large", "600", "10000000", "--json", str(saved)]) == 130
    rows = [row for row in json.loads(saved.read_text())["large"] if row["device"] == "cpu"]
    assert [row["family"] for row in rows[::2]] == ["orthogonal", "gauss", "uniform", "blur"]
    assert all(row["converged"] and row["error"] < 1e-8 and row["pass_seconds"] > 0 for row in rows[::2])
    assert "left out, since it needs 880.0 TB" in capsys.readouterr().out
