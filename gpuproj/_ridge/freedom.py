"""The effective number of parameters of a penalised fit: the trace of the map from z to Ax, on the fit's face.

With G for the data, and H for G and all else that stiffens the face, that is the trace of inv(H) G. It is also the
rate at which log det H rises with the logarithm of G's weight, which takes only two Cholesky factors.
"""

from __future__ import annotations

import functools
import math
from typing import Any, cast

from .._results import LSQResult
from ..backends.types import Array
from ..inputs import arrays
from ..inputs.statement import Statement
from ..problem import blocks
from ..problem.generators import Generators, StackedGenerators
from .fits import Fits

_STEP = 0.05  # in that logarithm, either way; the rate is then right to four digits
_RIGID = 1e6  # times the greatest of the diagonal: the stiffness of a row that is on its limit
_JITTER = 1e-13  # of the diagonal; it keeps a singular face above its rounding
_AT_ONCE = 1 << 18  # entries of the faces' matrices, which then stay in cache
_COPIES = 5  # of G, that may be alive at once


class Freedom:
    def __init__(self, fits: Fits) -> None:
        self._fits, self._home, self._xp = fits, fits.home, fits.home.xp
        advice = "Choose the ridge by a growth or a distance instead."
        fits.home.require_memory(8 * _COPIES * fits.n**2, "Cross-validation", advice)
        weights = cast("Array | None", fits.statement.weights)
        has_gaps = fits.statement.nan_policy == "omit" and bool(self._xp.isnan(arrays.stored_entries(fits.z)).any())
        differ = isinstance(fits.generators, StackedGenerators) or (weights is not None and weights.ndim > 1)
        self._shares_gram = not (has_gaps or differ)

    def _block(self, generators: Generators) -> blocks.Block:
        return blocks.block_of(self._home, generators)

    @functools.cached_property
    def _gram(self) -> Array:
        block, weights = self._block(self._fits.generators), cast("Array | None", self._fits.statement.weights)
        if weights is not None:
            block = block.scaled(self._xp.sqrt(weights + self._xp.zeros((1, block.shape[0]))))
        return blocks.gram(block).dense().entries[0]

    @functools.cached_property
    def _columns(self) -> Array:
        return self._block(self._fits.generators).dense().entries.swapaxes(1, 2)

    @functools.cached_property
    def _penalty_gram(self) -> Array:
        penalty = self._fits.penalty
        return self._xp.eye(self._fits.n) if penalty is None else blocks.gram(self._block(penalty)).dense().entries[0]

    def _weights(self, rows: Array) -> Array:
        weights = self._fits.part(self._fits.statement.weights, 1, rows)
        return ~self._xp.isnan(self._fits.points(rows)) * (1.0 if weights is None else weights)

    def spare_rows(self, rows: Array, ridge: Array, fit: LSQResult) -> Array:
        """Return the rows that count, less the effective number of parameters."""
        xp, statement = self._xp, self._fits.statement_of(rows)
        lower, upper = (0.0, math.inf) if statement.lower is None else (statement.lower, statement.upper)
        is_free = (fit.x > cast(Array, lower)) & (fit.x < cast(Array, upper))
        sizes, freedom = is_free.sum(axis=1), xp.zeros(len(rows))
        order, faces = xp.argsort(-sizes), xp.argsort(~is_free * self._fits.n + xp.arange(self._fits.n), axis=1)
        start = 0
        while start < len(rows) and (size := int(sizes[order[start]])):
            some = order[
                start : start + max(_AT_ONCE // (size * (size if self._shares_gram else self._fits.z.shape[-1])), 1)
            ]
            multipliers = None if fit.multipliers is None else fit.multipliers[some]
            is_member = xp.arange(size) < sizes[some][:, None]
            freedom[some] = self._on_faces(rows[some], ridge[some], faces[some, :size], is_member, multipliers)
            start += len(some)
        return (self._weights(rows) > 0).sum(axis=1) - freedom

    def _data(self, rows: Array, faces: Array, pairs: Array) -> Array:
        if self._shares_gram:
            return self._gram.ravel().take(pairs)
        if isinstance(self._fits.generators, StackedGenerators):
            stack = self._home.asarray(self._fits.part(self._fits.A, 2, rows), "float64").swapaxes(1, 2)
            columns = stack[self._xp.arange(len(rows))[:, None], faces]
        else:
            columns = self._columns[0][faces]
        return (columns * self._weights(rows)[:, None]) @ columns.swapaxes(1, 2)

    def _held_rows(self, statement: Statement, faces: Array, multipliers: Array | None) -> Array | None:
        """Return the rows that are on their limits, and that of a total, over each face."""
        xp, parts = self._xp, []
        if statement.total is not None:
            parts.append(xp.ones((*faces.shape, 1)))
        if multipliers is not None:
            C: Any = statement.C
            C = self._home.asarray(C.toarray() if arrays.is_sparse(C) else C, "float64").swapaxes(-1, -2)
            columns = C[faces] if C.ndim == 2 else C[xp.arange(len(faces))[:, None], faces]
            is_equality = cast(Array, statement.C_lower == statement.C_upper)
            parts.append(columns * ((multipliers != 0) | is_equality)[:, None])
        return xp.concatenate(parts, axis=2) if parts else None

    def _on_faces(self, rows: Array, ridge: Array, faces: Array, is_member: Array, multipliers: Array | None) -> Array:
        """The generators that only pad a face count for nothing."""
        xp, (count, size) = self._xp, faces.shape
        pairs, counts = faces[:, :, None] * self._fits.n + faces[:, None], is_member[:, :, None] & is_member[:, None]
        data, whole = self._data(rows, faces, pairs) * counts, self._penalty_gram.ravel().take(pairs)
        whole *= counts
        whole *= ridge[:, None, None]
        whole += math.exp(-_STEP) * data
        diagonal = whole.reshape(count, -1)[:, :: size + 1]
        if (held := self._held_rows(self._fits.statement_of(rows), faces, multipliers)) is not None:
            held *= is_member[:, :, None]
            squares = xp.maximum((held * held).sum(axis=1, keepdims=True), xp.finfo("float64").tiny)
            whole += _RIGID * diagonal.max(axis=1)[:, None, None] * ((held / squares) @ held.swapaxes(1, 2))
        diagonal += xp.where(diagonal > 0, _JITTER * diagonal, 1.0)
        lighter = xp.linalg.cholesky(whole).diagonal(axis1=1, axis2=2)
        whole += 2 * math.sinh(_STEP) * data
        return xp.log(xp.linalg.cholesky(whole).diagonal(axis1=1, axis2=2) / lighter).sum(axis=1) / _STEP
