"""AnnData files, written here as that package's specification lays them out, and sparse points."""

import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from gpuproj._cli import job
from tests.support import assert_close, scipy_coefficients

GENES, ORDER = np.array(["CD19", "CD3E", "LYZ", "ACTB", "NKG7"], object), [3, 0, 4, 2, 1]
IDS = np.array([f"ENSG{i}" for i in (177455, 198851, 90382, 75624, 105374)], object)
A = pd.DataFrame(np.random.default_rng(0).random((5, 3)), GENES, ["B", "T", "NK"])
X = np.array([[1.0, 2, 3], [2, 0, 1]])
CELLS = (X @ A.values.T)[:, ORDER]
STORED = {"dense": np.asarray, "csr": scipy.sparse.csr_array, "csc": scipy.sparse.csc_array}


def write_matrix(file, name, matrix):
    if not scipy.sparse.issparse(matrix):
        file[name] = matrix
        return
    group = file.create_group(name)
    group.attrs.update({"encoding-type": f"{matrix.format}_matrix", "shape": matrix.shape})
    group.update({part: getattr(matrix, part) for part in ("data", "indices", "indptr")})


def write_frame(file, name, index, **categorical):
    group = file.create_group(name)
    group.attrs.update({"_index": "_index", "column-order": [*categorical, "count"]})
    group.update({"_index": np.array(index, h5py.string_dtype()), "count": np.arange(len(index))})
    for column, words in categorical.items():
        categories, codes = np.unique(words, return_inverse=True)
        group.create_group(column).update({"categories": categories.astype(h5py.string_dtype()), "codes": codes})


def write(name, matrices, cells=("s1", "s2"), genes=GENES[ORDER], **columns):
    with h5py.File(name, "w") as file:
        for path, matrix in matrices.items():
            write_matrix(file, path, matrix)
        write_frame(file, "obs", cells)
        write_frame(file, "var", genes, **columns)


@pytest.fixture
def fitted(run):
    A.to_csv("A.csv")

    def fitted(points, options="", a="A.csv"):
        assert not run(f"{a} {points} -o out.csv --write coefficients -q {options}")
        return pd.read_csv("out.csv", index_col=0).loc[["s1", "s2"], ["B", "T", "NK"]].values

    return fitted


@pytest.mark.parametrize("stored", STORED)
def test_genes_and_cells_have_their_names(fitted, stored):
    write("cells.h5ad", {"X": STORED[stored](CELLS)})
    assert_close(fitted("cells.h5ad"), X)


@pytest.mark.parametrize("stored", STORED)
def test_any_column_of_the_genes_may_be_the_one_that_matches(fitted, stored):
    cells = STORED[stored](np.hstack([CELLS, [[9.5], [7.5]]]))
    write("cells.h5ad", {"X": cells}, genes=[*IDS[ORDER], "ENSG1"], kind=["gene"] * 6, symbol=[*GENES[ORDER], "KRAS"])
    assert_close(fitted("cells.h5ad", "--shared-labels"), X)


def test_layers_and_raw_counts(fitted, run):
    write("cells.h5ad", {"X": CELLS, "layers/twice": STORED["csr"](2 * CELLS), "raw/X": 3 * CELLS[:, ::-1]})
    with h5py.File("cells.h5ad", "a") as file:
        write_frame(file, "raw/var", GENES[ORDER][::-1])
    for factor, member in enumerate(["", ":layers/twice", ":raw/X"], 1):
        assert_close(fitted(f"cells.h5ad{member}"), factor * X)
    assert "its matrix X, and not layers/twice, raw/X" in run("A.csv cells.h5ad -o out.npy")
    assert "pick one of X, layers/twice, raw/X" in run("A.csv cells.h5ad:layers/counts -o out.npy", 2)


@pytest.mark.parametrize("stored", STORED)
def test_a_reference_has_its_cell_types_in_rows(fitted, stored):
    write("types.h5ad", {"X": STORED[stored](A.values.T)}, A.columns, GENES, ids=IDS)
    write("cells.h5ad", {"X": CELLS})
    assert_close(fitted("cells.h5ad", a="types.h5ad"), X)


def test_names_that_do_not_fit_are_refused(run):
    write("cells.h5ad", {"X": CELLS}, genes=GENES[:4])
    assert "does not fit its names" in run("A.npy cells.h5ad -o out.npy", 2)


def test_an_index_out_of_range_is_refused(run):
    write("cells.h5ad", {"X": STORED["csr"](CELLS)})
    with h5py.File("cells.h5ad", "a") as file:
        file["X/indices"][0] = 99
    assert "cells.h5ad cannot be read" in run("A.npy cells.h5ad -o out.npy", 2)


@pytest.mark.parametrize(
    "options", ["-o out.npy", "-o out.npy --write coefficients", "-o out.npz", "-o out.npz --l1 0"]
)
def test_sparse_points_give_what_dense_ones_would(run, rng, monkeypatch, options):
    monkeypatch.setattr(job, "_STREAM_BYTES", 200)
    a, points = np.load("A.npy"), scipy.sparse.random_array((9, 4), density=0.5, random_state=rng)
    scipy.sparse.save_npz("Z.npz", points)
    run(f"A.npy Z.npz {options}")
    x = scipy_coefficients(a, points.toarray())
    found = np.load("out.npz")["point"] if "npz" in options else np.load("out.npy")
    assert_close(found, x if "coefficients" in options else x @ a.T)


def test_sparse_points_are_never_written_out_whole(run, rng):
    a, points = rng.random((5000, 2)), scipy.sparse.eye_array(20_000, 5000, format="csr")
    np.save("A.npy", a)
    scipy.sparse.save_npz("Z.npz", points)
    tracemalloc.start()
    run("A.npy Z.npz -o out.csv --write coefficients")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 20_000 * 5000 / 4
    assert_close(np.loadtxt("out.csv", delimiter=",")[:3], scipy_coefficients(a, points[:3].toarray()))


def test_a_sparse_point_that_is_not_finite_is_located(run):
    scipy.sparse.save_npz("Z.npz", scipy.sparse.coo_array(([1, np.nan], ([0, 2], [1, 3])), (5, 4)))
    assert "Z.npz, point 3, coordinate 4: nan" in run("A.npy Z.npz -o out.npy", 2)
