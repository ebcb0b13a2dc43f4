"""Sparse factors against dense algebra, and the choice between them."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import splu

from gpuproj._bench import workloads
from gpuproj.backends.cpu.banded import BandedGram
from gpuproj.backends.cpu.elimination import GeneralGram, minimum_degree_order
from gpuproj.backends.cpu.long_rows import long_rows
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


@pytest.mark.parametrize("make", [BandedGram, lambda gram, order: GeneralGram(gram, order, 10**6)])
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
    order = minimum_degree_order(gram)
    ordered = gram[order][:, order]
    counts = np.diff(splu(ordered.tocsc(), "NATURAL", diag_pivot_thresh=0).L.indptr)
    assert sorted(GeneralGram(gram, order, 10**6).column_counts) == sorted(counts)
    assert GeneralGram(gram, order, counts.sum() - 1).cost == np.inf


def test_the_quicker_factor_is_chosen():
    assert isinstance(chosen(differences(20)), BandedGram)
    assert isinstance(chosen(with_background(differences(70))), GeneralGram)
    assert isinstance(chosen(differences(200), free_bytes=10**8), GeneralGram)
    assert isinstance(chosen(differences(330)), GeneralGram)


def test_a_ruinous_factor_is_not_attempted():
    assert chosen(workloads.make("sparse", 50_000)[0]) is None
    assert chosen(differences(70), most_cost=1e6) is None
    assert chosen(differences(70), free_bytes=10**5) is None


@pytest.mark.parametrize("side", [3, 12, 30])
def test_runs_of_columns_of_every_length(rng, side):
    A = unit(differences(side))
    gram, rows, face = (A.T @ A).tocsr(), rng.standard_normal((2, side**2)), rng.random(side**2) < 0.8
    factorable = GeneralGram(gram, minimum_degree_order(gram), 10**6)
    assert_close(factorable.factor(0.0)(rows.copy()) @ gram, rows, 1e-11)
    assert_close((factorable.factor(0.0, face)(rows.copy()) @ gram)[:, face], rows[:, face], 1e-11)


@pytest.mark.parametrize("count", [1, 7])
def test_long_rows_stay_out_of_the_gram_matrix(rng, count):
    sums = rng.random((count, 900)) * (rng.random((count, 900)) < 0.7)
    A = unit(scipy.sparse.vstack([sums, differences(30)]))
    factorable, gram = chosen(A), (A.T @ A).toarray()
    rows, shift, face = rng.standard_normal((2, 900)), rng.random(900), rng.random(900) < 0.6
    assert np.flatnonzero(long_rows(A).is_long).tolist() == list(range(count))
    assert factorable.column_counts.sum() < 30 * 900
    assert_close(factorable.factor(shift)(rows.copy()) @ (gram + np.diag(shift)), rows, 1e-11)
    on_face = factorable.factor(0.0, face)(rows.copy())
    assert not on_face[:, ~face].any()
    assert_close((on_face @ gram)[:, face], rows[:, face], 1e-11)
    assert factorable.factor(-0.9) is None


def test_a_filter_has_no_long_rows():
    blur = scipy.sparse.diags_array(np.ones(25), offsets=range(-12, 13), shape=(5000, 5000))
    assert isinstance(chosen(blur), BandedGram)


@pytest.mark.kernels
@pytest.mark.parametrize("width", [1, 2, 12, 13])
def test_bands_on_both_sides_of_the_kernel_s_width(rng, width):
    root = np.tril(np.triu(rng.random((30, 30))), width - 1) + np.eye(30)
    gram, rows, face = root.T @ root, rng.standard_normal((2, 30)), rng.random(30) < 0.6
    band = BandedGram(scipy.sparse.csr_array(gram), np.arange(30))
    assert_close(band.factor(0.5)(rows.copy()), np.linalg.solve(gram + np.eye(30) / 2, rows.T).T, 1e-12)
    assert_close((band.factor(0.0, face)(rows.copy()) @ gram)[:, face], rows[:, face], 1e-12)
    assert band.factor(-gram.max()) is None


def test_a_generator_that_only_a_long_row_has_costs_no_digits(rng):
    A = scipy.sparse.block_array([[rng.random((3, 900)), np.eye(3)], [differences(30), None]])
    gram, rows = (unit(A).T @ unit(A)).toarray(), rng.standard_normal((1, 903))
    assert_close(chosen(A).factor(1e-13)(rows.copy()) @ gram, rows, 1e-9)
