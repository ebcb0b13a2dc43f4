"""A as a LinearOperator."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._errors import NotFinite
from ..backends import home_of
from ..backends.base import EPS, Backend
from ..backends.types import Array, FactorableGram, LinearOperator, check_real
from .costs import SparseCosts
from .scaling import reciprocal
from .sparse import SparselyFactored

if TYPE_CHECKING:
    import scipy.sparse

_PROBES = 12  # each length is then known to about a fifth
_ROW_PROBES = 6  # rows need only be told apart by their order of magnitude
_PROBE_SIZES = 0.9, 1.1  # uneven, so that the entries of a generator cannot cancel exactly
_SCATTER_BELOW, _SCATTER_ABOVE = 3, 8  # factors by which so few probes may misjudge a scale, among millions
_ADJOINT_MISMATCH = 1e-5  # more than even an operator in float32 would show

# An operator that products alone cannot solve often stands for a sparse matrix, as a filter does. A factor of that
# only guides the steps, which still take their products from the operator.
_MOST_LINES = 100_000  # that are probed; Newton-CG takes about as many products before it gives up
_MOST_DENSITY, _FULL_LINES = 0.1, 10  # beside so many full lines; with more entries, a dense factor is as quick
_MOST_NONZEROS = 2e7  # about a gigabyte, with the copies that are made of them
_LINE_NOISE = 16 * EPS  # of its greatest entry, as an FFT leaves in place of zeros


class Products:
    """Calls a LinearOperator where it lives, a row at a time."""

    def __init__(self, backend: Backend, operator: LinearOperator, name: str) -> None:
        self._backend, self._operator, self._home, self._name = backend, operator, home_of(operator), name

    def __call__(self, method: str, rows: Array) -> Array:
        length = self._operator.shape[method == "rmatvec"]
        out = self._backend.xp.empty((len(rows), length))
        for row, result in zip(rows, out, strict=True):
            try:
                product = getattr(self._operator, method)(self._home.asarray(row.copy()))
            except NotImplementedError:
                raise TypeError(
                    f"{self._name} is a LinearOperator without {method}, which a projection needs"
                ) from None
            check_real(product.dtype, f"the result of {self._name}.{method}")
            result[...] = self._backend.asarray(product).reshape(length)
        return out

    def _lines(self) -> Iterator[Array]:
        """Yield the rows of the matrix or its columns, whichever are fewer. Each takes a product."""
        m, n = self._operator.shape
        for i in range(min(m, n)):
            yield self("rmatvec" if m < n else "matvec", self._backend.xp.eye(1, min(m, n), i))[0]

    def entries(self) -> Array:
        m, n = self._operator.shape
        vectors = self._backend.xp.empty((min(m, n), max(m, n)))
        for i, line in enumerate(self._lines()):
            vectors[i] = line
        return vectors if m < n else vectors.T

    def sparse_entries_cost(self) -> float:
        """Return that of the next, in multiply-adds of BLAS. A step of a method takes two products."""
        lines, costs = min(self._operator.shape), SparseCosts(self._backend.speeds, self._operator.shape[1], 1, 0.0)
        return costs.cost_of(lines // 2) if lines <= _MOST_LINES else math.inf

    @functools.cached_property
    def sparse_entries(self) -> scipy.sparse.csr_array | None:
        """The matrix without what may be rounding, or None as soon as it turns out not to be sparse."""
        import scipy.sparse

        (m, n), values, places, starts = self._operator.shape, [], [], [0]
        for number, line in enumerate(self._lines()):
            sizes = abs(line)
            places.append(np.flatnonzero(sizes > _LINE_NOISE * sizes.max()))
            values.append(line[places[-1]])
            starts.append(starts[-1] + len(places[-1]))
            if starts[-1] > min((_MOST_DENSITY * number + _FULL_LINES) * len(line), _MOST_NONZEROS):
                return None
        lines = scipy.sparse.csr_array((np.concatenate(values), np.concatenate(places), starts), sorted((m, n)))
        return lines if m < n else lines.T.tocsr()


def random_probe(backend: Backend, rng: np.random.Generator, length: int) -> Array:
    return backend.asarray(rng.choice([-1.0, 1.0], (1, length)) * rng.uniform(*_PROBE_SIZES, length))


def without_scatter(backend: Backend, scale: Array) -> Array:
    """Differences that the probes' own scatter explains would only worsen the conditioning."""
    xp = backend.xp
    typical = float(xp.exp(xp.log(scale).mean())) if len(scale) else 1.0
    return xp.where((scale > typical / _SCATTER_BELOW) & (scale < _SCATTER_ABOVE * typical), typical, scale)


class MatrixFreeOperator(SparselyFactored):
    """The lengths of its generators are estimated from random probes."""

    def __init__(self, backend: Backend, operator: LinearOperator) -> None:
        self._call = Products(backend, operator, "A")
        super().__init__(backend, operator.shape, backend.xp.ones(operator.shape[1]))
        xp, (m, n) = backend.xp, operator.shape
        rng = np.random.default_rng(0)
        lengths = xp.zeros(n)
        for _ in range(_PROBES):
            probe = random_probe(backend, rng, m)
            image = self._call("rmatvec", probe)
            lengths = xp.hypot(lengths, image[0] / _PROBES**0.5)
        if not xp.isfinite(lengths).all():
            raise NotFinite("A", (":", int(xp.isfinite(lengths).argmin())))
        self.scale, self.nonzero = without_scatter(backend, reciprocal(backend, lengths)), lengths > 0
        self._check_adjoint(probe, image * self.scale)
        self.row_squares = self._probed_row_squares(rng) if m else None

    def _probed_row_squares(self, rng: np.random.Generator) -> Array:
        xp, (m, n) = self.backend.xp, self.shape
        lengths = xp.zeros(m)
        for _ in range(_ROW_PROBES):
            lengths = xp.hypot(lengths, self._call("matvec", random_probe(self.backend, rng, n))[0])
        return (lengths * reciprocal(self.backend, lengths.max())) ** 2

    def _check_adjoint(self, probe: Array, image: Array) -> None:
        forward = self.apply(image)
        mismatch = abs(float((forward * probe).sum() - (image * image).sum()))
        if mismatch > _ADJOINT_MISMATCH * float(self.backend.squares(forward, 1)[0] * self.shape[0]) ** 0.5:
            raise ValueError("A.rmatvec is not the transpose of A.matvec")

    def apply(self, x: Array) -> Array:
        return self._call("matvec", x * self.scale)

    def adjoint(self, r: Array) -> Array:
        product = self._call("rmatvec", r)
        product *= self.scale
        return product

    def seeking_cost(self) -> float:
        return self._call.sparse_entries_cost()

    def _factorable(self, most_cost: float) -> FactorableGram | None:
        if (entries := self._call.sparse_entries) is None:
            return None
        rows = self.backend.csr(entries * self.scale)
        return self.backend.sparse_gram(self.backend.csr(rows.T), rows, most_cost)
