from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from gpuproj._cli.files.dialect import Dialect
from gpuproj._cli.files.read import Inputs


@pytest.fixture
def read(tmp_path):
    def read(kind, body, symmetry="general"):
        Path(tmp_path / "a.mtx").write_bytes(
            f"%%MatrixMarket matrix {kind} {symmetry}\n% An integer D\n{body}".encode()
        )
        (table,) = Inputs(False).read(str(tmp_path / "a.mtx"), Dialect())
        return table.values.toarray() if scipy.sparse.issparse(table.values) else table.values

    return read


@pytest.mark.parametrize(
    ("kind", "body", "expected"),
    [
        ("coordinate real", "2 1 2\n1 1 5.0000D-01\n2 1 -2.5d+02\n", [0.5, -250]),
        ("coordinate real", "\n2 1 2\r\n  1\t1  +.5 \r\n\r\n2 1 3.", [0.5, 3]),
        ("array real", "2 1\n5.0D-01\n1e3\n\n", [0.5, 1000]),
        ("coordinate integer", "2 1 2\n1 1 3.0\n2 1 1e2\n", [3, 100]),
        ("coordinate pattern", "2 1 1\n2 1\n", [0, 1]),
    ],
)
def test_spellings(read, kind, body, expected):
    assert np.array_equal(read(kind, body)[:, 0], expected)


@pytest.mark.parametrize(
    ("kind", "body", "message"),
    [
        ("coordinate integer", "2 1 2\n1 1 9.5\n2 1 1\n", "holds fractions"),
        ("array integer", "2 1\n5E-1\n1\n", "holds fractions"),
        ("coordinate real", "2 1 2\n1 1 1\n2 1 2,5\n", "line 5: '2 1 2,5'"),
        ("coordinate real", "2 1 2\n1 1 1.5-100\n2 1 2\n", "line 4"),
        ("coordinate real", "2 1 1\n1 1 1 2\n", "line 4"),
        ("coordinate pattern", "2 1 1\n1 1 0.5\n", "line 4"),
        ("array real", "2 1\n1 2\n3 4\n", "line 4"),
        ("coordinate real", "2 1 2\n1 1 1\n", "cannot be read"),
    ],
)
def test_what_scipy_would_cut_short_is_refused(read, kind, body, message):
    with pytest.raises(ValueError, match=f"a.mtx.*{message}"):
        read(kind, body)


@pytest.mark.parametrize(
    ("kind", "symmetry", "body", "expected"),
    [
        ("coordinate real", "symmetric", "2 2 3\n1 1 1\n2 1 2\n2 2 3\n", [[1, 2], [2, 3]]),
        ("coordinate integer", "symmetric", "3 3 2\n1 2 4\n3 2 5\n", [[0, 4, 0], [4, 0, 5], [0, 5, 0]]),
        ("coordinate pattern", "hermitian", "2 2 2\n1 1\n2 1\n", [[1, 1], [1, 0]]),
        ("coordinate real", "skew-symmetric", "2 2 1\n2 1 2\n", [[0, -2], [2, 0]]),
        ("coordinate real", "symmetric", "1 1 0\n", [[0]]),
        ("array real", "symmetric", "2 2\n1\n2\n3\n", [[1, 2], [2, 3]]),
        ("array real", "skew-symmetric", "2 2\n2\n", [[0, -2], [2, 0]]),
    ],
)
def test_one_triangle_is_mirrored(read, kind, symmetry, body, expected):
    assert read(kind, body, symmetry).tolist() == expected


@pytest.mark.parametrize(
    ("kind", "symmetry", "body", "message"),
    [
        ("coordinate real", "symmetric", "3 3 2\n3 2 2\n2 3 2\n", r"both entry \(2, 3\) and its mirror"),
        ("coordinate pattern", "symmetric", "2 2 2\n2 1\n1 2\n", r"both entry \(1, 2\) and its mirror"),
        ("coordinate real", "symmetric", "3 2 1\n2 1 2\n", "needs a square"),
        ("coordinate real", "skew-symmetric", "2 2 1\n1 1 2\n", "on its diagonal"),
        ("array real", "symmetric", "3 2\n1\n2\n3\n4\n5\n", "needs a square"),
        ("array real", "symmetric", "2 2\n1\n2\n", "2 numbers, but .* triangle of 3"),
        ("array real", "symmetric", "2 2\n1\n2\n2\n3\n", "4 numbers, but .* triangle of 3"),
        ("array real", "skew-symmetric", "2 2\n1\n2\n", "2 numbers, but .* triangle of 1"),
        ("coordinate complex", "hermitian", "2 2 1\n2 1 1 1\n", "complex numbers"),
    ],
)
def test_entries_that_belie_the_symmetry_are_refused(read, kind, symmetry, body, message):
    with pytest.raises(ValueError, match=f"a.mtx.*{message}"):
        read(kind, body, symmetry)
