"""The faces of many points, padded to one size so that work on their generators can be done for all at once."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from ..backends.base import Backend
from ..backends.types import Array
from .base import Operator

_COPIES = 6  # about how many arrays the size of a face's generators are alive at once


class PaddedFaces(NamedTuple):
    backend: Backend
    rows: Array
    """The points that these are the faces of."""
    generators: Array
    """The generators of each face, followed by others that pad it."""
    is_member: Array

    def take(self, rows: Array) -> Array:
        """Return each row's entries on its face, padded with zeros."""
        xp = self.backend.xp
        return xp.where(self.is_member, xp.take_along_axis(rows, self.generators, axis=1), 0.0)

    def with_values(self, rows: Array, values: Array) -> Array:
        """Return a copy of the rows that has these values on the faces."""
        xp, changed = self.backend.xp, rows.copy()
        places = xp.arange(len(rows))[:, None], self.generators
        changed[places] = xp.where(self.is_member, values, rows[places])
        return changed

    def triangles(self, columns: Array) -> Array:
        """Take each face's generators in rows. Return the R of their QR factorisation, padded with the identity."""
        xp = self.backend.xp
        counts = self.is_member[:, :, None] & self.is_member[:, None]
        return xp.where(counts, self.backend.qr_triangles(columns), xp.eye(columns.shape[1]))


def padded_faces(operator: Operator, masks: Array, order: Array | None = None) -> Iterator[PaddedFaces]:
    """Yield as many faces at a time as there is room for, leaving out any that is empty or has too many generators.

    The generators of a face come in ascending `order`, if that is given.
    """
    backend, xp, m = operator.backend, operator.backend.xp, operator.shape[0]
    sizes = masks.sum(axis=1)
    if not len(usable := backend.true_rows((sizes > 0) & (sizes <= m))):
        return
    at_once = max(backend.room_for_factors() // (8 * _COPIES * m * int(sizes[usable].max())), 1)
    for start in range(0, len(usable), at_once):
        rows = usable[start : start + at_once]
        keys = xp.where(masks[rows], xp.arange(masks.shape[1]) if order is None else order[rows], float("inf"))
        size = int(sizes[rows].max())
        yield PaddedFaces(backend, rows, xp.argsort(keys, axis=1)[:, :size], xp.arange(size) < sizes[rows][:, None])
