"""Conjugate gradients on a batch of systems that share a product."""

from __future__ import annotations

from collections.abc import Callable

from ..backends.base import Backend
from ..backends.fusion import fused
from ..backends.types import Array, Solve


@fused
def _turned(backend: Backend, direction: Array, steepest: Array, energy: Array, previous: Array, going: Array) -> Array:
    direction *= backend.xp.where(going, energy / previous, 0.0)[:, None]
    direction += steepest
    return direction


@fused
def _stepped(
    backend: Backend, x: Array, rest: Array, direction: Array, image: Array, energy: Array, goal: Array, going: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the new solutions, what they leave of the rows, its squared length, and which of them are to go on."""
    curvature = backend.dots(direction, image)
    going = going & (curvature > 0)
    length = backend.xp.where(going, energy / curvature, 0.0)[:, None]
    x += length * direction
    image *= length
    rest -= image
    square = backend.squares(rest, 1)
    return x, rest, square, going & (square > goal)


def conjugate_gradients(
    backend: Backend,
    product: Callable[[Array], Array],
    rows: Array,
    rtol: float,
    max_steps: int,
    noise: Array | float = 0.0,
    precondition: Solve | None = None,
    step_seconds: float = 0.0,
) -> tuple[Array, Array]:
    """Solve product(x) = row for each row. Return the solutions, and which of them reached `rtol` or the `noise`."""
    xp, interval = backend.xp, backend.steps_between_looks(step_seconds)
    x, rest, direction = xp.zeros_like(rows), rows.copy(), xp.zeros_like(rows)
    square, energy = backend.squares(rest, 1), xp.ones(len(rows))
    goal = xp.maximum(rtol**2 * square, noise**2)
    going = square > goal
    for step in range(max_steps):
        if step % interval == 0 and not going.any():
            break
        steepest = rest if precondition is None else precondition(rest.copy())
        previous, energy = energy, square if precondition is None else backend.dots(rest, steepest)
        direction = _turned(backend, direction, steepest, energy, previous, going)
        x, rest, square, going = _stepped(backend, x, rest, direction, product(direction), energy, goal, going)
    return x, square <= goal
