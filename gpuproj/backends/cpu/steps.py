"""The fused steps on the CPU. ../equations.py defines each, and kernels/steps.cu holds their twins."""

from __future__ import annotations

import math

import numpy as np

from ..equations import ALLOWANCE_KEPT, LONGEST_STEP, PREFER_SHORT, SUFFICIENT_FALL
from ..state import Box, NewtonState, Picard2State, PicardState
from ..types import Array
from .jit import compiled, helper

# Numba compiles each step apart for `box=None`, and the bounds of the plain cone then cost nothing.


@helper
def _bounds(box: Box | None, i: int, j: int) -> tuple[float, float]:
    if box is None:
        return 0.0, math.inf
    return box.lower[i, j], box.upper[i, j]


@helper
def _step(box: Box | None, i: int, j: int, x: float, wanted: float) -> float:
    """Return as much of a step from x as the bounds allow."""
    if box is None:
        return max(wanted, -x)
    return min(max(wanted, box.lower[i, j] - x), box.upper[i, j] - x)


@helper
def _moved(box: Box | None, i: int, j: int, x: float, step: float) -> float:
    """A step to a bound must land on it exactly."""
    if box is None:
        return x + step
    lower, upper = box.lower[i, j], box.upper[i, j]
    return lower if step <= lower - x else upper if step >= upper - x else min(max(x + step, lower), upper)


@helper
def _reflected(box: Box | None, i: int, j: int, u: float) -> float:
    if box is None:
        return abs(u)
    return 2 * min(max(u, box.lower[i, j]), box.upper[i, j]) - u


@helper
def _violation(box: Box | None, i: int, j: int, x: float, gradient: float) -> float:
    """NaN counts as one."""
    if box is None:
        return gradient * gradient if (x > 0) | (not gradient >= 0) else 0.0
    is_held = ((x <= box.lower[i, j]) & (gradient >= 0)) | ((x >= box.upper[i, j]) & (gradient <= 0))
    return 0.0 if is_held else gradient * gradient


@compiled
def picard_step(state: PicardState, scale: Array, tuned: bool, box: Box | None) -> None:
    x, gradient, direction, curvature, control, gap = state
    for i in range(len(x)):
        length, allowance, last_short = control[i, 0], control[i, 1], control[i, 2]
        step_squares = bend = unblocked_squares = slope = 0.0
        for j in range(x.shape[1]):
            wanted = -length * gradient[i, j]
            step = _step(box, i, j, x[i, j], wanted)
            change = scale[j] * curvature[i, j]
            step_squares += step * step
            bend += step * change
            unblocked_squares += change * change if step == wanted else 0.0
            slope += step * gradient[i, j]

        fraction, next_length = 1.0, 1.0
        if tuned and bend > 0:
            if SUFFICIENT_FALL * slope + bend / 2 > allowance:
                fraction = min(1.0, -slope / bend)
            control[i, 1] = ALLOWANCE_KEPT * (allowance - fraction * (slope + fraction * bend / 2))
            long = step_squares / bend
            short = bend / unblocked_squares if unblocked_squares > 0 else long
            next_length = min(min(short, last_short) if short < PREFER_SHORT * long else long, LONGEST_STEP)
            control[i, 2] = short
        control[i, 0] = next_length

        total = 0.0
        for j in range(x.shape[1]):
            value = _moved(box, i, j, x[i, j], fraction * _step(box, i, j, x[i, j], -length * gradient[i, j]))
            g = gradient[i, j] + fraction * scale[j] * curvature[i, j]
            x[i, j], gradient[i, j] = value, g
            direction[i, j] = scale[j] * _step(box, i, j, value, -next_length * g)
            total += _violation(box, i, j, value, g)
        gap[i, 0] = total


@compiled
def picard2_step(state: Picard2State, solved: Array, shift: float, relaxation: float, box: Box | None) -> None:
    u, b, rhs, gap = state
    for i in range(len(u)):
        total = shift - shift  # a zero in the precision of u
        for j in range(u.shape[1]):
            move = solved[i, j] + solved[i, j] - _reflected(box, i, j, u[i, j]) - u[i, j]
            u[i, j] += relaxation * move
            total += move * move
        for j in range(u.shape[1]):  # apart, because rhs may be `solved`, which would stop the loop vectorising
            rhs[i, j] = shift * _reflected(box, i, j, u[i, j]) + b[i, j]
        gap[i, 0] = total


@compiled
def newton_step(state: NewtonState, x: Array, gradient: Array, slack: Array, box: Box | None) -> None:
    face, u, gap = state
    for i in range(len(x)):
        flips, is_solved = 0, math.isfinite(slack[i, 0])
        for j in range(x.shape[1]):
            inside, (lower, upper) = face[i, j], _bounds(box, i, j)
            at_lower = not u[i, j] - lower > upper - u[i, j]
            is_pulled = ((-gradient[i, j] if at_lower else gradient[i, j]) > slack[i, 1]) & (lower < upper)
            wrong = (x[i, j] < lower - slack[i, 0]) | (x[i, j] > upper + slack[i, 0]) if inside else is_pulled
            value = x[i, j] if inside else (lower if at_lower else upper) - gradient[i, j]
            u[i, j] = value if is_solved else u[i, j]
            face[i, j] = inside != wrong
            flips += wrong
        gap[i, 0] = flips


@compiled
def kkt_residual(x: Array, gradient: Array, residual: Array, box: Box | None) -> None:
    for i in range(len(x)):
        total = 0.0
        for j in range(x.shape[1]):
            total += _violation(box, i, j, x[i, j], gradient[i, j])
        residual[i] = math.sqrt(total)


@compiled
def tally(gap: Array, aim: Array, done: Array) -> tuple[int, float]:
    finished, level = 0, 0.0
    for i in range(len(gap)):
        done[i] = not gap[i, 0] > aim[i] ** 2
        if done[i]:
            finished += 1
        else:
            level += np.log10(gap[i, 0]) / 2
    return finished, level / max(len(gap) - finished, 1)
