"""Arithmetic on short vectors, inside a kernel."""

from __future__ import annotations

import math

from ..types import Array
from .jit import helper


@helper
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@helper
def length(vector: Array) -> float:
    return math.sqrt(dot(vector, vector))


@helper
def add_row(vector: Array, weight: float, row: Array) -> None:
    for i in range(len(vector) if weight != 0 else 0):  # the terms that a problem lacks have the weight zero
        vector[i] += weight * row[i]
