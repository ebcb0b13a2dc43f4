"""A that stays in blocks. Weights and rows of damping are applied to the vectors, so A itself is never changed."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..backends import CPU
from ..backends.base import Backend
from ..backends.blocks.grid import Blocks, Chooser
from ..backends.types import EVERY, Array, Rows
from .base import LEAST_USEFUL_EIGENVALUE, Operator
from .scaling import is_tame, reciprocal

_WIDE = 4  # generators a row; a support is then a small part of them
_COPIES_FOR_FACTORS = 4  # of a dense A or its G, whichever is larger, that solving in memory may take
_COPIES_IF_SPARSE = 10  # the same for the stored entries, with a factor that fills in little


class ExtremeScale(ValueError):
    """Only a copy of A could be rescaled by powers of two."""


def is_wide(shape: tuple[int, ...]) -> bool:
    return shape[1] >= _WIDE * shape[0]


def bytes_in_one_place(blocks: Blocks, stored_bytes: int) -> int:
    """Return about what solving with the whole of A in memory takes."""
    m, n = blocks.shape
    if blocks.is_sparse:
        return _COPIES_IF_SPARSE * stored_bytes
    return int(8 * _COPIES_FOR_FACTORS * n * (m if is_wide(blocks.shape) else max(m, n)))


class BlockedOperator(Operator):
    """Each product is a pass. The vectors are on the host, since that is where they come back to."""

    def __init__(self, backend: Backend, blocks: Blocks, factors: Array | None, root: float | None) -> None:
        assert backend is CPU
        self.blocks, self._factors, self._root, n = blocks, factors, root, blocks.shape[1]
        if not is_wide(blocks.shape):
            blocks.keep()
        self.row_squares, squares, self.stored_bytes = blocks.survey(factors)
        self._weights = None if factors is None else factors**2
        if root is not None:
            squares, self.row_squares = squares + root * root, np.r_[self.row_squares, np.full(n, root * root)]
        self.nonzero = squares > 0
        if not is_tame(squares[self.nonzero].min(initial=1), squares.max(), "float64"):
            raise ExtremeScale("A has generators that are too long or too short to solve for in blocks: rescale them")
        super().__init__(backend, (len(self.row_squares), n), reciprocal(backend, np.sqrt(squares)))

    @property
    def stored_rows(self) -> int:
        return int(self.blocks.shape[0])

    def fits_one_place(self) -> bool:
        return bytes_in_one_place(self.blocks, self.stored_bytes) <= self.blocks.room_in_one_place()

    def _weighted(self, rows: Array) -> Array:
        return rows if self._factors is None else rows * self._factors

    def with_damping(self, image: Array, x: Array) -> Array:
        """Take the product of the stored rows, with their weights, and these unit coefficients."""
        return image if self._root is None else np.hstack([image, x * (self._root * self.scale)])

    def _from_stored(self, product: Array, r: Array) -> Array:
        """Turn the product of the stored rows of A into that of the unit generators."""
        return self.scale * (product if self._root is None else product + self._root * r[:, self.stored_rows :])

    def apply(self, x: Array) -> Array:
        return self.with_damping(self._weighted(self.blocks.image(x * self.scale)), x)

    def adjoint(self, r: Array) -> Array:
        return self._from_stored(self.blocks.adjoint(self._weighted(r[:, : self.stored_rows])), r)

    def image_and_gradient(self, x: Array, z: Array) -> tuple[Array, Array]:
        target = self._weighted(z[:, : self.stored_rows])
        top, product = self.blocks.image_and_gradient(x * self.scale, target, self._weights, wants_image=True)
        assert top is not None
        image = self.with_damping(self._weighted(top), x)
        return image, self._from_stored(product, image - z)

    def normal(self, x: Array) -> Array:
        self.blocks.keep()
        product = self.blocks.image_and_gradient(x * self.scale, None, self._weights, wants_image=False)[1]
        return self.scale * (product if self._root is None else product + self._root**2 * self.scale * x)

    def unrounded_normal(self, x: Array) -> Array:
        return self.normal(x)

    def extremes(self) -> tuple[float, float] | None:
        least = (self._root * self.scale_range[0]) ** 2 if self._root else 0.0
        return (least, float(self.shape[1])) if least > LEAST_USEFUL_EIGENVALUE else None

    # Some generators on the host, for a working set

    def stored_columns(self, index: Array) -> Array:
        return self._weighted(self.blocks.columns(index))

    def adjoint_and_columns(self, r: Array, chooser: Callable[[slice], Chooser]) -> tuple[Array, Array, Array]:
        """The choosers see the product of the stored rows with the caller's generators."""
        product, index, columns = self.blocks.adjoint_and_columns(self._weighted(r[:, : self.stored_rows]), chooser)
        return self._from_stored(product, r), index, self._weighted(columns)

    def part_from(self, columns: Array, index: Array) -> tuple[Array, Array, Rows]:
        """Take those stored columns, and return what `FactoredOperator.part` does."""
        if self._root is None:
            return columns, self.scale[index], EVERY
        rows = np.r_[np.arange(self.stored_rows), self.stored_rows + index]
        return np.hstack([columns, self._root * np.eye(len(index))]), self.scale[index], rows

    def affordable_columns(self, share: float, least_bytes: int) -> int:
        """Return how many take, with their rows of damping, this share of what A does or else so many bytes."""
        entries, m = max(share * self.stored_bytes, least_bytes) / 8, self.stored_rows
        return int(entries / m if self._root is None else math.sqrt(entries + m * m / 4) - m / 2)
