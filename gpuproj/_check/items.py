"""What the stages are made of: items, which pass unless they raise."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, TypeVar

from .._bench import planted, workloads
from ..backends import CPU
from ..backends.base import Backend
from ..backends.types import Array

T = TypeVar("T")


class Skipped(Exception):
    """The machine lacks something that an item may do without, such as PyTorch or enough memory."""


class Wrong(Exception):
    """An answer is not the one that was planted."""


class Figures(NamedTuple):
    """What an item has timed."""

    text: str
    values: dict[str, Any]


class Item(NamedTuple):
    name: str
    run: Callable[[], Figures | None]
    is_probe: bool = False
    """It tries a library beyond the size that gpuproj relies on, so its failure is only noted."""


class Result(Protocol):
    @property
    def converged(self) -> Any: ...  # noqa: ANN401 - a bool or an array on any device


class Target(NamedTuple):
    backend: Backend
    minutes: float
    is_rehearsal: bool
    """On an emulator, large and timed items run at a tiny size. That shows only that their own code works."""

    @property
    def is_gpu(self) -> bool:
        return self.backend is not CPU

    def size(self, real: T, rehearsed: T) -> T:
        return rehearsed if self.is_rehearsal else real

    def problem(self, family: str, m: int, n: int, points: int = 1, dtype: str = "float64") -> planted.Planted:
        return planted.make(self.backend, family, (m, n), points, dtype)

    @contextlib.contextmanager
    def tuned(self, speeds: dict[str, float] | None = None, **thresholds: Any) -> Iterator[None]:  # noqa: ANN401
        """Change the device's thresholds and speeds for a while, so that a problem takes another path."""
        backend = self.backend
        usual = backend.tuning, backend.speeds
        backend.tuning, backend.speeds = usual[0]._replace(**thresholds), usual[1]._replace(**speeds or {})
        try:
            yield
        finally:
            backend.tuning, backend.speeds = usual

    def require_room(self, size: float) -> None:
        if not self.backend.has_room(int(size)):
            raise Skipped(f"it needs {size / 1e9:.0f} GB of memory")


def require_small(error: float, dtype: str = "float64") -> None:
    if not error <= workloads.ACCURACY[dtype]:
        raise Wrong(f"the error is {error:.1e}, where {workloads.ACCURACY[dtype]:.0e} is allowed")


def require_converged(converged: bool) -> None:
    if not converged:
        raise Wrong("it did not converge")


def require_planted(problem: planted.Planted, result: Result, coefficients: Array) -> None:
    require_small(problem.error(coefficients), problem.A.dtype.name)
    require_converged(result.converged.all())
