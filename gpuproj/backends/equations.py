"""Each fused step in plain NumPy. These define the steps: the tests hold the Numba and CUDA versions to them.

They take the arguments of the `Backend` method of the same name. Points are rows, G = A'A and b = A'z. Numbers in
parentheses are the paper's equations.
"""

from __future__ import annotations

import numpy as np

from .state import NewtonState, Picard2State, PicardState
from .types import Array

# The safeguards of the tuned Picard step. kernels/steps.cu has the same.
SUFFICIENT_FALL = 0.9999
"""Armijo's test, with the usual 1e-4 of the slope held back."""
ALLOWANCE_KEPT = 0.95
"""The share of past falls by which the objective may rise again. Below one, the steps must converge."""
PREFER_SHORT = 0.6
"""When the short length is below this share of the long one, the step is far from any eigenvector, so it is used."""
LONGEST_STEP = 1e12
"""Keeps a step finite along a direction in which G is singular."""


def kkt_residual(x: Array, gradient: Array) -> Array:
    """The length of the projected gradient, which is zero only at the solution."""
    return np.linalg.norm(np.where(x > 0, gradient, np.minimum(gradient, 0)), axis=1)


def picard_step(state: PicardState, scale: Array, tuned: bool) -> None:
    """Picard (8) is u <- b - (G - I) u+. For x = u+ and the gradient Gx - b, that is x <- (x - gradient)+.

    The step on trial is taken, and the next is proposed. Tuning changes its length from one, and may cut it short.
    """
    x, gradient, control = state.x, state.gradient, state.control
    step = np.maximum(-control[:, :1] * gradient, -x)
    change = scale * state.curvature  # G times the step
    fraction = np.ones(len(x))
    for i in range(len(x)):
        if tuned and step[i] @ change[i] > 0:
            fraction[i], control[i] = _tune(x[i], gradient[i], step[i], change[i], control[i])
        else:
            control[i, 0] = 1
    x += fraction[:, None] * step
    gradient += fraction[:, None] * change
    state.direction[...] = scale * np.maximum(-control[:, :1] * gradient, -x)
    state.gap[:, 0] = kkt_residual(x, gradient) ** 2


def _tune(x: Array, gradient: Array, step: Array, change: Array, control: Array) -> tuple[float, Array]:
    """Return the share of one point's step to take, and its next row of `control`, by Barzilai and Borwein's rule."""
    _, allowance, last_short = control
    slope, bend = float(step @ gradient), float(step @ change)
    fraction = min(1.0, -slope / bend) if SUFFICIENT_FALL * slope + bend / 2 > allowance else 1.0
    rise = fraction * slope + fraction**2 * bend / 2
    unblocked = change[step > -x]
    long = step @ step / bend
    short = bend / (unblocked @ unblocked) if unblocked.any() else long
    length = min(short, last_short) if short < PREFER_SHORT * long else long
    return fraction, np.array([min(length, LONGEST_STEP), ALLOWANCE_KEPT * (allowance - rise), short])


def picard2_step(state: Picard2State, solved: Array, shift: float, relaxation: float) -> None:
    """Picard 2 (13) is u <- 2 inv(G + wI)(w|u| + b) - |u| with the shift w = 1. `solved` is inv(G + wI) rhs."""
    move = 2 * solved - abs(state.u) - state.u
    state.u[...] += relaxation * move
    state.rhs[...] = shift * abs(state.u) + state.b
    state.gap[:, 0] = (move**2).sum(axis=1)


def newton_step(state: NewtonState, x: Array, gradient: Array, slack: Array) -> None:
    """Newton (18) solves ((G - I) diag(face) + I) u = b: u is the face's solution x on it, and -gradient off it.

    The next face is {u > 0}, but for signs that are wrong by no more than the slack: slack[:, 0] on the face, and
    slack[:, 1] off it.
    """
    face = state.face
    state.u[...] = np.where(face, x, -gradient)
    wrong = np.where(face, x < -slack[:, :1], gradient < -slack[:, 1:])
    face ^= wrong
    state.gap[:, 0] = wrong.sum(axis=1)


def tally(gap: Array, aim: Array) -> tuple[Array, int, float]:
    """Return which points have reached their aim or NaN, their number, and the others' mean log10 sqrt(gap)."""
    total = gap.sum(axis=1)
    done = ~(total > aim**2)
    return done, int(done.sum()), 0.0 if done.all() else float(np.log10(total[~done]).mean() / 2)
