"""Gathers the answers of the chunks where the caller's points are."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import backends
from .._results import Projection
from ..backends.base import Backend
from ..backends.types import Array
from ..problem.answers import Answers, Found, QuadraticAnswers
from ..problem.description import Problem
from .chunks import Delivery


@dataclass(slots=True)
class Solution(Answers):
    """The answers for a whole problem, in the shape of its batch and the type that it asked for."""

    method: str = ""
    device: str = "cpu"
    """Where they were computed."""
    all_converged: bool = True
    objective: Array | None = None
    """Only the small call works it out."""
    is_void: Array | None = None
    """As in the `Problem`."""
    was_stopped: bool = False
    """By the callback."""
    obstacle: str | None = None
    """What kept a stronger method from the points that are not certified."""

    def projection(self) -> Projection[Any, Any, Any]:
        return Projection(
            self.point,
            self.polar,
            self.coefficients,
            self.distance,
            self.residual,
            self.converged,
            self.iterations,
            self.method,
        )


@dataclass(slots=True)
class QuadraticSolution(QuadraticAnswers):
    """The same for a QP."""

    method: str
    device: str
    all_converged: bool


class Collector:
    """Holds the arrays that a problem wants, and no others."""

    def __init__(self, problem: Problem, backend: Backend, leading_axes: tuple[int, ...]) -> None:
        """The answers come as if these axes of the batch were its first."""
        self._leading_axes = leading_axes
        self._problem, self._backend, self._home = problem, backend, backends.home_of(problem.z)
        k, (m, n), real = len(problem.z), problem.generators.shape, problem.dtype
        numbers, flags, vectors = ((k,), real), ((k,), "bool"), ((k, m), real)
        self._layout: dict[str, tuple[tuple[int, ...], str]] = {
            "coefficients": ((k, n), real),
            "residual": numbers,
            "converged": flags,
            "iterations": ((k,), "int64"),
        }
        if problem.is_quadratic:
            self._layout |= {"objective": numbers, "gradient": vectors, "is_unbounded": flags}
        else:
            parts = {"point": vectors, "polar": vectors} if problem.wants_parts else {}
            self._layout |= {"distance": numbers, **parts}
        if problem.constraints is not None:
            self._layout |= {"multipliers": ((k, problem.constraints.C.shape[0]), real), "infeasible": flags}
        size = sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in self._layout.values())
        with self._home.active():
            self._home.require_memory(size, "The result", "Project fewer points at once.")
        self._arrays: dict[str, Array] = {}

    def _whole(self, name: str) -> Array:
        if name not in self._arrays:
            self._arrays[name] = self._home.xp.empty(*self._layout[name])
        return self._arrays[name]

    def delivery(self, rows: slice, answers: Found) -> Delivery:
        """Whatever needs memory is done now, so that what is left is only to copy."""
        is_only_chunk = rows.stop - rows.start == len(self._problem.z)
        found = dict(answers.arrays())
        if is_only_chunk or self._home is not self._backend:  # round before the transfer, so that less is moved
            found = {name: array.astype(self._layout[name][1], "C", copy=False) for name, array in found.items()}
        with self._home.active():
            if is_only_chunk:
                self._arrays = {name: self._home.asarray(array) for name, array in found.items()}
                return lambda: None
            copies = [(self._whole(name)[rows], array) for name, array in found.items()]

        def deliver() -> None:
            with self._home.active():
                for target, array in copies:
                    self._home.copy_into(target, array)

        return deliver

    def _shaped(self, array: Array) -> Array:
        xp, batch, leading = self._home.xp, self._problem.batch_shape, self._leading_axes
        if not leading:
            return array.reshape(batch + array.shape[1:]) if batch else array[0]
        order = [*leading, *(axis for axis in range(len(batch)) if axis not in leading)]
        array = array.reshape(*(batch[axis] for axis in order), *array.shape[1:])
        return xp.ascontiguousarray(xp.moveaxis(array, range(len(leading)), leading))

    def solution(self, method: str, was_stopped: bool) -> Solution | QuadraticSolution:
        batch = self._problem.batch_shape
        with self._home.active():
            arrays = {name: self._whole(name) for name in self._layout}
            all_converged = bool(arrays["converged"].all())
            shaped: dict[str, Any] = {name: self._shaped(array) for name, array in arrays.items()}
        device, is_void = self._backend.name, self._problem.is_void
        if self._problem.is_quadratic:
            return QuadraticSolution(**shaped, method=method, device=device, all_converged=all_converged)
        is_void = None if is_void is None else is_void.reshape(batch)
        return Solution(
            **shaped,
            method=method,
            device=device,
            all_converged=all_converged,
            is_void=is_void,
            was_stopped=was_stopped,
        )
