"""Products of rows with rows, inside a kernel, three by three. Larger tiles overflow the sixteen registers of AVX2."""

from __future__ import annotations

from ..types import Array
from .jit import helper


@helper
def fill_tile(rows: Array, top: int, others: Array, left: int, out: Array) -> None:
    """Fill the tile of rows @ others.T that has this corner. At an edge, the last row is taken again."""
    p, q, r = top, min(top + 1, len(rows) - 1), min(top + 2, len(rows) - 1)
    a, b, c = left, min(left + 1, len(others) - 1), min(left + 2, len(others) - 1)
    pa = pb = pc = qa = qb = qc = ra = rb = rc = 0.0
    for i in range(rows.shape[1]):
        of_a, of_b, of_c = others[a, i], others[b, i], others[c, i]
        of_p, of_q, of_r = rows[p, i], rows[q, i], rows[r, i]
        pa, pb, pc = pa + of_p * of_a, pb + of_p * of_b, pc + of_p * of_c
        qa, qb, qc = qa + of_q * of_a, qb + of_q * of_b, qc + of_q * of_c
        ra, rb, rc = ra + of_r * of_a, rb + of_r * of_b, rc + of_r * of_c
    out[p, a], out[p, b], out[p, c] = pa, pb, pc
    out[q, a], out[q, b], out[q, c] = qa, qb, qc
    out[r, a], out[r, b], out[r, c] = ra, rb, rc


@helper
def fill_gram(columns: Array, gram: Array) -> None:
    """Fill it, unless it is empty."""
    for top in range(0, len(gram), 3):
        for left in range(0, top + 1, 3):
            fill_tile(columns, top, columns, left, gram)
    for i in range(len(gram)):
        for j in range(i):
            gram[j, i] = gram[i, j]
