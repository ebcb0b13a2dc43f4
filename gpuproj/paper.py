"""The methods exactly as printed in Barrios, Ferreira and Németh (2015), with their rates and error bounds.

Numbers in parentheses are the paper's equations (arXiv:1503.02757). The sequences come from the same step code as
`gpuproj.project`, with the tuning off, on whichever device the arrays are on. They are computed in float64.

Examples
--------
>>> next(gpuproj.paper.iterates(np.eye(2), [2, -1], "newton"))
array([ 2., -1.])
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from . import backends
from ._cones import Cone
from ._errors import ConvergenceWarning, warn
from ._monotone import MonotoneCone
from .backends.base import Backend
from .backends.finite import check_finite
from .backends.types import Array
from .engine.route import place
from .inputs import arrays, labelled
from .inputs.alignment import Alignment
from .inputs.options import check_count
from .inputs.types import ArrayInput, Start
from .methods.newton import PlainNewtonSteps
from .methods.picard import PicardSteps
from .methods.picard2 import Picard2Steps, Splitting
from .operators.base import Operator
from .operators.bidiagonal import BidiagonalOperator
from .operators.dense import DenseOperator
from .problem.description import ITSELF
from .problem.region import Orthant

__all__ = ["contraction_factor", "error_bound", "iterates", "monotone_eigenvalues", "monotone_matrices", "rate_bound"]

_GOLDEN = (1 + math.sqrt(5)) / 2
_ASSUMPTIONS = {"picard": "|A'A - I| < 1", "picard2": "A is nonsingular", "newton": "|A'A - I| < 1/3"}
# Under those, the steps get ever shorter. Without them they may grow for a while, and still converge.
_PATIENCE = 10  # steps
_RUNAWAY = 1e3  # times the first step; Newton's may jump further than that and come back
_SETTLED = 1e-6  # of the iterate: shorter steps may be rounding


def _check_method(method: str, allowed: tuple[str, ...]) -> None:
    if method not in allowed:
        raise ValueError(f"method must be one of {', '.join(map(repr, allowed))}, but is {method!r}")


def _unscaled(A: object, z: Array | None = None) -> Operator:
    """Return the operator of A as it stands, without scaling its generators."""
    if isinstance(A, Cone):
        if not isinstance(A, MonotoneCone) or A._side != ITSELF:
            raise TypeError("A must be a matrix, or MonotoneCone(m).dual() for the paper's bidiagonal one")
        return BidiagonalOperator(place(A._generators, A._device, z), A.shape[0], scaled=False)
    matrix = arrays.real_array(A, "A")
    backend = backends.choose(None, arrays.matrix(matrix), z)
    with backend.active():
        return DenseOperator(backend, backend.asarray(matrix, "float64"), scaled=False)


def _steps(operator: Operator, method: str, b: Array, u: Array) -> PicardSteps | Picard2Steps | PlainNewtonSteps:
    backend, xp = operator.backend, operator.backend.xp
    if method == "picard2":
        solve = operator.shifted_solver(1.0, "float64", len(u))
        return Picard2Steps(Orthant(backend), Splitting(solve, "float64", 1.0, 1.0), u, xp.zeros_like(u), -b)
    if method == "newton":
        return PlainNewtonSteps(operator, b, u)
    x = xp.maximum(u, 0)
    return PicardSteps(backend, operator.normal_product(len(u)), x, operator.normal(x) - b, tuned=False)


def _watched(sequence: Iterator[Array], start: Array, method: str, backend: Backend) -> Iterator[Array]:
    """Pass the iterates on, and warn once if the steps of some point have stopped getting shorter."""
    xp, previous, first = backend.xp, start, None
    with backend.active():
        least, waited = xp.full(len(start), math.inf), xp.zeros(len(start), "int64")
    for count, iterate in enumerate(sequence, 1):
        with backend.active(), np.errstate(all="ignore"):
            step = xp.linalg.norm(iterate - previous, axis=-1)
            first = step if first is None else first
            has_gained = (step < least) | (step <= _SETTLED * xp.linalg.norm(iterate, axis=-1))
            waited, least, previous = xp.where(has_gained, 0, waited + 1), xp.minimum(least, step), iterate.copy()
            runs_away = ~has_gained & (step > _RUNAWAY * first) & (method != "newton")
            is_lost = bool(((waited >= _PATIENCE) | runs_away).any())
        if is_lost:
            warn(
                f'the printed "{method}" is not converging after {count} steps. The paper assumes that '
                f"{_ASSUMPTIONS[method]}, which does not hold here. gpuproj.project converges for any A.",
                ConvergenceWarning,
            )
        yield iterate
        if is_lost:
            break
    yield from sequence


def iterates(A: ArrayInput | Cone, z: ArrayInput, method: str, x0: Start | None = None) -> Iterator[Array]:
    """Yield x1, x2, ... of Picard (8), Picard 2 (13) or the semi-smooth Newton method (18), for ever.

    If they converge to u, the projection is ``A @ maximum(u, 0)``. Nothing safeguards them: (8) may diverge and (18)
    may cycle.

    Parameters
    ----------
    A : (m, n) array, or ``MonotoneCone(m).dual()``
        The second is the bidiagonal matrix of the paper's section 5.1.1, at O(m) a step.
    z : (m,) or (..., m) array
    method : {"picard", "picard2", "newton"}
    x0 : (n,) or (..., n) array, optional
        The starting point, of any signs. By default zero.

    Warns
    -----
    ConvergenceWarning
        Once, if the steps grow or stop getting shorter. That happens only outside the paper's assumptions.

    Examples
    --------
    >>> sequence = gpuproj.paper.iterates([[1, 0], [0, 1.1]], [1, 1], "picard")
    >>> next(sequence), next(sequence)
    (array([1. , 1.1]), array([1.   , 0.869]))
    """
    _check_method(method, ("picard", "picard2", "newton"))
    if labelled.any_has_labels(A, z, x0):
        given = Alignment(labelled.unwrapped(A), z)
        A, z, x0 = given.matrix, given.points, given.start(x0)
    z = arrays.real_array(z, "z")
    operator, home = _unscaled(A, z), backends.home_of(z)
    backend: Backend = operator.backend
    arrays.check_points(z.shape, operator.shape)
    shape = (*z.shape[:-1], operator.shape[1])
    x0 = arrays.start(x0, shape)
    with backend.active():
        rows = backend.xp.ascontiguousarray(backend.asarray(z, "float64")).reshape(math.prod(shape[:-1]), z.shape[-1])
        check_finite("z", rows.reshape(z.shape))
        b = operator.adjoint(rows)
        start = backend.xp.zeros_like(b) if x0 is None else backend.asarray(x0, "float64")
        steps = _steps(operator, method, b, start.copy())

    def sequence() -> Iterator[Array]:
        ready = method == "picard"  # its state is the gradient at x0, which gives x1 without a step
        while True:
            with backend.active():
                if not ready:
                    steps.step()
                ready, iterate = False, steps.iterate()
            yield iterate

    def at_home(iterate: Array) -> Array:
        with home.active():
            return home.asarray(iterate.reshape(shape))

    return (at_home(iterate) for iterate in _watched(sequence(), start, method, backend))


def contraction_factor(A: ArrayInput | Cone, method: str) -> float:
    """Return ``|A'A - I|`` for "picard" (9), or ``|C|`` for "picard2" (14). A is as for `iterates`.

    Examples
    --------
    >>> round(gpuproj.paper.contraction_factor([[1, 0], [0, 1.1]], "picard"), 6)
    0.21
    """
    _check_method(method, ("picard", "picard2"))
    operator = _unscaled(A)
    with operator.backend.active():
        if isinstance(operator, DenseOperator):
            values = operator.backend.eigenvalues(operator.gram())
        else:
            values = monotone_eigenvalues(operator.shape[0])
        return float(abs(values - 1 if method == "picard" else (values - 1) / (values + 1)).max())


def _check_factor(factor: float) -> None:
    if not 0 <= factor < 1:
        raise ValueError(f"factor must be in [0, 1) for the paper's bounds to hold, but is {factor}")


def error_bound(factor: float, x: ArrayInput, previous: ArrayInput) -> Array:
    """Return the bound (10) or (15) on ``|u - x|``, from an iterate and the one before it.

    Examples
    --------
    >>> print(gpuproj.paper.error_bound(0.5, [1, 2], [1, 1.75]))
    0.25
    """
    _check_factor(factor)
    step = arrays.real_array(x, "x") - arrays.real_array(previous, "previous")
    return factor / (1 - factor) * (step * step).sum(axis=-1) ** 0.5


def rate_bound(factor: float, error: Array | float, steps: Array | int = 1) -> Array | float:
    """Return the bound (11) or (16) on ``|u - x|`` so many steps after it was `error`.

    Examples
    --------
    >>> gpuproj.paper.rate_bound(0.5, 1.0, steps=3)
    0.125
    """
    _check_factor(factor)
    return error * factor**steps


def monotone_eigenvalues(m: int) -> NDArray[np.float64]:
    """Return the eigenvalues (21) of A'A for the bidiagonal A of section 5.1.1, from the largest down.

    Examples
    --------
    >>> gpuproj.paper.monotone_eigenvalues(2).round(3)
    array([2.618, 0.382])
    """
    odd = 2 * np.arange(check_count(m, "m"), 0, -1) - 1
    return 4 * np.sin(odd * np.pi / (4 * m + 2)) ** 2  # 2 + 2 cos, without its cancellation


def monotone_matrices(m: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return ``R = inv(A'A + I)(A'A - I)`` and ``S = inv(A'A + I) A'`` for the bidiagonal A of section 5.1.1.

    Notes
    -----
    For i <= j, entry (i, j) of inv(A'A + I) is F(2i) F(2m - 2j + 1) / F(2m + 1), with F the Fibonacci numbers. Their
    powers of the golden ratio are cancelled beforehand, since F(2m + 1) overflows past m = 737. Some entries in the
    first row and last column of R are misprinted in the paper; these are the correct ones.

    Examples
    --------
    >>> R, S = gpuproj.paper.monotone_matrices(2)
    >>> R
    array([[ 0.2, -0.4],
           [-0.4, -0.2]])
    """
    index = np.arange(1, check_count(m, "m") + 1)
    i, j = np.minimum.outer(index, index), np.maximum.outer(index, index)

    def correction(k: Array | int) -> Array | float:  # F(k) is golden**k / sqrt(5) times this
        return 1 - (-(_GOLDEN**-2)) ** k

    with np.errstate(under="ignore"):
        inverse = _GOLDEN ** (2.0 * (i - j)) / math.sqrt(5)
        inverse *= correction(2 * i) * correction(2 * (m - j) + 1) / correction(2 * m + 1)
    return np.eye(m) - 2 * inverse, np.diff(inverse, axis=1, prepend=0)
