"""The fused steps on the CPU. `Backend` says what each does; kernels/steps.cu holds their twins."""

from __future__ import annotations

import math

import numpy as np

from ..base import Array
from .jit import compiled


@compiled
def picard_step(
    x: Array, gradient: Array, direction: Array, curvature: Array, control: Array, gap: Array, scale: Array, tuned: bool
) -> None:
    for i in range(len(x)):
        length, allowance, last_short = control[i, 0], control[i, 1], control[i, 2]
        dd = dh = hh = slope = 0.0
        for j in range(x.shape[1]):
            d = max(-length * gradient[i, j], -x[i, j])
            h = scale[j] * curvature[i, j]
            dd += d * d
            dh += d * h
            hh += h * h if d > -x[i, j] else 0.0
            slope += d * gradient[i, j]

        fraction, next_length = 1.0, 1.0
        if tuned and dh > 0:
            if 0.9999 * slope + dh / 2 > allowance:
                fraction = min(1.0, -slope / dh)
            control[i, 1] = 0.95 * (allowance - fraction * (slope + fraction * dh / 2))
            long = dd / dh
            short = dh / hh if hh > 0 else long
            next_length = min(min(short, last_short) if short < 0.6 * long else long, 1e12)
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
def picard2_step(solved: Array, u: Array, b: Array, rhs: Array, gap: Array, shift: float, relaxation: float) -> None:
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
def face_update(x: Array, y: Array, slack: Array, face: Array, u: Array, gap: Array) -> None:
    for i in range(len(x)):
        flips = 0
        for j in range(x.shape[1]):
            inside = face[i, j]
            flip = x[i, j] < -slack[i, 0] if inside else y[i, j] < -slack[i, 1]
            u[i, j] = x[i, j] if inside else -y[i, j]
            face[i, j] = inside != flip
            flips += flip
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
