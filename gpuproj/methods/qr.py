"""The last resort: Lawson and Hanson's method on A itself."""

from __future__ import annotations

from ..backends.state import Coefficients, QRJob
from ..backends.types import Array
from ..operators.factored import FactoredOperator
from ..operators.stacked import StackedOperator
from ..problem.batch import Batch
from . import row_sizes
from .active_set import PerPoint
from .refinement import refine_on_faces

# Rounding in A moves the point by up to sqrt(eps |x| distance), which matters only for a large x. Heavy rows make x
# large too, but their rounding does not reach the light ones.
_REFINE_FROM = 10
_HEAVY_DISTANCE = 1e4  # times the light rows; a heavy row that cannot be met does spread its rounding to them
_EXACT_FIT = 1e-14  # of |x|; such a distance is rounding, and a refinement would only spread it to the light rows


class QRActiveSet(PerPoint):
    """Pivots on A by reflections, so it needs none of the digits that G loses."""

    name = "qr"
    most_pivots = 100  # nothing stronger follows, and with graded weights and a total it may need over 30

    def __init__(self, batch: Batch, rows: Array, scipy_pivots: bool = False, slope_noise: float = 0.0) -> None:
        """`slope_noise` is the share of the linear term that may be rounding from before it was given."""
        super().__init__(batch, rows)
        batch.drop_face_solver()
        self._rule = batch.judge.qr_rule(slope_noise)
        xp, n = self.xp, self._x.shape[1]
        self._priority = xp.ones(n)
        if scipy_pivots:  # SciPy ranks the gradient of generators that it has not scaled
            self._priority /= batch.operator.scale
            if (exponents := batch.operator.exponents) is not None:
                self._priority = xp.ldexp(self._priority, exponents - exponents.max())
        if scipy_pivots or n < self.backend.tuning.warm_qr_generators:
            self._x[...] = 0

    def step(self, allowed: int) -> None:
        operator = self._operator
        assert isinstance(operator, FactoredOperator | StackedOperator)
        columns, lengths = operator.columns(), self.xp.atleast_2d(operator.nonzero).astype("float64")
        operator.make_room(columns.nbytes)  # for the copy that it reflects
        columns = columns.reshape(-1, *columns.shape[-2:])
        is_weighted = self._batch.judge.lightness < 1
        sizes = row_sizes.sizes(operator, columns) if is_weighted else (self.xp.ones((1, columns.shape[2])), lengths)
        job = QRJob(columns, lengths, *sizes, self._priority, self._limit(allowed))
        found = Coefficients(self._x, self.exact, self.pivots)
        self.backend.qr_active_set(job, self._rule, self._terms.for_kernel(), self._z, found)
        if self._terms.linear is None and not self.region.has_total:  # their own rounding would undo the gain
            self._refine(operator, self._batch.judge.lightness)

    def coefficients(self) -> Array:
        """A finished point meets its sum. Spreading what rounding has left of it could move Ax by far more."""
        return self.xp.where(self.exact[:, None], self._x, super().coefficients())

    def _refine(self, operator: FactoredOperator | StackedOperator, lightness: float) -> None:
        """The certificate allows for an A that differs in its last bits. Come nearer to the answer for A itself."""
        lengths, distances = self._lengths(self._x), self._lengths(operator.apply(self._x) - self._z)
        is_sensitive = (lengths * lightness > _REFINE_FROM) | (distances > lightness * _HEAVY_DISTANCE)
        if (is_sensitive := is_sensitive & self.exact & (distances > _EXACT_FIT * lengths)).any():
            refine_on_faces(operator, self.region, self._x, self._z, is_sensitive)

    def _lengths(self, rows: Array) -> Array:
        return self.xp.sqrt(self.backend.squares(rows, 1))
