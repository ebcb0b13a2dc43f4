"""A result whose two large arrays are formed when they are first read.

With few generators in many dimensions, `point` and `polar` are hundreds of times the size of the coefficients, and
getting memory for them takes longer than the solve. Those who want only coefficients should not pay for that.
"""

from __future__ import annotations

import threading
from typing import Any

from .._results import PROJECTION_ARRAYS, Projection
from ..backends.base import Array


class DeferredProjection(Projection):
    """It owns all that it computes from, so later changes to A, z or its other fields do not reach it."""

    __slots__ = ("_columns", "_lock", "_x", "_z")

    _columns: Array
    _x: Array
    _z: Array
    _lock: threading.Lock

    @classmethod
    def of(cls, z: Array, columns: Array, scale: Array, *other_fields: Any) -> Projection:
        result = cls(None, None, *other_fields)
        del result.point, result.polar
        result._z, result._columns, result._lock = z, columns, threading.Lock()
        result._x = result.coefficients.reshape(-1, len(columns)) / scale
        return result

    def __getattr__(self, name: str) -> Array:
        if name not in ("point", "polar"):
            raise AttributeError(f"'Projection' object has no attribute {name!r}")
        from ..backends.cpu.products import combinations

        with self._lock:
            shape = (*self.distance.shape, -1)
            if name == "point":
                self.point = combinations(self._x, self._columns).reshape(shape)
            elif self._z is not None:
                self.polar, self._z = combinations(-self._x, self._columns, self._z).reshape(shape), None
        return object.__getattribute__(self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return Projection, (*(getattr(self, name) for name in PROJECTION_ARRAYS), self.method)
