"""An argument that broadcasts against the points."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import DTypeLike

from ..backends import home_of
from ..backends.base import Backend
from ..backends.types import Array


class Spread:
    """It has an entry for each point of a batch, or one for all. No more of it is copied than one chunk needs."""

    def __init__(self, array: Array, batch: tuple[int, ...], entry_ndim: int) -> None:
        """An entry has the last `entry_ndim` axes of the array."""
        lead, entry = array.shape[: array.ndim - entry_ndim], array.shape[array.ndim - entry_ndim :]
        self._home, self._batch = home_of(array), batch
        repeats = all(length == 1 or not stride for length, stride in zip(lead, array.strides, strict=False))
        self.is_shared = repeats and math.prod(lead) > 0
        self._is_flat = self.is_shared or (lead == batch and (len(lead) == 1 or array.flags.c_contiguous))
        if self.is_shared:
            self._array = array[(0,) * len(lead) + (None,)]
        elif self._is_flat:
            self._array = array.reshape(math.prod(batch), *entry)
        else:
            self._array = self._home.xp.broadcast_to(array, batch + entry)

    def take(self, rows: slice, backend: Backend, dtype: DTypeLike | None = "float64") -> Array:
        """Return the entries of some points along one axis, or the one that they share. It may be a view."""
        if self._is_flat:
            part = self._array if self.is_shared else self._array[rows]
        else:
            places = np.unravel_index(np.arange(rows.start, rows.stop), self._batch)
            with self._home.active():
                part = self._array[tuple(self._home.asarray(place) for place in places)]
        return backend.asarray(part, dtype)
