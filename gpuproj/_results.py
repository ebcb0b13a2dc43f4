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

PROJECTION_ARRAYS = ("point", "polar", "coefficients", "distance", "residual", "converged", "iterations")


@dataclass(eq=False, slots=True)
class Projection(Generic[Reals, Flags, Counts]):
    """The projection of points z, of shape (..., m), onto a cone with n generators.

    Attributes
    ----------
    point, polar : (..., m) array
        Moreau's two parts: the nearest point of the cone, and ``z - point``.
    coefficients : (..., n) array
        Nonnegative, with ``point = A @ coefficients``.
    distance : (...) array
        ``|z - point|``.
    residual : (...) array
        The KKT residual, recomputed from A, for unit generators and a unit z.
    converged : (...) array of bool
        Whether `point` is certified to lie within ``tol * |z|`` of the projection.
    iterations : (...) array of int
        Steps and pivots, summed over the methods that ran.
    method : str
        The methods that ran, in order, joined by "+".
    """

    point: Reals
    polar: Reals
    coefficients: Reals
    distance: Reals
    residual: Reals
    converged: Flags
    iterations: Counts
    method: str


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
    """

    method: str
    iteration: int
    indices: Counts
    coefficients: Reals
    residual: Reals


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
    """

    x: Reals
    distance: Reals
    objective: Reals
    residual: Reals
    converged: Flags
    iterations: Counts
    method: str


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
        The scale-free KKT residual, recomputed from Q and b.
    converged, iterations, method
        As in `Projection`.
    """

    x: Reals
    y: Reals
    objective: Reals
    residual: Reals
    converged: Flags
    iterations: Counts
    method: str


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
        Block j is ``x[blocks[j]:blocks[j + 1]]``. Like `weights`, it is None unless y is 1-D.
    """

    x: Reals
    weights: Reals | None = None
    blocks: NDArray[np.int64] | None = None

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        for name, value in ({"weights": None, "blocks": None} | state[1]).items():  # a stored one may have only x
            setattr(self, name, value)
