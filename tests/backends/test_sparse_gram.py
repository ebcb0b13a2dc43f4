"""Sparse factors against dense algebra, and the choice between them."""

from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import scipy.sparse
from scipy.sparse.linalg import splu

from gpuproj._bench import workloads
from gpuproj.backends.cpu import superlu, threads
from gpuproj.backends.cpu.banded import BandedGram
from gpuproj.backends.cpu.sparse_gram import sparse_gram
from tests.support import assert_close

pytestmark = [pytest.mark.kernels, pytest.mark.cpu, pytest.mark.usefixtures("device")]


def differences(side):
    step, same = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(side + 1, side)), scipy.sparse.eye(side)
    return scipy.sparse.vstack([scipy.sparse.kron(step, same), scipy.sparse.kron(same, step)])


def with_background(A):
    return scipy.sparse.hstack([np.random.default_rng(0).random((A.shape[0], 1)), A])


def unit(A):
    A = scipy.sparse.csr_array(A)
    return scipy.sparse.csr_array(A / np.sqrt((A * A).sum(axis=0)))


def chosen(A, most_cost=1e12, free_bytes=10**10):
    A = unit(A)
    machine = SimpleNamespace(free_bytes=lambda: free_bytes, has_room=lambda size: size <= free_bytes)
    return sparse_gram(A.T.tocsr(), A, most_cost, machine)


@pytest.mark.parametrize("make", [BandedGram, lambda gram, order: superlu.SuperLUGram(gram, order, 10**6)])
def test_solves_on_the_whole_and_on_a_face(rng, make):
    A = unit(with_background(differences(7)))
    gram, rows, shift, face = (A.T @ A).tocsr(), rng.standard_normal((2, 50)), rng.random(50), rng.random(50) < 0.6
    factorable, dense = make(gram, rng.permutation(50)), gram.toarray()
    assert_close(factorable.factor(shift)(rows.copy()) @ (dense + np.diag(shift)), rows, 1e-12)
    on_face = factorable.factor(0.0, face)(rows.copy())
    assert not on_face[:, ~face].any()
    assert_close((on_face @ dense)[:, face], rows[:, face], 1e-12)
    assert not factorable.factor(0.0, face & False)(rows.copy()).any()
    assert factorable.factor(-0.9) is None and factorable.factor(-1.0) is None


def test_the_size_of_a_factor_is_known_beforehand():
    A = differences(20)
    gram = (A.T @ A).tocsr()
    order = superlu.minimum_degree_order(gram)
    ordered = gram[order][:, order]
    counts = np.diff(splu(ordered.tocsc(), "NATURAL", diag_pivot_thresh=0).L.indptr)
    assert sorted(superlu.column_counts(ordered, 10**6)) == sorted(counts)
    assert superlu.SuperLUGram(gram, order, counts.sum() - 1).cost == np.inf


def test_the_quicker_factor_is_chosen():
    assert isinstance(chosen(differences(20)), BandedGram)
    assert isinstance(chosen(with_background(differences(70))), superlu.SuperLUGram)
    assert isinstance(chosen(differences(200), free_bytes=10**8), superlu.SuperLUGram)
    assert isinstance(chosen(differences(330)), superlu.SuperLUGram)  # a band would be quicker, but far larger


def test_a_ruinous_factor_is_not_attempted():
    assert chosen(workloads.make("sparse", 50_000)[0]) is None
    assert chosen(scipy.sparse.vstack([scipy.sparse.eye(50_000), np.ones((1, 50_000))])) is None
    assert chosen(differences(70), most_cost=1e6) is None
    assert chosen(differences(70), free_bytes=10**5) is None


def test_a_factor_from_another_thread_gives_its_memory_back(monkeypatch):
    monkeypatch.setattr(threads, "_UNINTERRUPTIBLE_IN_BLAS", 0)
    A = differences(120)
    gram = (A.T @ A).tocsr()
    factorable, resident = superlu.SuperLUGram(gram, superlu.minimum_degree_order(gram), 10**8), []
    for _ in range(25):
        factorable.factor(1.0)(np.ones((1, gram.shape[0])))
        resident.append(psutil.Process().memory_info().rss)
    assert resident[-1] - resident[4] < 50e6  # a factor takes about 7 MB


@pytest.mark.kernels
@pytest.mark.parametrize("width", [1, 2, 12, 13])
def test_bands_on_both_sides_of_the_kernel_s_width(rng, width):
    root = np.tril(np.triu(rng.random((30, 30))), width - 1) + np.eye(30)
    gram, rows, face = root.T @ root, rng.standard_normal((2, 30)), rng.random(30) < 0.6
    band = BandedGram(scipy.sparse.csr_array(gram), np.arange(30))
    assert_close(band.factor(0.5)(rows.copy()), np.linalg.solve(gram + np.eye(30) / 2, rows.T).T, 1e-12)
    assert_close((band.factor(0.0, face)(rows.copy()) @ gram)[:, face], rows[:, face], 1e-12)
    assert band.factor(-gram.max()) is None
