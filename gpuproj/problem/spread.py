"""An argument that broadcasts against the points."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import DTypeLike

from ..backends import home_of
from ..backends.base import Backend
from ..backends.types import Array

Place = tuple[int | slice, ...]
"""An index into the axes of a batch, which fixes some of them and takes the others whole."""


def shape_at(batch: tuple[int, ...], place: Place) -> tuple[int, ...]:
    return tuple(length for length, index in zip(batch, place, strict=True) if isinstance(index, slice))


class Spread:
    """It has an entry for each point of a batch, or one for all. No more of it is copied than one chunk needs."""

    def __init__(self, array: Array, batch: tuple[int, ...], entry_ndim: int) -> None:
        """An entry has the last `entry_ndim` axes of the array."""
        lead, entry = array.shape[: array.ndim - entry_ndim], array.shape[array.ndim - entry_ndim :]
        self._home, self._batch, self._given, self._entry = home_of(array), batch, array, entry
        repeats = all(length == 1 or not stride for length, stride in zip(lead, array.strides, strict=False))
        self.is_shared = repeats and math.prod(lead) > 0
        self._is_flat = self.is_shared or (lead == batch and (len(lead) == 1 or array.flags.c_contiguous))
        if self.is_shared:
            self._array = array[(0,) * len(lead) + (None,)]
        elif self._is_flat:
            self._array = array.reshape(math.prod(batch), *entry)
        else:
            self._array = self._for_each_point()

    def take(self, rows: slice, backend: Backend, dtype: DTypeLike | None = "float64") -> Array:
        """Return the entries of some points along one axis, or the one that they share. It may be a view."""
        if self._is_flat:
            part = self._array if self.is_shared else self._array[rows]
        else:
            places = np.unravel_index(np.arange(rows.start, rows.stop), self._batch)
            with self._home.active():
                part = self._array[tuple(self._home.asarray(place) for place in places)]
        return backend.asarray(part, dtype)

    def _for_each_point(self) -> Array:
        return self._home.xp.broadcast_to(self._given, self._batch + self._entry)

    def varying_axes(self) -> set[int]:
        """Return those of the batch along which the entries may differ."""
        strides = self._for_each_point().strides
        return {axis for axis, length in enumerate(self._batch) if length > 1 and strides[axis]}

    def at(self, place: Place) -> Spread:
        return Spread(self._for_each_point()[(*place, ...)], shape_at(self._batch, place), len(self._entry))
