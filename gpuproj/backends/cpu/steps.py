"""The fused steps on the CPU. ../equations.py defines each, and kernels/steps.cu holds their twins."""

from __future__ import annotations

import math

import numpy as np

from ..equations import ALLOWANCE_KEPT, LONGEST_STEP, PREFER_SHORT, SUFFICIENT_FALL
from ..state import NewtonState, Picard2State, PicardState
from ..types import Array
from .jit import compiled


@compiled
def picard_step(state: PicardState, scale: Array, tuned: bool) -> None:
    x, gradient, direction, curvature, control, gap = state
    for i in range(len(x)):
        length, allowance, last_short = control[i, 0], control[i, 1], control[i, 2]
        step_squares = bend = unblocked_squares = slope = 0.0
        for j in range(x.shape[1]):
            step = max(-length * gradient[i, j], -x[i, j])
            change = scale[j] * curvature[i, j]
            step_squares += step * step
            bend += step * change
            unblocked_squares += change * change if step > -x[i, j] else 0.0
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
            value = x[i, j] + fraction * max(-length * gradient[i, j], -x[i, j])
            g = gradient[i, j] + fraction * scale[j] * curvature[i, j]
            x[i, j], gradient[i, j] = value, g
            direction[i, j] = scale[j] * max(-next_length * g, -value)
            total += g * g if (value > 0) | (not g >= 0) else 0.0
        gap[i, 0] = total


@compiled
def picard2_step(state: Picard2State, solved: Array, shift: float, relaxation: float) -> None:
    u, b, rhs, gap = state
    for i in range(len(u)):
        total = shift - shift  # a zero in the precision of u
        for j in range(u.shape[1]):
            move = solved[i, j] + solved[i, j] - abs(u[i, j]) - u[i, j]
            u[i, j] += relaxation * move
            total += move * move
        for j in range(u.shape[1]):  # apart, because rhs may be `solved`, which would stop the loop vectorising
            rhs[i, j] = shift * abs(u[i, j]) + b[i, j]
        gap[i, 0] = total


@compiled
def newton_step(state: NewtonState, x: Array, gradient: Array, slack: Array) -> None:
    face, u, gap = state
    for i in range(len(x)):
        flips = 0
        for j in range(x.shape[1]):
            inside = face[i, j]
            wrong = x[i, j] < -slack[i, 0] if inside else gradient[i, j] < -slack[i, 1]
            u[i, j] = x[i, j] if inside else -gradient[i, j]
            face[i, j] = inside != wrong
            flips += wrong
        gap[i, 0] = flips


@compiled
def kkt_residual(x: Array, gradient: Array, residual: Array) -> None:
    for i in range(len(x)):
        total = 0.0
        for j in range(x.shape[1]):
            g = gradient[i, j]
            total += g * g if (x[i, j] > 0) | (not g >= 0) else 0.0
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
