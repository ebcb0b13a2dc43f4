"""`project`, `solve_lsq` and `isotonic_regression` for PyTorch tensors, with gradients. They need the `torch` extra.

Examples
--------
>>> gpuproj.torch.project(torch.eye(2), torch.tensor([2.0, -1.0])).point
tensor([2., 0.])
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, TypeVar

try:
    import torch
except ImportError as error:
    raise ImportError('gpuproj.torch needs PyTorch: install the "torch" extra, or pip install torch') from error
from torch import Tensor

from .. import _isotonic, _lsq, _project
from .._results import IsotonicResult, LSQResult, Projection
from ..inputs import arrays
from ..inputs.statement import NAMES, NONNEGATIVE, state
from ..inputs.types import ArrayInput, Constraints
from . import _constraints, _fit, _pooling, _tensors

__all__ = ["isotonic_regression", "project", "solve_lsq"]

_Result = TypeVar("_Result", Projection[Any, Any, Any], LSQResult[Any, Any, Any], IsotonicResult[Any])


def _solved(solve: Callable[..., _Result], given: dict[str, object]) -> tuple[_Result, dict[str, Tensor]]:
    """Call `solve` with the arguments that are not None. Return its result, and those arguments, in tensors."""
    names = {key: NAMES.get(key, key) for key, value in given.items() if value is not None or key in ("A", "z", "y")}
    device = _tensors.device_of(**{name: given[key] for key, name in names.items()})
    with _tensors.on_stream(device):
        tensors = {key: _tensors.as_tensor(given[key], name, device) for key, name in names.items()}
        result = solve(**{key: _tensors.as_array(tensors[key], name) for key, name in names.items()})
        found = {field.name: getattr(result, field.name) for field in fields(result) if field.name != "method"}
        converted: dict[str, Any] = {key: _tensors.from_array(x) for key, x in found.items() if x is not None}
    return replace(result, **converted), tensors


def _attached(result: _Result, tensors: dict[str, Tensor], solution: str, *others: str) -> _Result:
    values = {"x": getattr(result, solution)} | {name: getattr(result, name) for name in others}
    attached = _fit.Attach.apply(values, *(tensors.get(name) for name in _fit.Terms._fields))
    return replace(result, **dict(zip((solution, *others), attached, strict=True)))


@torch.compiler.disable
def project(
    A: Tensor | ArrayInput,
    z: Tensor | ArrayInput,
    *,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    x0: Tensor | ArrayInput | Projection[Any, Any, Any] | None = None,
    progress: bool = False,
) -> Projection[Tensor, Tensor, Tensor]:
    """Project points onto the cone {Ax : x >= 0}, with gradients for A and z.

    Parameters
    ----------
    A : (m, n) or (..., m, n) tensor
        The generators, in columns. It must be dense.
    z : (m,) or (..., m) tensor
        The points, in rows. The work is done on their device, which must be that of A.
    method, tol, max_iter, x0, progress
        As for `gpuproj.project`.

    Returns
    -------
    Projection
        Its fields are tensors. `point`, `polar`, `coefficients` and `distance` have gradients.

    Examples
    --------
    >>> z = torch.tensor([2.0, -1.0], requires_grad=True)
    >>> gpuproj.torch.project(torch.ones(2, 1), z).point[0].backward()  # point[0] is the mean of z
    >>> z.grad
    tensor([0.5000, 0.5000])
    """
    solve = functools.partial(_project.project, method=method, tol=tol, max_iter=max_iter, progress=progress)
    result, tensors = _solved(solve, {"A": A, "z": z, "x0": arrays.coefficients_of(x0)})
    return _attached(result, tensors, "coefficients", "point", "polar", "distance")


@torch.compiler.disable
def solve_lsq(
    A: Tensor | ArrayInput,
    z: Tensor | ArrayInput,
    *,
    bounds: tuple[Tensor | ArrayInput | None, Tensor | ArrayInput | None] = NONNEGATIVE,
    total: Tensor | ArrayInput | None = None,
    constraints: Constraints | None = None,
    weights: Tensor | ArrayInput | None = None,
    ridge: Tensor | ArrayInput = _lsq.NO_RIDGE,
    penalty: Tensor | ArrayInput | None = None,
    l1: Tensor | ArrayInput = 0,
    nan_policy: str = "raise",
    method: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    x0: Tensor | ArrayInput | LSQResult[Any, Any, Any] | None = None,
    progress: bool = False,
) -> LSQResult[Tensor, Tensor, Tensor]:
    """Fit ``A @ x`` to each point z by least squares, with gradients for every argument that states the problem.

    Parameters
    ----------
    A : (m, n) or (..., m, n) tensor
        It must be dense.
    z : (m,) or (..., m) tensor
        The points, in rows. The work is done on their device, which must be that of the other tensors.
    bounds, total, constraints, weights, ridge, penalty, l1
        As for `gpuproj.solve_lsq`, with dense matrices. Each may be, or hold, tensors that need gradients.
    nan_policy, method, tol, max_iter, x0, progress
        As for `gpuproj.solve_lsq`. A point without data, or an infeasible one, adds nothing to any gradient.

    Returns
    -------
    LSQResult
        Its fields are tensors. `x`, `distance` and `objective` have gradients.

    Examples
    --------
    >>> ridge = torch.tensor(1.0, requires_grad=True)
    >>> fit = gpuproj.torch.solve_lsq(torch.eye(2), torch.tensor([2.0, -1.0]), ridge=ridge)
    >>> fit.x[0].backward()  # x[0] is 2 / (1 + ridge)
    >>> ridge.grad
    tensor(-0.5000)
    """
    statement = state(bounds, total, weights, None if ridge is _lsq.NO_RIDGE else ridge, l1, nan_policy, penalty)
    options = {"nan_policy": nan_policy, "method": method, "tol": tol, "max_iter": max_iter, "progress": progress}

    def solve(lower: object = 0, upper: object = None, **others: Any) -> LSQResult[Any, Any, Any]:  # noqa: ANN401
        rows = tuple(others.pop(name) for name in _constraints.NAMES) if "C" in others else None
        return _lsq.solve_lsq(bounds=(lower, upper), constraints=rows, **others, **options)  # type: ignore[call-overload]

    given = {"A": A, "z": z, **statement.given(), "penalty": penalty, "x0": arrays.coefficients_of(x0)}
    result, tensors = _solved(solve, given | _constraints.joined(constraints, A, z))
    if result.multipliers is not None:
        tensors["multipliers"] = result.multipliers
    return _attached(result, tensors, "x", "distance", "objective")


@torch.compiler.disable
def isotonic_regression(
    y: Tensor | ArrayInput, weights: Tensor | ArrayInput | None = None, increasing: bool = True
) -> IsotonicResult[Tensor]:
    """Fit a monotone sequence to y along its last axis, with gradients for y and the weights.

    Parameters
    ----------
    y : (..., m) tensor
    weights : (m,) or (..., m) tensor, optional
        Strictly positive.
    increasing : bool

    Returns
    -------
    IsotonicResult
        Its fields are tensors. `x` has gradients.

    Examples
    --------
    >>> y = torch.tensor([1.0, 3.0, 2.0], requires_grad=True)
    >>> gpuproj.torch.isotonic_regression(y).x[2].backward()  # x[2] is the mean of y[1] and y[2]
    >>> y.grad
    tensor([0.0000, 0.5000, 0.5000])
    """
    solve = functools.partial(_isotonic.isotonic_regression, increasing=increasing)
    result, tensors = _solved(solve, {"y": y, "weights": weights})
    weights = tensors.get("weights", result.x.new_ones(()))
    return replace(result, x=_pooling.Attach.apply((result.x,), tensors["y"], weights))
