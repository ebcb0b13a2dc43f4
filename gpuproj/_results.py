"""What the public functions return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

# A result holds the kind of array that it was given. Unless an annotation says otherwise, that is NumPy's.
if TYPE_CHECKING:
    import typing_extensions

    Reals = typing_extensions.TypeVar("Reals", default=NDArray[np.floating[Any]])
    Flags = typing_extensions.TypeVar("Flags", default=NDArray[np.bool_])
    Counts = typing_extensions.TypeVar("Counts", default=NDArray[np.int64])
else:  # a TypeVar takes a default only from Python 3.13
    Reals, Flags, Counts = TypeVar("Reals"), TypeVar("Flags"), TypeVar("Counts")

_NONE_IS: Any = np.False_
PROJECTION_ARRAYS = ("point", "polar", "coefficients", "distance", "residual", "converged", "iterations")


@dataclass(eq=False, slots=True)
class Projection(Generic[Reals, Flags, Counts]):
    """The projection of points z, of shape (..., m), onto a cone with n generators.

    Attributes
    ----------
    point, polar : (..., m) array
        The nearest point of the cone, and what is left over, ``z - point``.
    coefficients : (..., n) array
        Nonnegative, with ``point = A @ coefficients``. They are also called `x`, as in the other results.
    distance : (...) array
        ``|z - point|``.
    residual : (...) array
        How far the coefficients are from meeting the conditions for a minimum, whatever the scale of A and z.
    converged : (...) array of bool
        Whether `point` is certified to lie within ``tol * |z|`` of the projection.
    iterations : (...) array of int
        Steps and pivots, summed over the methods that ran.
    method : str
        The methods that ran, in order, joined by "+".

    Examples
    --------
    >>> result = gpuproj.project([[1, 1], [0, 1]], [0, 2])
    >>> result.coefficients, result.point, result.polar
    (array([0., 1.]), array([1., 1.]), array([-1.,  1.]))
    """

    point: Reals
    polar: Reals
    coefficients: Reals
    distance: Reals
    residual: Reals
    converged: Flags
    iterations: Counts
    method: str

    @property
    def x(self) -> Reals:
        """The coefficients.

        Examples
        --------
        >>> gpuproj.project([[1, 1], [0, 1]], [0, 2]).x
        array([0., 1.])
        """
        return self.coefficients


@dataclass(eq=False, slots=True)
class Iterate(Generic[Reals, Counts]):
    """What a callback receives after a step.

    Attributes
    ----------
    method : str
        The method that took the step.
    iteration : int
        Steps taken so far on this chunk of points.
    indices : (k,) array of int
        The points that took it, as rows of ``z.reshape(-1, m)``.
    coefficients : (k, n) array
    residual : (k,) array
        As in `Projection`. For a single point these three have no leading axis.

    Examples
    --------
    >>> steps = []
    >>> result = gpuproj.project([[1, 1], [0, 1]], [3, 1], method="newton", callback=steps.append)
    >>> steps[-1].method, steps[-1].coefficients
    ('newton', array([2., 1.]))
    """

    method: str
    iteration: int
    indices: Counts
    coefficients: Reals
    residual: Reals


def _restore(result: LSQResult[Any, Any, Any] | QPResult[Any, Any, Any], state: tuple[None, dict[str, Any]]) -> None:
    """A stored result may lack the fields for constraints."""
    converged = state[1]["converged"]
    for name, value in ({"multipliers": None, "infeasible": converged != converged} | state[1]).items():
        setattr(result, name, value)


@dataclass(eq=False, slots=True)
class LSQResult(Generic[Reals, Flags, Counts]):
    """A least-squares fit to points z of shape (..., m).

    Attributes
    ----------
    x : (..., n) array
        The coefficients. They keep to their bounds exactly, and to their total to rounding.
    distance : (...) array
        ``sqrt(sum(weights * (A @ x - z)**2))``.
    objective : (...) array
        Half its square, plus the penalties.
    residual, converged, iterations, method
        As in `Projection`. A point without data has a false `converged`, and NaN in `x` and the other real fields.
    multipliers : (..., k) array or None
        One for each row of the constraints: positive at a lower limit, negative at an upper one, and otherwise zero.
        It is the rate at which the objective rises with that limit. It is None without constraints.
    infeasible : (...) array of bool
        Whether the point's constraints have been proved to conflict. It is then blank, like a point without data.

    Examples
    --------
    >>> fit = gpuproj.solve_lsq([[1, 0], [0, 1]], [3, -4])
    >>> print(fit.x, fit.distance, fit.objective, fit.converged)
    [3. 0.] 4.0 8.0 True
    """

    x: Reals
    distance: Reals
    objective: Reals
    residual: Reals
    converged: Flags
    iterations: Counts
    method: str
    multipliers: Reals | None = None
    infeasible: Flags = _NONE_IS

    __setstate__ = _restore


@dataclass(eq=False, slots=True)
class QPResult(Generic[Reals, Flags, Counts]):
    """The solution of a QP or an LCP, for b of shape (..., n).

    Attributes
    ----------
    x, y : (..., n) array
        The solution, which keeps to its bounds, and ``y = Qx + b``.
    objective : (...) array
        ``x'Qx / 2 + b'x``.
    residual : (...) array
        How far x is from meeting the conditions for a minimum, whatever the scale of Q and b.
    converged, iterations, method
        As in `Projection`.
    multipliers, infeasible
        As in `LSQResult`.

    Examples
    --------
    >>> result = gpuproj.solve_qp([[1, 0], [0, 1]], [-2, 1])
    >>> print(result.x, result.y, result.objective)
    [2. 0.] [0. 1.] -2.0
    """

    x: Reals
    y: Reals
    objective: Reals
    residual: Reals
    converged: Flags
    iterations: Counts
    method: str
    multipliers: Reals | None = None
    infeasible: Flags = _NONE_IS

    __setstate__ = _restore


@dataclass(eq=False, slots=True)
class IsotonicResult(Generic[Reals]):
    """An isotonic regression.

    Attributes
    ----------
    x : array
        The fitted values, in the shape of y.
    weights : (B,) array or None
        The total weight of each of the B blocks, which are the runs of equal values in the fit.
    blocks : (B + 1,) array of int or None
        Block j is ``x[blocks[j]:blocks[j + 1]]``, once x is in the order of any abscissae. Like `weights`, it is None
        unless y is 1-D.

    Examples
    --------
    >>> fit = gpuproj.isotonic_regression([1, 3, 2, 4])
    >>> fit.blocks, fit.weights
    (array([0, 1, 3, 4]), array([1., 2., 1.]))
    """

    x: Reals
    weights: Reals | None = None
    blocks: NDArray[np.int64] | None = None

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        for name, value in ({"weights": None, "blocks": None} | state[1]).items():  # a stored one may have only x
            setattr(self, name, value)
