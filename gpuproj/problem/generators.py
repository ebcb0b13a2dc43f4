"""A matrix as the user gave it, and its operator on each device that has needed one."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

from .. import backends
from .._errors import warn
from .._results import Projection
from ..backends import tuning
from ..backends.base import Backend, format_bytes
from ..engine.route import Job, Solver
from ..inputs import arrays as _inputs
from ..operators.base import Operator
from ..operators.dense import DenseOperator
from ..operators.matrix_free import MatrixFreeOperator
from ..operators.sparse import SparseOperator

_WORKING_ARRAYS = 16  # about how many arrays the size of a point and its coefficients are alive at once
_MATERIALISE_UP_TO = 512  # generators of a LinearOperator


class Generators:
    def __init__(self, matrix: Any, shape: tuple[int, int]) -> None:
        self.matrix, self.shape = matrix, (int(shape[0]), int(shape[1]))
        self._operators: dict[Backend, Operator] = {}
        self._lock = threading.Lock()
        self.last_device = "cpu"

    def single(self) -> bool:
        return _inputs.is_single(self.matrix)

    def work(self) -> float:
        """Return the multiply-adds in one product with A."""
        if _inputs.is_linear_operator(self.matrix):
            return 0  # it runs where it lives, so nothing is gained by moving
        return float(self.matrix.size)

    def _build(self, backend: Backend) -> Operator:
        if _inputs.is_sparse(self.matrix):
            return SparseOperator(backend, self.matrix)
        if not _inputs.is_linear_operator(self.matrix):
            return DenseOperator(backend, self.matrix)
        operator, (m, n) = MatrixFreeOperator(backend, self.matrix), self.shape
        return DenseOperator(backend, operator.materialise()) if n <= _MATERIALISE_UP_TO and m <= 1 << 14 else operator

    @contextlib.contextmanager
    def _explaining_memory(self, backend: Backend) -> Iterator[None]:
        try:
            yield
        except MemoryError as error:
            if type(error) is MemoryError and error.args:  # our own refusal, which has the size already
                raise
            sizes = 8 * self.work() + 8 * _WORKING_ARRAYS * sum(self.shape), 24 * self.shape[1] ** 2
            raise MemoryError(
                f"Out of memory on {backend.name}: A with one point needs about {format_bytes(sizes[0])}, and methods "
                f'that factor need {format_bytes(sizes[1])} more. {error} Try method="picard" or another device.'
            ) from None

    def on(self, backend: Backend) -> Operator:
        with self._lock, backend.active(), self._explaining_memory(backend):
            if backend not in self._operators:
                operator = self._build(backend)
                backend.synchronize()  # another thread may read it on another stream
                self._operators[backend] = operator
            return self._operators[backend]

    def place(self, device: str | None, z: Any = None) -> Backend:
        """Return where to compute. Without a device: on A's GPU, or else on z's, or else on the CPU."""
        if device not in (None, "auto"):
            return backends.named(str(device))
        for home in map(backends.home_of, (self.matrix, z)):
            if home is not backends.CPU:
                return home
        if device == "auto" and z is not None and self.work() * len(z) >= tuning.GPU_TUNING.worth_moving:
            return backends.working_gpu() or backends.CPU
        return backends.CPU

    def solver(self, operator: Operator, job: Job) -> Solver:
        return Solver(operator, job)

    def solve(self, job: Job, device: str | None) -> Projection:
        backend = self.place(device, job.z)
        self.last_device = backend.name
        try:
            with self._explaining_memory(backend):
                return self.solver(self.on(backend), job).run()
        except MemoryError as error:
            if device != "auto" or backend is backends.CPU:
                raise
            warn(f"{error} Falling back to the CPU.", RuntimeWarning)
        with self._lock:
            self._operators.pop(backend, None)
        self.last_device = "cpu"
        return self.solver(self.on(backends.CPU), job).run()
