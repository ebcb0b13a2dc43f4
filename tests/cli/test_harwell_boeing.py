import numpy as np
import pytest
import scipy.io
import scipy.sparse

from gpuproj._cli.files.dialect import Dialect
from gpuproj._cli.files.read import Inputs

# Touching fields, Fortran's three ways to write an exponent, and a right-hand side.
RECTANGULAR = """\
A least-squares problem                                                 KEY
             4             1             1             1             1
RRA                        3             2             4             0
(3I1)           (4I1)           (1P,4D10.3)         (3F4.1)
F                          1             0
135
1323
 1.500D+00-2.500D-01 3.000-100 4.000D 01
 1.0 2.0 3.0
"""
SYMMETRIC = """\
The lower triangle, with no count of right-hand sides
 3 1 1 1
rsa 2 2 3 0
(3I2) (3I2) (3F4.1)
 1 3 4
 1 2 2
 1.0 2.0 3.0
"""


@pytest.fixture
def read(tmp_path):
    def read(text=None):
        if text:
            (tmp_path / "a").write_text(text)
        return Inputs(False).read(str(tmp_path / "a"), Dialect())[0].values.toarray()

    return read


def test_what_scipy_writes(read, tmp_path):
    matrix = scipy.sparse.random_array((30, 30), density=0.3, format="csc", random_state=0) - scipy.sparse.eye_array(30)
    scipy.io.hb_write(tmp_path / "a", matrix)
    assert np.array_equal(read(), matrix.toarray())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (RECTANGULAR, [[1.5, 0], [0, 3e-100], [-0.25, 40]]),
        (SYMMETRIC, [[1, 2], [2, 3]]),
        (SYMMETRIC.replace("rsa", "psa"), [[1, 1], [1, 1]]),
    ],
)
def test_types(read, text, expected):
    assert read(text).tolist() == expected


@pytest.mark.parametrize("rest", ["7", " 3 4", "  LEFT 12", "9.000D+00"])
@pytest.mark.parametrize("line", [5, 6, 7])
def test_text_after_the_last_field_is_ignored(read, line, rest):
    lines = RECTANGULAR.replace("(3I1)  ", "(16I1) ").splitlines()
    lines[line] += rest
    assert read("\n".join(lines)).tolist() == [[1.5, 0], [0, 3e-100], [-0.25, 40]]


def test_numbered_cards(read):
    title, *lines = SYMMETRIC.splitlines()
    numbered = [f"{line:72}{number:08}" for number, line in enumerate(lines, 2)]
    assert read("\n".join([title, *numbered])).tolist() == [[1, 2], [2, 3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SYMMETRIC.replace("rsa", "csa"), "of type CSA"),
        (SYMMETRIC.replace(" 3.0", ""), "promises 3 numbers"),
        (SYMMETRIC.replace(" 3.0", "  30"), "would scale '30'"),
        (SYMMETRIC.replace(" 1 2 2", " 1 2 9"), "cannot be read as a Harwell-Boeing file"),
        (SYMMETRIC.replace(" 1 3 4", " 1 3 3"), "columns hold 2 entries"),
        (SYMMETRIC.replace(" 1 2 2", " 1 2 1"), r"both entry \(1, 2\) and its mirror"),
        (SYMMETRIC.replace("rsa 2 2", "rsa 3 2"), "needs a square"),
        (SYMMETRIC.replace("rsa", "rza"), "on its diagonal"),
    ],
)
def test_faults(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
