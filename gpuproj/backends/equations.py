"""Each fused step in plain NumPy. These define the steps: the tests hold the compiled ones to them.

Each stands for the `Backend` method that takes or prepares it. Points are rows, G = A'A and b = A'z. Numbers in
parentheses are the paper's equations. With bounds, clipping takes the place of u+, and 2 clip(u) - u that of |u|.
"""

from __future__ import annotations

import numpy as np

from .state import Box, NewtonState, Picard2State, PicardState
from .types import Array

# The safeguards of the tuned Picard step. kernels/solvers/steps.h has the same.
SUFFICIENT_FALL = 0.9999
"""Armijo's test, with the usual 1e-4 of the slope held back."""
ALLOWANCE_KEPT = 0.95
"""The share of past falls by which the objective may rise again. Below one, the steps must converge."""
PREFER_SHORT = 0.6
"""When the short length is below this share of the long one, the step is far from any eigenvector, so it is used."""
LONGEST_STEP = 1e12
"""Keeps a step finite along a direction in which G is singular."""


def _bounds(box: Box | None, like: Array) -> Box:
    return box or Box(np.zeros(like.shape), np.full(like.shape, np.inf))


def kkt_residual(x: Array, gradient: Array, box: Box | None = None) -> Array:
    """The length of the projected gradient, which is zero only at the solution."""
    lower, upper = _bounds(box, x)
    return np.linalg.norm(gradient * np.where(gradient > 0, x > lower, x < upper), axis=1)


def picard_step(state: PicardState, scale: Array, tuned: bool, box: Box | None = None) -> None:
    """Picard (8) is u <- b - (G - I) u+. For x = u+ and the gradient Gx - b, that is x <- (x - gradient)+.

    The step on trial is taken, and the next is proposed. Tuning changes its length from one, and may cut it short.
    """
    x, gradient, control = state.x, state.gradient, state.control
    lower, upper = _bounds(box, x)
    down, up = lower - x, upper - x
    wanted = -control[:, :1] * gradient
    step = np.clip(wanted, down, up)
    change = scale * state.curvature  # G times the step
    fraction = np.ones(len(x))
    for i in range(len(x)):
        if tuned and step[i] @ change[i] > 0:
            fraction[i], control[i] = _tune(step[i] == wanted[i], gradient[i], step[i], change[i], control[i])
        else:
            control[i, 0] = 1
    step *= fraction[:, None]
    x[...] = np.where(step <= down, lower, np.where(step >= up, upper, np.clip(x + step, lower, upper)))
    gradient += fraction[:, None] * change
    state.direction[...] = scale * np.clip(-control[:, :1] * gradient, lower - x, upper - x)
    state.gap[:, 0] = kkt_residual(x, gradient, box) ** 2


def _tune(is_free: Array, gradient: Array, step: Array, change: Array, control: Array) -> tuple[float, Array]:
    """Return the share of one point's step to take, and its next row of `control`, by Barzilai and Borwein's rule."""
    _, allowance, last_short = control
    slope, bend = float(step @ gradient), float(step @ change)
    fraction = min(1.0, -slope / bend) if SUFFICIENT_FALL * slope + bend / 2 > allowance else 1.0
    rise = fraction * slope + fraction**2 * bend / 2
    unblocked = change[is_free]
    long = step @ step / bend
    short = bend / (unblocked @ unblocked) if unblocked.any() else long
    length = min(short, last_short) if short < PREFER_SHORT * long else long
    return fraction, np.array([min(length, LONGEST_STEP), ALLOWANCE_KEPT * (allowance - rise), short])


def picard2_step(state: Picard2State, solved: Array, shift: float, relaxation: float, box: Box | None = None) -> None:
    """Picard 2 (13) is u <- 2 inv(G + wI)(w|u| + b) - |u| with the shift w = 1.

    `solved` is inv(G + wI) rhs, which is inv(G + wI)(w|u| + b) less the anchor. The paper's anchor is zero.
    """
    lower, upper = _bounds(box, solved)
    move = 2 * (state.anchor - np.clip(state.u, lower, upper) + solved)
    state.u[...] += relaxation * move
    state.rhs[...] = shift * (2 * np.clip(state.u, lower, upper) - state.u - state.anchor) - state.gradient
    state.gap[:, 0] = (move**2).sum(axis=1)


def newton_step(state: NewtonState, x: Array, gradient: Array, slack: Array, box: Box | None = None) -> None:
    """Newton (18) solves ((G - I) diag(face) + I) u = b: u is the face's solution x on it, and -gradient off it.

    The next face is {u > 0}, but for signs that are wrong by no more than the slack: slack[:, 0] on the face, and
    slack[:, 1] off it. With bounds, a coefficient off the face is held at the one that was nearer to u.
    A point whose slack is not finite has had a solve fail, and keeps its u.
    """
    face, (lower, upper) = state.face, _bounds(box, x)
    at_lower = state.u - lower <= upper - state.u
    u = np.where(face, x, np.where(at_lower, lower, upper) - gradient)
    state.u[...] = np.where(np.isfinite(slack[:, :1]), u, state.u)
    is_pulled = (np.where(at_lower, -gradient, gradient) > slack[:, 1:]) & (lower < upper)
    wrong = np.where(face, (x < lower - slack[:, :1]) | (x > upper + slack[:, :1]), is_pulled)
    face ^= wrong
    state.gap[:, 0] = wrong.sum(axis=1)


def tally(gap: Array, aim: Array) -> tuple[Array, int, float]:
    """Return which points have reached their aim or NaN, their number, and the others' mean log10 sqrt(gap)."""
    total = gap.sum(axis=1)
    done = ~(total > aim**2)
    return done, int(done.sum()), 0.0 if done.all() else float(np.log10(total[~done]).mean() / 2)
