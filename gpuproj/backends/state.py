"""The records that kernels work on. Each CUDA kernel has a struct of the same name, with the same members in order.

A `gap` has a row of partial sums for each point, which say how far it has to go.
"""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

Array: TypeAlias = Any
"""A NumPy or a CuPy array."""


class PicardState(NamedTuple):
    """What the x+ step updates in place."""

    x: Array
    gradient: Array
    direction: Array
    """(k, n): the step on trial, times the column scale, in the precision of the products."""
    curvature: Array
    """(k, n): A'A times `direction`."""
    control: Array
    """(k, 3): the step length, how far the objective may rise, and the last short Barzilai-Borwein length."""
    gap: Array
    """The squared KKT residual."""


class Picard2State(NamedTuple):
    """What the |x| step updates in place."""

    u: Array
    b: Array
    rhs: Array
    """(k, n): the right-hand side of the next solve."""
    gap: Array
    """The squared length of the last move."""


class NewtonState(NamedTuple):
    """What Newton's step updates in place."""

    face: Array
    u: Array
    gap: Array
    """The number of generators that changed sides."""
