"""The exceptions and warnings that are gpuproj's own. Bad input raises ValueError or TypeError."""

from __future__ import annotations

import sys
import warnings
from typing import cast

from ._results import Projection

_OUR_FRAMES = "gpuproj.", "torch._dynamo."  # the second wraps the functions of gpuproj.torch


class ConvergenceWarning(UserWarning):
    """Some points could not be certified. Their `converged` is false.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     result = gpuproj.project([[1, 1], [0, 1]], [3, 1], method="picard", max_iter=1)
    >>> print(caught[0].category.__name__, result.converged)
    ConvergenceWarning False
    """


class ConvergenceError(RuntimeError):
    """`nnls` could not certify its answer. `result` holds the best one that it found.

    Examples
    --------
    >>> try:
    ...     gpuproj.nnls(np.tri(5), np.arange(1, 6), maxiter=1)
    ... except gpuproj.ConvergenceError as error:
    ...     print(error.result.converged)
    False
    """

    def __init__(self, message: str, result: Projection | None = None) -> None:
        super().__init__(message)
        self.result = cast(Projection, result)  # None only while a pickle is being read


class DeviceError(RuntimeError):
    """The device that was asked for cannot be used.

    Examples
    --------
    >>> try:
    ...     gpuproj.project(np.eye(2), [1, 2], device="cuda:99")
    ... except gpuproj.DeviceError:
    ...     print("no such GPU")
    no such GPU
    """


class NotFinite(ValueError):
    """Private. `index` and `value` are those of the first such entry of the array, where they are known."""

    def __init__(self, name: str, index: tuple[int | str, ...] = (), value: float | None = None) -> None:
        super().__init__(name, index, value)
        self.name, self.index, self.value = name, index, value

    def __str__(self) -> str:
        place = f", first at {self.name}[{', '.join(map(str, self.index))}]" if self.index else ""
        return f"{self.name} contains NaN or infinity{place}" + ("" if self.value is None else f" = {self.value}")


class NotSemidefinite(ValueError):
    """Private. Q has a negative eigenvalue, or is not symmetric."""

    def __init__(self, message: str, is_asymmetric: bool = False) -> None:
        super().__init__(message)
        self.is_asymmetric = is_asymmetric


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the caller's line, however deep in the package it arose."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_OUR_FRAMES):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
