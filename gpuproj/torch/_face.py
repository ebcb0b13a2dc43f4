"""The one linear solve behind a gradient.

The face is the set of coefficients that are strictly between their bounds. On it, x solves a linear system with the
matrix H = A'WA + ridge I, so a gradient g with respect to x goes back through v = inverse(H) g.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

_CHUNK_BYTES = {"cpu": 1 << 22, "cuda": 1 << 26}  # a CPU wants its cache, and a GPU few launches
# Cholesky loses as many digits as the condition number of H has. Past this, the SVD of its root loses half as many.
_WORST_FOR_CHOLESKY = 1e6
_DEPENDENT = 1e-12  # a singular value of unit normals that is the rounding of zero


def _by_svd(root: Tensor, right: Tensor) -> Tensor:
    """Dependent columns get the shortest solution."""
    _, singular, directions = torch.linalg.svd(root, full_matrices=False)
    cutoff = max(root.shape[1:]) * torch.finfo(root.dtype).eps * singular[:, :1]
    inverse_squares = torch.where(singular > cutoff, singular**-2, 0)
    return directions.mT @ (inverse_squares[..., None] * (directions @ right))


def _solve_normal(root: Tensor, right: Tensor) -> Tensor:
    """Solve root' root v = right, where the columns of the root are about one long."""
    factor, failed = torch.linalg.cholesky_ex(root.mT @ root)
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    solution = inverse.mT @ (inverse @ right)
    is_hard = (failed != 0) | ~(inverse.square().sum((1, 2)) < _WORST_FOR_CHOLESKY)
    if is_hard.any():
        solution[is_hard] = _by_svd(root[is_hard], right[is_hard])
    return solution


def _unit_rows(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return them, and the factors that they were multiplied by."""
    lengths = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    factors = 1 / torch.where(lengths > 0, lengths, 1)
    return rows * factors, factors[..., 0]


def _orthonormal(rows: Tensor) -> Tensor:
    """Return rows with the same span. Those that are not needed are zero."""
    rows, _ = _unit_rows(rows)
    if rows.shape[-2] == 1:
        return rows
    _, singular, directions = torch.linalg.svd(rows, full_matrices=False)
    return directions * (singular > _DEPENDENT)[..., None]


def shares(normals: Tensor, is_free: Tensor, rest: Tensor) -> Tensor:
    """Return the multiples of the normals that add up to `rest` on the face. Dependent ones share it evenly."""
    rows, factors = _unit_rows(normals * is_free[..., None, :])
    inverse = rows if rows.shape[-2] == 1 else torch.linalg.pinv(rows.mT, atol=_DEPENDENT)
    return (inverse @ (rest * is_free)[..., None])[..., 0] * factors


def _solve_chunk(columns: Tensor, ridge: Tensor, is_free: Tensor, right: Tensor, normals: Tensor | None) -> Tensor:
    """Each point has its weighted columns in rows. One that is not free is padding, and gets zero."""
    damping = torch.diag_embed(torch.where(is_free, ridge.sqrt()[:, None], 1))
    root = torch.cat([(columns * is_free[..., None]).mT, damping], dim=1)
    lengths = torch.linalg.vector_norm(root, dim=1)
    scale = 1 / torch.where(lengths > 0, lengths, 1)
    root, right = root * scale[:, None], (right * is_free * scale)[..., None]
    if normals is not None:  # v has to be orthogonal to them, and they then stand in for the directions taken out
        normal = _orthonormal(normals * (is_free * scale)[:, None]).mT
        root = torch.cat([root - (root @ normal) @ normal.mT, normal.mT], dim=1)
        right = right - normal @ (normal.mT @ right)
    return _solve_normal(root, right)[..., 0] * scale * is_free


def solve(
    A: Tensor, weights: Tensor, ridge: Tensor, is_free: Tensor, gradient: Tensor, normals: Tensor | None
) -> Tensor:
    """Return v, which is zero off the face. It solves the system among the vectors orthogonal to any `normals`."""
    if A.ndim == 2 and weights.ndim == 1 and len(A) > A.shape[1]:  # a small triangle has the same H
        A = torch.linalg.qr(weights.sqrt()[:, None] * A, mode="r").R
        weights = A.new_ones(len(A))
    batch, (m, n) = gradient.shape[:-1], A.shape[-2:]
    count, stacked = math.prod(batch), math.prod(A.shape[:-2])
    generators = A.reshape(stacked, m, n).mT
    matrix_of = torch.arange(stacked, device=A.device).reshape(A.shape[:-2]).expand(batch).reshape(count, 1)
    weights, ridge = weights.expand(*batch, m).reshape(count, m), ridge.expand(batch).reshape(count)
    is_free, right = is_free.reshape(count, n), gradient.reshape(count, n)
    solution, normals = (
        torch.zeros_like(right),
        None if normals is None else normals.reshape(count, normals.shape[-2], n),
    )
    if width := int(is_free.sum(1).max()) if count else 0:
        size = max(1, _CHUNK_BYTES[A.device.type] // (A.element_size() * (m + width) * width))
        for start in range(0, count, size):
            rows = slice(start, start + size)
            face = torch.argsort(is_free[rows].to(torch.int8), dim=1, descending=True, stable=True)[:, :width]
            columns = generators[matrix_of[rows], face] * weights[rows, None].sqrt()
            on_face = is_free[rows].gather(1, face), right[rows].gather(1, face)
            across = None if normals is None else normals[rows].take_along_dim(face[:, None], 2)
            solution[rows].scatter_(1, face, _solve_chunk(columns, ridge[rows], *on_face, across))
    return solution.reshape(gradient.shape)
