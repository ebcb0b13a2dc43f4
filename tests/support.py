"""What the tests share: devices, and checks that do not rely on gpuproj's own verdict."""

import doctest
import inspect
import itertools
import re
import subprocess
import sys
import warnings
from fractions import Fraction

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import gpuproj
from gpuproj import ConvergenceWarning, backends
from gpuproj._bench.workloads import error

METHODS = ("auto", "picard", "picard2", "newton")
CARDS = {"data centre": {}, "consumer": {"bandwidth": 8e11, "single_rate": 3.2e13, "double_rate": 5e11}}


def hostcuda():
    """Return the emulator's module if CuPy is running on it."""
    return sys.modules.get("hostcuda")


def counted(run):
    """Return the emulator's counts for a call, and its result."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning), hostcuda().count() as counts:
        result = run()
    return counts, result


def calls(counts):
    return counts.kernels.total() + counts.library.total()


class Device:
    """Called with a host array, it returns that array on the device."""

    def __init__(self, name):
        self.name, self.backend = name, backends.named(name)
        self.xp = self.backend.xp
        self.slow = name != "cpu" and hostcuda() is not None

    def __call__(self, array):
        if self.name != "cpu" and scipy.sparse.issparse(array):
            import cupyx.scipy.sparse

            return getattr(cupyx.scipy.sparse, f"{array.format}_matrix")(array)
        return array if scipy.sparse.issparse(array) else self.xp.asarray(array)

    def tune(self, monkeypatch, **thresholds):
        monkeypatch.setattr(self.backend, "tuning", self.backend.tuning._replace(**thresholds))

    def pretend(self, monkeypatch, **speeds):
        monkeypatch.setattr(self.backend, "speeds", self.backend.speeds._replace(**speeds))

    def size(self, usual, emulated):
        return emulated if self.slow else usual


def run_python(script, **options):
    """Return what a script prints in a new process, where it must run without a complaint."""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False, **options)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def matrix_free(A):
    """Return A as a LinearOperator that offers nothing but its products."""
    return scipy.sparse.linalg.LinearOperator(A.shape, lambda x: A @ x, lambda r: A.T @ r, dtype=A.dtype)


def host(array):
    return np.asarray(array.get() if hasattr(array, "get") else array)


def assert_close(actual, expected, tol=1e-8):
    """Compare relative to the largest expected entry."""
    actual, expected = host(actual), host(expected)
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * (np.abs(expected).max(initial=0) or 1))


def scipy_coefficients(A, Z):
    A = np.asarray(A.toarray() if scipy.sparse.issparse(A) else A, float)
    return np.array([scipy.optimize.nnls(A, z, maxiter=1000 * A.shape[1])[0] for z in np.reshape(Z, (-1, len(A)))])


def assert_right(result, A, Z, tol=1e-8, sample=None):
    """Check convergence, and the coefficients of each point, or of the first few, against SciPy."""
    assert host(result.converged).all()
    Z = np.reshape(Z, (-1, A.shape[0]))[:sample].astype(float)
    X = host(result.coefficients).reshape(-1, A.shape[1])
    for z, x, reference in zip(Z, X, scipy_coefficients(A, Z), strict=False):
        assert error(A.astype(float), z, x, reference) <= tol


def assert_meets_kkt(result, A, Z, tol=1e-12):
    """Check every point by the optimality conditions, for a cone on which SciPy would take too long."""
    assert host(result.converged).all()
    A, Z = A.astype(float), np.reshape(Z, (-1, len(A))).astype(float)
    X = host(result.coefficients).reshape(len(Z), -1)
    gradient = (X @ A.T - Z) @ A / np.linalg.norm(A, axis=0) / np.linalg.norm(Z, axis=1, keepdims=True)
    assert X.min() >= 0 and gradient.min() >= -tol and abs(gradient[X > 0]).max() <= tol


def planted(A, rng, points=None):
    """Return z and its coefficients for a sparse A with a dominant diagonal, which keeps inv(A') within reach."""
    u = rng.standard_normal((points or 1, A.shape[1]))
    polar = np.array([scipy.sparse.linalg.bicgstab(A.T, row, rtol=1e-14)[0] for row in np.minimum(u, 0)])
    z, x = np.maximum(u, 0) @ A.T + polar, np.maximum(u, 0)
    return (z, x) if points else (z[0], x[0])


def solve_exactly(rows):
    """Gauss-Jordan on an augmented positive-semidefinite system; None if it is singular."""
    for i in range(len(rows)):
        if rows[i, i] == 0:
            return None
        rows[i] /= rows[i, i]
        for other in set(range(len(rows))) - {i}:
            rows[other] -= rows[other, i] * rows[i]
    return rows[:, -1]


def fractions(array):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(array, float))


def exact_projection(A, z):
    return (fractions(A) @ exact_coefficients(A, z)).astype(float)


def exact_coefficients(A, z):
    """Try every face of a small cone in rational arithmetic."""
    A, z, n = fractions(A), fractions(z), A.shape[1]
    coefficients = fractions(np.zeros(n))
    if (A.T @ z <= 0).all():
        return coefficients
    for face in itertools.chain.from_iterable(itertools.combinations(range(n), size) for size in range(1, n + 1)):
        part = A[:, list(face)]
        x = solve_exactly(part.T @ np.column_stack([part, z]))
        if x is not None and (x >= 0).all() and (A.T @ (z - part @ x) <= 0).all():
            coefficients[list(face)] = x
            return coefficients
    raise AssertionError("no face is optimal")


def code_blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def with_docstrings(module):
    """Return the module and all that is public in it, by name."""
    found = {module.__name__: module} | {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    for owner, kind in list(found.items()):
        members = vars(kind).items() if inspect.isclass(kind) else ()
        public = {name: member for name, member in members if not name.startswith("_")}
        found |= {
            f"{owner}.{name}": member
            for name, member in public.items()
            if callable(member) or isinstance(member, property)
        }
    return found


def assert_examples_hold(name, item, **names):
    test = doctest.DocTestParser().get_doctest(item.__doc__, {"np": np, "gpuproj": gpuproj, **names}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed
