"""Compressed files and pipes."""

import bz2
import gzip
import io
import lzma
import os
import sys
import tempfile
import threading
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from gpuproj._cli.files import source
from tests.cli.problem import A, X, Z
from tests.support import assert_close

SAVERS = {
    ".npy": np.save,
    ".npz": np.savez,
    ".mat": lambda stream, array: scipy.io.savemat(stream, {"a": array}),
    ".mtx": scipy.io.mmwrite,
    ".csv": lambda stream, array: np.savetxt(stream, array, delimiter=","),
}


def saved(suffix, array):
    stream = io.BytesIO()
    SAVERS[suffix](stream, array)
    return stream.getvalue()


@pytest.fixture(autouse=True)
def no_temporary_file_is_left(tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield
    assert not list(folder.glob("gpuproj*"))


@pytest.mark.parametrize("suffix", SAVERS)
@pytest.mark.parametrize(("ending", "module"), [(".gz", gzip), (".bz2", bz2), (".xz", lzma), ("", gzip)])
def test_compressed_files(run, suffix, ending, module):
    for name, array in (("a", A), ("z", Z)):
        Path(name + suffix + ending).write_bytes(module.compress(saved(suffix, array)))
    run(f"a{suffix}{ending} z{suffix}{ending} -o out.npy --write coefficients")
    assert_close(np.load("out.npy"), X)


@pytest.mark.parametrize("suffix", SAVERS)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_standard_input(run, monkeypatch, suffix, pack):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(pack(saved(suffix, Z)))))
    run("A.npy - -o out.npy --write coefficients")
    assert_close(np.load("out.npy"), X)


def test_standard_input_is_read_once(run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(saved(".csv", A))))
    assert "only one input" in run("- - -o out.npy", 2)


@pytest.mark.skipif(os.name == "nt", reason="needs named pipes")
def test_a_pipe_is_recognised_by_its_content(run):
    os.mkfifo("pipe")
    threading.Thread(target=Path("pipe").write_bytes, args=[saved(".mtx", A)], daemon=True).start()
    run("pipe Z.npy -o out.npy --write coefficients")
    assert_close(np.load("out.npy"), X)


def test_a_cut_off_file_is_refused(run):
    Path("z.csv.gz").write_bytes(gzip.compress(saved(".csv", Z))[:-12])
    assert "z.csv.gz cannot be read as a compressed file" in run("A.npy z.csv.gz -o out.npy", 2)


def test_a_file_that_expands_past_memory_is_refused_from_its_start(run, monkeypatch):
    megabyte = gzip.compress(b"0,0,0,0\n" * (1 << 17))
    Path("z.csv.gz").write_bytes(megabyte * 16 + b"never reached" + megabyte * 1000)
    monkeypatch.setattr(source, "_TRIAL_BYTES", 1 << 23)
    monkeypatch.setattr(source.CPU, "free_bytes", lambda: 1 << 26)
    assert "z.csv.gz expands to about" in run("A.npy z.csv.gz -o out.npy", 2)
