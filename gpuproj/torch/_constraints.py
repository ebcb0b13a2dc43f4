"""Joins several constraints into one, within PyTorch, so that each gets its gradients."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..inputs import constraints as linear
from . import _tensors

NAMES = "C", "C_lower", "C_upper"


def _along_rows(pieces: Sequence[Tensor], entries: Sequence[torch.Size]) -> Tensor:
    axes = len(entries[0])
    lead = torch.broadcast_shapes(*(piece.shape[:-axes] for piece in pieces))
    return torch.cat([piece.expand(*lead, *entry) for piece, entry in zip(pieces, entries, strict=True)], dim=-axes)


def joined(constraints: object, A: object, z: object) -> dict[str, object]:
    """Return the rows and their limits by name, or nothing if there are none."""
    if not (given := linear.listed(constraints)):
        return {}
    device = _tensors.device_of(A=A, z=z, **{part.name_of(i): part[i] for part in given for i in range(3)})
    parts = []
    for part in given:
        C, lower, upper = (_tensors.as_tensor(part[i], part.name_of(i), device) for i in range(3))
        parts.append(linear.Constraint(C[None] if C.ndim == 1 else C, lower, upper, part.name))
    if len(parts) == 1:
        return dict(zip(NAMES, parts[0][:3], strict=True))
    for part in parts:
        linear.check_shapes(part, parts[0].C.shape[-1], parts[0].name_of(0))
    matrices, *limits, _ = zip(*parts, strict=True)
    counts = [C.shape[-2:-1] for C in matrices]
    whole = _along_rows(matrices, [C.shape[-2:] for C in matrices]), *(_along_rows(side, counts) for side in limits)
    return dict(zip(NAMES, whole, strict=True))
