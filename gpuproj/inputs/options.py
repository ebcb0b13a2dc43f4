"""The options of a projection, checked once."""

from __future__ import annotations

import numbers
from dataclasses import dataclass

from .. import backends
from ..engine.plan import METHODS
from ..problem import judge
from .types import Callback

_REALS = float, numbers.Real  # the second test alone would take a tenth of a small call


@dataclass(slots=True)
class Options:
    method: str = "auto"
    device: str | None = None
    tol: float | None = None
    max_iter: int | None = None
    callback: Callback | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.method, str):
            raise TypeError(f"method must be a string, not {type(self.method).__name__}")
        if self.method not in METHODS:
            raise ValueError(f"unknown method {self.method!r}: use one of {', '.join(map(repr, METHODS))}")
        if self.device is not None:
            backends.check_device_name(self.device)
        if self.tol is not None:
            if isinstance(self.tol, bool) or not isinstance(self.tol, _REALS):
                raise TypeError(f"tol must be a number or None, not {type(self.tol).__name__}")
            if not 0 <= float(self.tol) < float("inf"):
                raise ValueError(f"tol must be finite and not negative, but is {self.tol}")
            self.tol = float(self.tol)
        if self.max_iter is not None:
            self.max_iter = check_count(self.max_iter, "max_iter")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable or None, not {type(self.callback).__name__}")

    def tolerance(self, single: bool) -> float:
        return judge.tolerance(self.tol, single)

    def check_keeps_total(self, has_total: bool) -> None:
        if has_total and self.method == "picard":
            raise ValueError('method="picard" cannot keep to a total: use "auto", "picard2" or "newton"')

    def check_lazy(self) -> None:
        if self.callback or self.progress:
            raise ValueError("callback and progress do not work when z is a Dask array: use Dask's own diagnostics")

    def suit_small_call(self) -> bool:
        plain = self.method == "auto" and self.callback is None and not self.progress
        return plain and self.device in (None, "cpu", "auto")


def check_count(value: object, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    if int(value) < 0:
        raise ValueError(f"{name} must not be negative, but is {value}")
    return int(value)
