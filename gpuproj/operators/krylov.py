"""Conjugate gradients on a batch of systems that share a product."""

from __future__ import annotations

from collections.abc import Callable

from ..backends.base import Backend
from ..backends.types import Array


def conjugate_gradients(
    backend: Backend,
    product: Callable[[Array], Array],
    rows: Array,
    rtol: float,
    max_steps: int,
    noise: Array | float = 0.0,
) -> tuple[Array, Array]:
    """Solve product(x) = row for each row. Return the solutions, and which of them reached `rtol` or the `noise`."""
    xp = backend.xp
    x, rest, direction = xp.zeros_like(rows), rows.copy(), rows.copy()
    square = backend.squares(rest, 1)
    goal = xp.maximum(rtol**2 * square, noise**2)
    for step in range(max_steps):
        going = square > goal
        if step % backend.tuning.check_interval == 0 and not going.any():
            break
        image = product(direction)
        curvature = backend.dots(direction, image)
        going &= curvature > 0
        length = xp.where(going, square / curvature, 0.0)[:, None]
        x += length * direction
        image *= length
        rest -= image
        previous, square = square, backend.squares(rest, 1)
        direction *= xp.where(going, square / previous, 0.0)[:, None]
        direction += rest
    return x, square <= goal
